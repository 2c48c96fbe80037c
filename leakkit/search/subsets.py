"""Choosing a few of many items under a budget: one at a time, by swaps, or exactly. Lower values are better."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array

Items = Sequence[int]
Value = Callable[[Items], float]
# The value of a subset with each of some other items added. It may be infinite for all but the best.
Extend = Callable[[Items, Array], Array]
# The value of a subset without each of its items.
Shrink = Callable[[Items], Array]
Tick = Callable[[int], None]  # advances a progress bar

_ROUNDING = 1e-9  # relative, of a budget or a value
_BLOCK = 20_000  # subsets listed at once; a memory budget
_COST_BAND = 0.3  # width in log cost, about a third, within which costs count as equal; our estimate


@dataclass(frozen=True, eq=False)
class Limits:
    """At most `count` items, whose `costs` add up to no more than `budget`."""

    count: int
    costs: Array
    budget: float = math.inf

    @property
    def most(self) -> int:
        """The size of the largest subset that is allowed."""
        return min(self.count, int(self.affords(np.cumsum(np.sort(self.costs))).sum()))

    @property
    def has_trade_offs(self) -> bool:
        """Whether a dear item can take the place of several cheap ones."""
        return bool(np.ptp(self.costs)) and not self.affords(np.sort(self.costs)[::-1][: self.count].sum())

    def affords(self, cost: Array) -> Array:
        return cost <= self.budget * (1 + _ROUNDING)

    def open_to(self, chosen: Items) -> Array:
        """The items that can be added to `chosen`."""
        allowed = self.affords(self.costs + self.costs[list(chosen)].sum()) & (len(chosen) < self.count)
        allowed[list(chosen)] = False
        return np.flatnonzero(allowed)

    def among(self, items: Array) -> "Limits":
        """The same limits for a choice among these items only."""
        return Limits(min(self.count, len(items)), self.costs[items], self.budget)


def _no_tick(_: int) -> None:
    pass


def forward(
    value: Value, extend: Extend, limits: Limits, *, start: Items = (), per_cost: bool = False, tick: Tick = _no_tick
) -> list[int]:
    """Add the best item for as long as one is allowed. If `per_cost`, the best is what gains most for its cost."""
    chosen = list(start)
    while len(items := limits.open_to(chosen)):
        if per_cost:
            items, values = _values_by_cost_band(extend, chosen, items, limits.costs[items])
            values = (values - value(chosen)) / limits.costs[items]
        else:
            values = extend(chosen, items)
        chosen.append(int(items[np.argmin(values)]))
        tick(1)
    return chosen


def backward(shrink: Shrink, start: Items, *, tick: Tick = _no_tick) -> list[int]:
    """Backward elimination: again and again, take away the item of `start` that is missed least.

    Returns:
        The items in the reverse order of their removal, so that the most useful comes first.
    """
    left, gone = list(start), []
    while len(left) > 1:
        gone.append(left.pop(int(np.argmin(shrink(left)))))
        tick(1)
    return left + gone[::-1]


def local_search(value: Value, extend: Extend, limits: Limits, *, sweeps: int, tick: Tick = _no_tick) -> list[int]:
    """Choose forward, then swap each item for the best other, up to `sweeps` times over. See `local_steps`."""
    found = []
    for per_cost in (False, True) if limits.has_trade_offs else (False,):
        chosen = forward(value, extend, limits, per_cost=per_cost, tick=tick)
        found.append(_swap_search(value, extend, limits, chosen, sweeps, tick))
    return min(found, key=value)


def local_steps(limits: Limits, sweeps: int) -> int:
    """The most ticks of `local_search`."""
    return limits.most * (1 + sweeps) * (1 + limits.has_trade_offs)


def best_first(extend: Extend, chosen: Items) -> list[int]:
    """`chosen` in the order in which each next item is the best of those that are left."""
    left, ordered = list(chosen), list[int]()
    while left:
        ordered.append(left.pop(int(np.argmin(extend(ordered, np.array(left))))))
    return ordered


def every_subset(limits: Limits, size: int) -> Iterator[Array]:
    """All affordable subsets of `size` items, a block of rows at a time."""
    subsets = itertools.combinations(range(len(limits.costs)), size)
    while len(flat := np.fromiter(itertools.chain.from_iterable(itertools.islice(subsets, _BLOCK)), np.int64)):
        block = flat.reshape(-1, size)
        yield block[limits.affords(limits.costs[block].sum(axis=1))]


def branch_and_bound(value: Value, limits: Limits, start: Items) -> list[int]:
    """The best allowed subset, for a value that never rises when an item is added. `start` is one to beat.

    Depth first. No subset of the items that a branch still has is better than all of them together.
    """
    best, lowest = list(start), value(start)
    order = [*start, *(item for item in range(len(limits.costs)) if item not in start)]
    branches: list[tuple[list[int], list[int], bool]] = [([], order, True)]
    while branches:
        kept, undecided, is_new = branches.pop()
        allowed = set(limits.open_to(kept).tolist())
        undecided = [item for item in undecided if item in allowed]
        if is_new or not undecided:
            bound = value(kept + undecided)
            if bound >= lowest:
                continue
            if not undecided:
                best, lowest = kept, bound
                continue
        branches += [(kept, undecided[1:], True), ([*kept, undecided[0]], undecided[1:], False)]
    return best


def _values_by_cost_band(extend: Extend, chosen: list[int], items: Array, costs: Array) -> tuple[Array, Array]:
    """The items and their values, found for each band of costs apart, since `extend` may give only the best."""
    band = np.floor(np.log(costs / costs.min()) / _COST_BAND)
    groups = [items[band == one] for one in np.unique(band)]
    return np.concatenate(groups), np.concatenate([extend(chosen, group) for group in groups])


def _swap_search(value: Value, extend: Extend, limits: Limits, chosen: list[int], sweeps: int, tick: Tick) -> list[int]:
    """Replace each item in turn by the best other one, the oldest first, until no replacement is better."""
    lowest, settled = value(chosen), 0
    for _ in range(sweeps * len(chosen)):
        if settled >= len(chosen):
            break
        rest = chosen[1:]
        items = limits.open_to(rest)
        values = extend(rest, items)
        if values.min() < lowest - _ROUNDING * abs(lowest):
            # A cheaper item may leave room for another.
            chosen = forward(value, extend, limits, start=[*rest, int(items[values.argmin()])])
            lowest, settled = value(chosen), 1
        else:
            chosen, settled = [*rest, chosen[0]], settled + 1
        tick(1)
    return chosen


def farthest_first(distances: Callable[[int], Array], count: int, first: int = 0) -> list[int]:
    """`count` items, each the farthest from all before it. `distances` gives those from one item to every item."""
    chosen, nearest = [first] if count > 0 else [], np.array(np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, distances(chosen[-1]))
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
    return chosen
