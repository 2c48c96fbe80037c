"""`place` and `score_layout`: from a network to a layout and its figures, by any of the methods."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from leakkit._checks import method_function, number, warn, whole
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, calibrated, calibration_warnings
from leakkit.error_model.scales import DEMAND_NOISE
from leakkit.errors import OptionError
from leakkit.network import Network
from leakkit.network.sensors import find_sensors
from leakkit.placement import sites
from leakkit.placement.problem import Problem
from leakkit.placement.result import Placement, placement
from leakkit.placement.sites import Names
from leakkit.search.subsets import Limits

# Each is a module of this package with a function `choose(problem, **options) -> Choice`, and a class
# `Objective(problem, **options)` whose `figures(layout)` are those of a layout together with the installed sensors.
METHODS = ("distance", "structural", "expansion", "entropy", "detection")

_LEAK_FLOW = 0.003  # m³/s: a burst that may run for weeks without showing at the surface (our estimate)
_NOISE_M = 0.01  # m, of a good pressure logger (our estimate)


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
        net: The network.
        count: How many sensors to place. With a `budget` it is the most, and can be left out.
        method: "distance", "structural", "expansion", "entropy" or "detection"; see docs/guides/placement.md.
        kinds: "pressure" (the default), "flow", or both.
        candidates: The only sites to choose from, as "n1" or "flow:p227". By default every site of those kinds.
        forbidden: Sites that cannot take a sensor.
        installed: Sensors that are there already. They are not counted and cost nothing.
        watch: The pipes on which leaks matter; a junction stands for its pipes. By default all.
        costs: By kind or by site, as {"flow": 5, "n1": 2}. Any other sensor costs 1.
        budget: The most that the new sensors may cost.
        leak_flow: The leak to design for (m³/s).
        demand_cv: The standard deviation of a junction's demand in one reading, as a share of that demand.
        noise_m: The standard deviation of one pressure reading (m).
        calibration: What `calibrate` returned for this network, or its file.
        seed: The same seed gives the same layout.
        options: Those of the method; see docs/guides/placement.md.

    Returns:
        The new sensors, their figures, and what each number of sensors achieves.

    Raises:
        OptionError: An argument is out of range, names no site, or leaves too few candidates.
        HydraulicError: The network has no solution.

    Example:
        >>> leakkit.place(net, 2, method="structural", candidates=["15", "35", "203", "253"]).sensors.shape
        (2, 3)
    """
    choose = method_function("leakkit.placement", METHODS, method, "choose", options)
    net = calibrated(net, None, calibration)[0]
    problem = _problem(net, sites.names("installed", installed), watch, leak_flow, demand_cv, noise_m, seed)
    allowed = sites.candidate_sites(problem.net, kinds, candidates, forbidden, problem.installed)
    problem = replace(problem, candidates=allowed, limits=sites.limits(problem.net, allowed, count, costs, budget))
    # More threads change the last digits, and with them the choice between sites that are nearly as good.
    with threadpool_limits(1, "blas"):
        found = choose(problem, **options)
    placed = len(found.best.layout)
    is_short = budget is not None and count is not None and placed < count
    notes = [f"The best layout within the budget has {placed} sensors, not {count}."] if is_short else []
    return placement(problem, method, found, [*notes, *calibration_warnings(calibration)])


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
    """The figures of any layout, on the objectives of the placement methods.

    Args:
        net: The network.
        sensors: The layout, as "n1" or "flow:p227".
        methods: Whose objectives to score; by default all.
        watch: The pipes on which leaks matter, as in `place`.
        leak_flow: The leak to score for (m³/s).
        demand_cv: The standard deviation of a junction's demand in one reading, as a share of that demand.
        noise_m: The standard deviation of one pressure reading (m).
        calibration: What `calibrate` returned for this network, or its file.
        seed: The same seed gives the same figures.
        options: Each goes to the methods that have it.

    Returns:
        The figures by name, such as `mean_distance_m`; see docs/guides/placement.md.

    Raises:
        OptionError: An argument is out of range, or the layout has no pressure sensor or flow meter.
        HydraulicError: The network has no solution.

    Example:
        >>> figures = leakkit.score_layout(net, ["15", "35", "flow:60"], methods="structural")
    """
    chosen = METHODS if methods is None else sites.names("methods", methods)
    known = dict.fromkeys(name for method in chosen for name in _objective_options(method))
    for option in options.keys() - known:
        raise OptionError(f"Scoring has no option {option!r}. It has: {', '.join(known) or 'none'}.")
    net = calibrated(net, None, calibration)[0]
    for warning in calibration_warnings(calibration):
        warn(warning)
    problem = _problem(net, sites.names("sensors", sensors), watch, leak_flow, demand_cv, noise_m, seed)
    if not problem.measuring:
        raise OptionError("A layout to score needs a pressure sensor at a junction or a flow meter.")
    figures: dict[str, float] = {}
    with threadpool_limits(1, "blas"):
        for method in chosen:
            figures |= _objective(method)(problem, **scoring_options(method, options)).figures([])
    return pd.Series(figures, dtype=float)


def scoring_options(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a method's options that define its objective, rather than its search."""
    return {name: options[name] for name in _objective_options(method) if name in options}


def _problem(
    net: Network, installed: Names, watch: Names | None, leak_flow: float, demand_cv: float, noise_m: float, seed: int
) -> Problem:
    """The problem without its candidates and limits."""
    sensors, area = tuple(dict.fromkeys(find_sensors(net, installed))), sites.watched(net, watch)
    leak_flow = number("leak_flow (m³/s)", leak_flow, 0, 1, above=True)
    errors = number("demand_cv", demand_cv, 0, 1), number("noise_m", noise_m, 0, 10)
    return Problem(net, (), sensors, Limits(0, np.zeros(0)), *area, leak_flow, *errors, whole("seed", seed, 0))


def _objective(method: str) -> Callable[..., Any]:
    return method_function("leakkit.placement", METHODS, method, "Objective", ())


def _objective_options(method: str) -> list[str]:
    return list(inspect.signature(_objective(method)).parameters)[1:]
