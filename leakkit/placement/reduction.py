"""The two steps of Sarrate, Nejjari and Blesa: keep a few representative candidates, and search those exactly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leakkit._checks import choice, whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.placement.problem import Choice, Problem, Step
from leakkit.placement.signals import busy_state, leak_signals, sensor_noise, some_of
from leakkit.search.ecm import evidential_c_means
from leakkit.search.subsets import Extend, Limits, Value, best_first, local_search, local_steps

_QUICK = 100_000  # layouts that an exact search gets through in seconds
_ENDLESS = 200_000_000
_MOST_LEAKS = 1000
_ROUNDING = 1e-3  # of a sensor's noise; a smaller signal has no direction
_SWEEPS = 2


@dataclass(frozen=True)
class Objective:
    """What `find` needs of a method. Layouts are positions among the candidates."""

    value: Value
    extend: Extend
    exact: Callable[[Array, Limits, list[int]], list[int]]  # the best of these sites, given one to beat
    figures: Callable[[Sequence[int]], dict[str, float]]


def sensitivities(problem: Problem) -> tuple[Array, Array]:
    """Leaks at watched junctions, and their signals (sensors × leaks) in units of each sensor's noise.

    The sensors are the candidates and then the installed ones.
    """
    sensors, state = (*problem.candidates, *problem.measuring), busy_state(problem.net)
    leaks = some_of(problem.junctions, _MOST_LEAKS, problem.seed)
    signal = leak_signals(problem.net, state, sensors, leaks, problem.leak_flow, at_junctions=True)
    signal = np.ascontiguousarray((signal / sensor_noise(problem, [state], sensors)).T)
    return leaks, np.where(np.abs(signal) < _ROUNDING, 0.0, signal)


def representatives(plausibility: Array, strength: Array, count: int) -> list[int]:
    """Algorithm 1: the most sensitive member of a cluster, `count` times over, under a rising bar on plausibility."""
    left, chosen = np.ones(len(strength), dtype=bool), []
    for bar in np.linspace(plausibility.min(), plausibility.max(), count, endpoint=False)[: len(strength)]:
        eligible = left & (plausibility >= bar)
        # The paper does not say what to do when nobody is left above the bar. The next most plausible is taken.
        chosen.append(int(np.argmax(np.where(eligible, strength, -1) if eligible.any() else plausibility - 2 * ~left)))
        left[chosen[-1]] = False
    return chosen


def reduced(signal: Array, clusters: int, size: int, seed: int) -> tuple[Array, float]:
    """About `size` of the rows of `signal` that stand for all, and the validity index of their clustering."""
    strength = np.linalg.norm(signal, axis=1)
    rows, each, validity = np.flatnonzero(strength > 0), math.ceil(size / clusters), math.nan
    kept: list[int] = []
    if len(rows) > clusters:
        partition = evidential_c_means(signal[rows] / strength[rows, None], clusters, seed=seed)
        member, validity = partition.plausibility.argmax(axis=1), partition.validity
        for cluster in np.unique(member):
            own = member == cluster
            kept += rows[own][representatives(partition.plausibility[own, cluster], strength[rows[own]], each)].tolist()
    # Small clusters leave places, which go to the most sensitive of the rest.
    kept = list(dict.fromkeys([*kept, *np.argsort(-strength, kind="stable").tolist()]))[: each * clusters]
    return np.sort(kept), validity


def find(problem: Problem, objective: Objective, signal: Callable[[], Array], search: str, reduce_to: int) -> Choice:
    """The best layout of each size. `signal` gives the `sensitivities`, in case there is need to reduce."""
    limits, size = problem.limits, whole("reduce_to", reduce_to, 1)
    everywhere, few = len(problem.candidates), math.ceil(size / limits.most) * limits.most
    if choice("search", search, ("auto", "exact", "local")) == "auto":
        few = everywhere if _layouts(everywhere, limits.most) <= _QUICK else few
        search = "exact" if _layouts(min(few, everywhere), limits.most) <= _QUICK else "local"
    details: dict[str, Any] = {"search": search, "reduced_candidates": None, "validity": None}
    if search == "local":
        layouts = _local(objective, limits)
    else:
        sites = np.arange(everywhere)
        if _layouts(min(few, everywhere), limits.most) > _ENDLESS:
            raise OptionError(f"An exact search for {limits.most} sensors would take days. Use search=local.")
        if few < everywhere:
            sites, details["validity"] = reduced(signal()[:everywhere], limits.most, size, problem.seed)
            sites = _with_cheapest(sites, limits)
            details["reduced_candidates"] = [problem.candidates[at].label for at in sites]
        layouts = _exact(objective, limits, sites)
    curve = [Step(layout, objective.figures(layout)) for layout in [list[int]()] * bool(problem.measuring) + layouts]
    # The least of equals is the smallest.
    least = min(curve[-len(layouts) :], key=lambda step: objective.value(step.layout))
    best = least if math.isfinite(limits.budget) else curve[-1]
    notes = [f"The layout of {len(least.layout)} sensors does at least as well."] if least is not best else []
    others, one_more = Limits(len(best.layout) + 1, limits.costs).open_to(best.layout), None
    if len(others):
        layout = [*best.layout, int(others[objective.extend(best.layout, others).argmin()])]
        one_more = Step(layout, objective.figures(layout))
    return Choice(best, curve, one_more, notes=tuple(notes), details=details)


def _layouts(sites: int, most: int) -> int:
    total = 0
    for size in range(1, most + 1):
        if (total := total + math.comb(sites, size)) > _ENDLESS:
            break
    return total


def _with_cheapest(sites: Array, limits: Limits) -> Array:
    """Clustering knows nothing of costs, and may keep only sites that the budget cannot pay for."""
    if limits.among(sites).most == limits.most:
        return sites
    return np.union1d(sites, np.argsort(limits.costs, kind="stable")[: limits.most])


def _local(objective: Objective, limits: Limits) -> list[list[int]]:
    with progress("Placing sensors", local_steps(limits, _SWEEPS)) as tick:
        layout = local_search(objective.value, objective.extend, limits, sweeps=_SWEEPS, tick=tick)
    layout = best_first(objective.extend, layout)
    return [layout[:size] for size in range(1, len(layout) + 1)]


def _exact(objective: Objective, limits: Limits, sites: Array) -> list[list[int]]:
    def value(layout: Sequence[int]) -> float:
        return objective.value(sites[list(layout)].tolist())

    def extend(layout: Sequence[int], others: Array) -> Array:
        return objective.extend(sites[list(layout)].tolist(), sites[others])

    layouts = []
    with progress("Searching every layout", limits.most) as tick:
        for size in range(1, limits.most + 1):
            own = Limits(size, limits.costs[sites], limits.budget)
            start = local_search(value, extend, own, sweeps=_SWEEPS)
            start = start if len(start) == size else np.argsort(own.costs, kind="stable")[:size].tolist()
            layouts.append(sorted(sites[objective.exact(sites, own, start)].tolist()))
            tick(1)
    # Where a budget lets fewer sensors do better than more, a search may have given those again.
    return [layout for size, layout in enumerate(layouts, 1) if len(layout) == size]
