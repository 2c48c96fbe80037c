"""The search of `structural` and `expansion`: exact among the reduced candidates, or local among all of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from leakkit._checks import choice, whole
from leakkit._progress import progress, tracked
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.placement.problem import Choice, Problem, ScoredLayout, with_one_more
from leakkit.placement.reduction import reduced
from leakkit.search.subsets import Limits, best_first, local_search, local_steps

_QUICK_LAYOUTS = 100_000  # a time budget: an exact search gets through so many in seconds
_MAX_LAYOUTS = 200_000_000  # a time budget: an exact search of more is refused
_SWEEPS = 2  # times that each sensor may be moved in a local search: a time budget


class Searchable(Protocol):
    """What the search needs of an objective. Layouts are positions among the candidates, and less is better."""

    def value(self, layout: Sequence[int]) -> float: ...
    def extend(self, layout: Sequence[int], sites: Array) -> Array: ...  # the value with each site added
    def exact(self, sites: Array, limits: Limits, start: list[int]) -> list[int]: ...  # `start` is a layout to beat
    def figures(self, layout: Sequence[int]) -> dict[str, float]: ...


def best_layouts(
    problem: Problem, objective: Searchable, signal: Callable[[], Array], search: str, reduce_to: int
) -> Choice:
    """The best layout of each size. `signal` gives the sensitivity matrix if the candidates are reduced."""
    limits, size = problem.limits, whole("reduce_to", reduce_to, 1)
    n_sites, n_reduced = len(problem.candidates), math.ceil(size / limits.most) * limits.most
    if choice("search", search, ("auto", "exact", "local")) == "auto":
        n_reduced = n_sites if _count_layouts(n_sites, limits.most) <= _QUICK_LAYOUTS else n_reduced
        search = "exact" if _count_layouts(min(n_reduced, n_sites), limits.most) <= _QUICK_LAYOUTS else "local"
    details: dict[str, Any] = {"search": search, "reduced_candidates": None, "validity": None}
    if search == "local":
        layouts = _local_layouts(objective, limits)
    else:
        sites = np.arange(n_sites)
        if _count_layouts(min(n_reduced, n_sites), limits.most) > _MAX_LAYOUTS:
            raise OptionError(f"An exact search for {limits.most} sensors would take days. Use search=local.")
        if n_reduced < n_sites:
            sites, details["validity"] = reduced(signal()[:n_sites], limits.most, size, problem.seed)
            sites = _with_cheapest(sites, limits)
            details["reduced_candidates"] = [problem.candidates[at].label for at in sites]
        layouts = _exact_layouts(objective, limits, sites)

    def step(layout: list[int]) -> ScoredLayout:
        return ScoredLayout(layout, objective.figures(layout))

    curve = [step(layout) for layout in ([[], *layouts] if problem.measuring else layouts)]
    # Of layouts that are equally good, this takes the one with the fewest sensors.
    least = min(curve[-len(layouts) :], key=lambda one: objective.value(one.layout))
    best = least if math.isfinite(limits.budget) else curve[-1]
    notes = [f"The layout of {len(least.layout)} sensors does at least as well."] if least is not best else []
    one_more = with_one_more(best.layout, n_sites, objective.extend, step)
    return Choice(best, curve, one_more, notes=tuple(notes), details=details)


def _count_layouts(sites: int, most: int) -> int:
    """Of up to `most` sensors. Counting stops once there are too many to search."""
    total = 0
    for size in range(1, most + 1):
        if (total := total + math.comb(sites, size)) > _MAX_LAYOUTS:
            break
    return total


def _with_cheapest(sites: Array, limits: Limits) -> Array:
    """Add the cheapest sites if need be. Clustering knows nothing of costs, and may keep only sites that are dear."""
    if limits.among(sites).most == limits.most:
        return sites
    return np.union1d(sites, np.argsort(limits.costs, kind="stable")[: limits.most])


def _local_layouts(objective: Searchable, limits: Limits) -> list[list[int]]:
    with progress("Placing sensors", local_steps(limits, _SWEEPS)) as tick:
        layout = local_search(objective.value, objective.extend, limits, sweeps=_SWEEPS, tick=tick)
    layout = best_first(objective.extend, layout)
    return [layout[:size] for size in range(1, len(layout) + 1)]


def _exact_layouts(objective: Searchable, limits: Limits, sites: Array) -> list[list[int]]:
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
