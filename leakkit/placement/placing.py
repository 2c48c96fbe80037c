"""`place` and `score_layout`: from a network to a layout and its figures, by any of the methods."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from leakkit._checks import choice, number, whole
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, calibrated
from leakkit.error_model.scales import DEMAND_NOISE
from leakkit.errors import OptionError
from leakkit.network import Network, load
from leakkit.placement import sites
from leakkit.placement.problem import Problem
from leakkit.placement.result import Placement, placement
from leakkit.placement.sites import Names
from leakkit.search.subsets import Limits

# Each is a module of this package with two functions: `choose(problem, **options) -> Choice`, and
# `score(problem, **options) -> dict[str, float]`, which gives the same figures for the installed sensors alone.
METHODS = ("distance", "structural", "expansion", "entropy", "detection")

_LEAK_FLOW = 0.003  # m³/s: a burst that may run for weeks without showing at the surface
_NOISE_M = 0.01


def place(
    net: Network,
    count: int | None = None,
    *,
    method: str = "distance",
    kinds: Names | None = None,
    candidates: Names | None = None,
    forbidden: Names = (),
    installed: Names = (),
    watch: Names | None = None,
    costs: Mapping[str, float] | None = None,
    budget: float | None = None,
    leak_flow: float = _LEAK_FLOW,
    demand_cv: float = DEMAND_NOISE,
    noise_m: float = _NOISE_M,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    **options: Any,
) -> Placement:
    """Choose sites for `count` new sensors, or for as many as `budget` buys.

    Args:
        method: "distance", "structural", "expansion", "entropy" or "detection"; see docs/placement.md.
        kinds: "pressure" (the default), "flow", or both.
        candidates: The only sites to choose from, as "n1" or "flow:p227". By default every site of those kinds.
        forbidden: Sites that cannot take a sensor.
        installed: Sensors that are there already. They are not counted and cost nothing.
        watch: The pipes on which leaks matter; a junction stands for its pipes. By default all.
        costs: By kind or by site, as {"flow": 5, "n1": 2}. Any other sensor costs 1.
        leak_flow: The leak to design for (m³/s).
        demand_cv: The standard deviation of a junction's demand in one reading, as a share of that demand.
        noise_m: The standard deviation of one pressure reading (m).
        calibration: What `calibrate` returned for this network, or its file.
        options: Those of the method.
    """
    choose = _function(method, "choose")
    _check_options(f"The {method} method", options, _options_of(choose))
    net = calibrated(net, None, calibration)[0]
    problem = _problem(net, sites.names("installed", installed), watch, leak_flow, demand_cv, noise_m, seed)
    free = sites.candidate_sites(problem.net, kinds, candidates, forbidden, problem.installed)
    problem = replace(problem, candidates=free, limits=sites.limits(problem.net, free, count, costs, budget))
    # More threads change the last digits, and with them the choice between sites that are nearly as good.
    with threadpool_limits(1, "blas"):
        found = choose(problem, **options)
    placed = len(found.best.layout)
    is_short = budget is not None and count is not None and placed < count
    notes = [f"The best layout within the budget has {placed} sensors, not {count}."] if is_short else []
    return placement(problem, method, found, notes)


ARGUMENTS = frozenset({*inspect.signature(place).parameters, "sensors"})  # no method's option has one of these names


def score_layout(
    net: Network,
    sensors: Names,
    *,
    methods: Names | None = None,
    watch: Names | None = None,
    leak_flow: float = _LEAK_FLOW,
    demand_cv: float = DEMAND_NOISE,
    noise_m: float = _NOISE_M,
    calibration: Calibration | PathLike | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.Series:
    """The figures of any layout on the objective of each of `methods`, by default all.

    The arguments are those of `place`. Each of `options` goes to the methods that have it.
    """
    scores = [_function(name, "score") for name in (METHODS if methods is None else sites.names("methods", methods))]
    _check_options("Scoring", options, [name for score in scores for name in _options_of(score)])
    net = calibrated(net, None, calibration)[0]
    problem = _problem(net, sites.names("sensors", sensors), watch, leak_flow, demand_cv, noise_m, seed)
    if not problem.measuring:
        raise OptionError("A layout to score needs a pressure sensor at a junction or a flow meter.")
    figures: dict[str, float] = {}
    with threadpool_limits(1, "blas"):
        for score in scores:
            figures |= score(problem, **{name: options[name] for name in _options_of(score) if name in options})
    return pd.Series(figures, dtype=float)


def scoring_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a method's options that define its objective, rather than its search."""
    return {name: options[name] for name in _options_of(_function(method, "score")) if name in options}


def _problem(
    net: Network, installed: Names, watch: Names | None, leak_flow: float, demand_cv: float, noise_m: float, seed: int
) -> Problem:
    """One with nothing to choose from."""
    net = load(net)
    return Problem(
        net,
        (),
        sites.installed_sensors(net, installed),
        Limits(0, np.zeros(0)),
        *sites.watched(net, watch),
        number("leak_flow (m³/s)", leak_flow, 0, 1, above=True),
        number("demand_cv", demand_cv, 0, 1),
        number("noise_m", noise_m, 0, 10),
        whole("seed", seed, 0),
    )


def _function(method: str, name: str) -> Callable[..., Any]:
    return getattr(import_module(f"leakkit.placement.{choice('method', method, METHODS)}"), name)


def _options_of(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def _check_options(owner: str, options: Mapping[str, Any], known: list[str]) -> None:
    for option in options.keys() - known:
        raise OptionError(f"{owner} has no option {option!r}. It has: {', '.join(dict.fromkeys(known)) or 'none'}.")
