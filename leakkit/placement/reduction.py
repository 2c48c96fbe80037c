"""The two steps of Sarrate, Nejjari and Blesa: keep a few representative candidates, and search those exactly."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from leakkit._checks import choice, whole
from leakkit._progress import progress, tracked
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.placement.problem import Choice, Problem, Step, with_one_more
from leakkit.placement.signals import at_most, busy_state, leak_signals, sensor_noise
from leakkit.search.ecm import evidential_c_means
from leakkit.search.subsets import Limits, best_first, local_search, local_steps

REDUCE_TO = 25  # candidates for an exact search (the paper's section 4.3)
_QUICK_LAYOUTS = 100_000  # a time budget: an exact search gets through so many in seconds
_MAX_LAYOUTS = 200_000_000  # a time budget: an exact search of more is refused
_MAX_LEAKS = 1000  # a time and memory budget
_MIN_SIGNAL = 1e-3  # of a sensor's noise; a smaller signal is rounding and has no direction (our estimate)
_SWEEPS = 2  # times that each sensor may be moved in a local search: a time budget


class Searchable(Protocol):
    """What `find` needs of a method's objective. Layouts are positions among the candidates, and less is better."""

    def value(self, layout: Sequence[int]) -> float: ...
    def extend(self, layout: Sequence[int], sites: Array) -> Array: ...  # the value with each site added
    def exact(self, sites: Array, limits: Limits, start: list[int]) -> list[int]: ...  # `start` is a layout to beat
    def figures(self, layout: Sequence[int]) -> dict[str, float]: ...


def sensitivities(problem: Problem) -> tuple[Array, Array]:
    """Leaks at watched junctions, and their signals (sensors × leaks) in units of each sensor's noise.

    The sensors are the candidates and then the installed ones.
    """
    sensors, state = (*problem.candidates, *problem.measuring), busy_state(problem.net)
    leaks = at_most(problem.junctions, _MAX_LEAKS, problem.seed)
    signal = leak_signals(problem.net, state, sensors, leaks, problem.leak_flow, at_junctions=True)
    signal = np.ascontiguousarray((signal / sensor_noise(problem, [state], sensors)).T)
    return leaks, np.where(np.abs(signal) < _MIN_SIGNAL, 0.0, signal)


def representatives(plausibility: Array, strength: Array, count: int) -> list[int]:
    """Algorithm 1: the most sensitive member of a cluster, `count` times over, above a rising plausibility."""
    left, chosen = np.ones(len(strength), dtype=bool), []
    for threshold in np.linspace(plausibility.min(), plausibility.max(), count, endpoint=False)[: len(strength)]:
        eligible = left & (plausibility >= threshold)
        # The paper does not say what to do when no member is left above the threshold. We take the most plausible.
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


def find(problem: Problem, objective: Searchable, signal: Callable[[], Array], search: str, reduce_to: int) -> Choice:
    """The best layout of each size. `signal` gives the `sensitivities`, in case there is need to reduce."""
    limits, size = problem.limits, whole("reduce_to", reduce_to, 1)
    n_sites, n_reduced = len(problem.candidates), math.ceil(size / limits.most) * limits.most
    if choice("search", search, ("auto", "exact", "local")) == "auto":
        n_reduced = n_sites if _count_layouts(n_sites, limits.most) <= _QUICK_LAYOUTS else n_reduced
        search = "exact" if _count_layouts(min(n_reduced, n_sites), limits.most) <= _QUICK_LAYOUTS else "local"
    details: dict[str, Any] = {"search": search, "reduced_candidates": None, "validity": None}
    if search == "local":
        layouts = _local(objective, limits)
    else:
        sites = np.arange(n_sites)
        if _count_layouts(min(n_reduced, n_sites), limits.most) > _MAX_LAYOUTS:
            raise OptionError(f"An exact search for {limits.most} sensors would take days. Use search=local.")
        if n_reduced < n_sites:
            sites, details["validity"] = reduced(signal()[:n_sites], limits.most, size, problem.seed)
            sites = _with_cheapest(sites, limits)
            details["reduced_candidates"] = [problem.candidates[at].label for at in sites]
        layouts = _exact(objective, limits, sites)

    def step(layout: list[int]) -> Step:
        return Step(layout, objective.figures(layout))

    curve = [step(layout) for layout in ([[], *layouts] if problem.measuring else layouts)]
    # Of layouts that are equally good, this takes the one with the fewest sensors.
    least = min(curve[-len(layouts) :], key=lambda one: objective.value(one.layout))
    best = least if math.isfinite(limits.budget) else curve[-1]
    notes = [f"The layout of {len(least.layout)} sensors does at least as well."] if least is not best else []
    one_more = with_one_more(best.layout, n_sites, objective.extend, step)
    return Choice(best, curve, one_more, notes=tuple(notes), details=details)


def _count_layouts(sites: int, most: int) -> int:
    total = 0
    for size in range(1, most + 1):
        if (total := total + math.comb(sites, size)) > _MAX_LAYOUTS:
            break
    return total


def _with_cheapest(sites: Array, limits: Limits) -> Array:
    """Clustering knows nothing of costs, and may keep only sites that the budget cannot pay for."""
    if limits.among(sites).most == limits.most:
        return sites
    return np.union1d(sites, np.argsort(limits.costs, kind="stable")[: limits.most])


def _local(objective: Searchable, limits: Limits) -> list[list[int]]:
    with progress("Placing sensors", local_steps(limits, _SWEEPS)) as tick:
        layout = local_search(objective.value, objective.extend, limits, sweeps=_SWEEPS, tick=tick)
    layout = best_first(objective.extend, layout)
    return [layout[:size] for size in range(1, len(layout) + 1)]


def _exact(objective: Searchable, limits: Limits, sites: Array) -> list[list[int]]:
    def value(layout: Sequence[int]) -> float:
        return objective.value(sites[list(layout)].tolist())

    def extend(layout: Sequence[int], others: Array) -> Array:
        return objective.extend(sites[list(layout)].tolist(), sites[others])

    layouts = []
    for size in tracked("Searching every layout", range(1, limits.most + 1), limits.most):
        own = Limits(size, limits.costs[sites], limits.budget)
        start = local_search(value, extend, own, sweeps=_SWEEPS)
        start = start if len(start) == size else np.argsort(own.costs, kind="stable")[:size].tolist()
        layouts.append(sorted(sites[objective.exact(sites, own, start)].tolist()))
    # Where a budget lets fewer sensors do better than more, a search may have given those again.
    return [layout for size, layout in enumerate(layouts, 1) if len(layout) == size]
