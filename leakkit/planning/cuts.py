"""Sets of valves that are worth trying, because they close off a likely part of the network."""

from collections.abc import Iterator

import numpy as np

from leakkit._types import Array
from leakkit.network import graph
from leakkit.network.valves import Supply

# Time budgets:
_SEEDS = 16  # blocks from which regions grow
_MAX_REGION_BLOCKS = 150
_EXTRA_VALVES_TO_TRY = 1  # a region with so many valves over the limit is still rated, as it may not need them all
_EXTRA_VALVES_TO_GROW = 8  # and one with so many still grows, as its border may shrink again
_MIN_PROBABILITY, _MAX_PROBABILITY = 0.003, 0.85  # that a region holds the leak
# The valves that a likely block is worth. Each region grows twice: compactly, and along the search area.
_PROBABILITY_BONUSES = (0.0, 1.5)


class Cuts:
    """Proposes cuts of the graph whose edges are the links with a valve.

    Its vertices are blocks: the sets of nodes that the other open links join. Regions do not grow into a block that
    has a source or a `protected` node.
    """

    def __init__(self, supply: Supply, protected: Array) -> None:
        model, has_valve = supply.valves.model, supply.valves.at.any(axis=1)
        block = graph.components(model, ~has_valve & ~supply.closed)
        self._ends = np.c_[block[model.links.start], block[model.links.end]]
        self._edges: list[dict[int, int]] = [{} for _ in range(block.max() + 1)]  # by link, the block beyond it
        for link in np.flatnonzero((self._ends[:, 0] != self._ends[:, 1]) & ~supply.closed).tolist():
            start, end = self._ends[link].tolist()
            self._edges[start][link], self._edges[end][link] = end, start
        self._sources = np.unique(block[model.n_junctions :]).tolist()
        self._doubly_valved = np.flatnonzero(supply.valves.at.sum(axis=1) > 1)
        self._branches = self._dead_end_blocks()
        self._root = np.arange(len(self._edges))  # the block of the looped core on which each hangs
        for leaf, parent in reversed(self._branches.items()):
            self._root[leaf] = self._root[parent]
        self._protected = {*self._sources, *self._root[block[protected]].tolist()}
        self._core = [{link: to for link, to in one.items() if to not in self._branches} for one in self._edges]

    def initial(self, probability: Array, most: int) -> Iterator[frozenset[int]]:
        """Sets of about `most` links or fewer, for a leak with this `probability` by link."""
        # A block's mass is the probability that it holds the leak.
        mass = np.bincount(self._ends.ravel(), probability.repeat(2) / 2, len(self._edges))
        alone = self._doubly_valved[probability[self._doubly_valved] > _MIN_PROBABILITY]
        yield from (frozenset([link]) for link in alone.tolist())
        yield from self._downstream_regions(mass.tolist(), most + _EXTRA_VALVES_TO_TRY)
        mass = np.bincount(self._root, mass, len(mass))
        order = np.array([block for block in np.argsort(-mass, kind="stable").tolist() if block not in self._protected])
        if len(order):
            total = np.cumsum(mass[order])
            spread = order[np.searchsorted(total, np.linspace(0, 1 - 1 / _SEEDS**2, _SEEDS) * total[-1])]
            for seed in dict.fromkeys([*spread.tolist(), *order[: _SEEDS // 2].tolist()]):
                for bonus in _PROBABILITY_BONUSES if mass[seed] > 0 and seed not in self._branches else ():
                    yield from self._grown_regions(seed, mass.tolist(), bonus, most)

    def neighbours(self, shut: frozenset[int]) -> Iterator[frozenset[int]]:
        """The sets that differ from `shut` by one move: one valve fewer, or one block moved across the border."""
        yield from (shut - {link} for link in shut)
        yield from (shut.symmetric_difference(self._edges[block]) for block in np.unique(self._ends[list(shut)]))

    def _dead_end_blocks(self) -> dict[int, int]:
        """The blocks in dead-end branches, from the tips inward, each with the one that feeds it."""
        left, parents = [dict(one) for one in self._edges], {}
        tips = [block for block, edges in enumerate(left) if len(edges) == 1]
        for tip in tips:
            if len(left[tip]) == 1 and tip not in self._sources:
                link, parents[tip] = left[tip].popitem()
                del left[parents[tip]][link]
                tips += [parents[tip]] * (len(left[parents[tip]]) == 1)
        return parents

    def _downstream_regions(self, mass: list[float], most: int) -> Iterator[frozenset[int]]:
        """For each block, the border of all that lies behind it in a breadth-first tree from the sources."""
        order, parents = list(self._sources), dict.fromkeys(self._sources, -1)
        for block in order:
            fresh = dict.fromkeys((other for other in self._edges[block].values() if other not in parents), block)
            parents |= fresh
            order += fresh
        borders = [set(one) for one in self._edges]
        for block in reversed(order[len(self._sources) :]):
            if len(borders[block]) <= most and mass[block] > _MIN_PROBABILITY:
                yield frozenset(borders[block])
            borders[parents[block]] ^= borders[block]
            mass[parents[block]] += mass[block]

    def _grown_regions(self, seed: int, mass: list[float], bonus: float, most: int) -> Iterator[frozenset[int]]:
        """The borders of a region that takes in, one by one, the block that adds the fewest valves."""
        inside, border, total = set[int](), frozenset[int](), 0.0
        costs = {seed: 0.0}
        while costs and len(inside) < _MAX_REGION_BLOCKS and len(border) <= most + _EXTRA_VALVES_TO_GROW:
            del costs[block := min(costs, key=costs.__getitem__)]
            inside.add(block)
            border, total = border.symmetric_difference(self._core[block]), total + mass[block]
            if len(border) <= most + _EXTRA_VALVES_TO_TRY:
                yield border
            if total > _MAX_PROBABILITY:
                return
            for other in self._core[block].values():
                if other not in inside and other not in self._protected:
                    alone = len(self._core[other]) - bonus * min(mass[other] / mass[seed], 1)
                    costs[other] = costs.get(other, alone) - 2
