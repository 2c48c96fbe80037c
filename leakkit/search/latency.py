"""The order in which to walk along weighted edges, so that the weight is reached after the least mean distance.

That is the minimum latency problem, on edges. It is solved by a greedy start and a local search, which judges each
move in constant time by joining the sums of pieces of the walk.
"""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array

# Time budgets:
_MOVES = 3000  # that are tried in a round
_MAX_ROUNDS, _MAX_IDLE_ROUNDS = 250, 6  # in all, and in a row without a gain


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges to walk, and the shortest distances between their ends.

    The last row and column of `distance` are those of the start. Zeros there let a walk start anywhere.
    """

    ends: Array  # edges × 2, as rows of `distance`
    length: Array
    weight: Array  # is reached in the middle of the edge
    distance: Array
    final_weight: float = 0.0  # a weight that is reached at the end of the walk


@dataclass(frozen=True, eq=False)
class Walk:
    """The edges in their `order`, each from its second end if it `is_reversed`."""

    edges: Edges
    order: Array
    is_reversed: Array

    @classmethod
    def greedy(cls, edges: Edges, first: int | None = None) -> "Walk":
        """Always take next the edge with the most weight per unit of distance to its far end."""
        left, at, chosen = np.ones((len(edges.length), 1)), -1, list[tuple[int, int]]()
        for _ in edges.length:
            gain = (edges.weight[:, None] + 1e-300) / (edges.distance[at, edges.ends] + edges.length[:, None] + 1e-9)
            edge, side = divmod(int(np.where(left, gain, -1).argmax()), 2) if chosen or first is None else (first, 0)
            chosen.append((edge, side))
            left[edge], at = 0, edges.ends[edge, 1 - side]
        return cls(edges, *np.array(chosen).T)

    @property
    def entries(self) -> Array:
        return self.edges.ends[self.order, self.is_reversed]

    @property
    def exits(self) -> Array:
        return self.edges.ends[self.order, 1 - self.is_reversed]

    @property
    def latency(self) -> float:
        """The sum over all weights of the weight times the distance at which it is reached."""
        return float(self._latencies([(np.zeros(1, int), np.array([len(self.order)]), np.zeros(1, bool))])[0])

    def improved(self, random: np.random.Generator) -> "Walk":
        """A local search that swaps two neighbouring pieces of the walk. Either may be empty or turned round."""
        walk, best, count, idle = self, self.latency, len(self.order), 0
        for _ in range(_MAX_ROUNDS):
            sizes = ((count + 1) ** random.random((2, _MOVES)) - 0.5).astype(int)  # short pieces are tried most
            first = (random.random(_MOVES) * (count + 1 - sizes.sum(axis=0)).clip(1)).astype(int)
            middle, last = np.minimum(first + sizes.cumsum(axis=0), count)
            turned, never = random.random((2, _MOVES)) < 0.5, np.zeros(_MOVES, bool)
            pieces = [(0 * first, first, never), (middle, last, turned[0]), (first, middle, turned[1])]
            pieces.append((last, np.full(_MOVES, count), never))
            latencies = walk._latencies(pieces)
            if latencies[at := latencies.argmin()] < best * (1 - 1e-9):
                spans = [(np.arange(start[at], end[at]), turn[at]) for start, end, turn in pieces]
                order = np.concatenate([walk.order[span[:: -1 if turn else 1]] for span, turn in spans])
                sides = np.concatenate([walk.is_reversed[span[:: -1 if turn else 1]] ^ turn for span, turn in spans])
                walk, best, idle = Walk(self.edges, order, sides), latencies[at], 0
            elif (idle := idle + 1) >= _MAX_IDLE_ROUNDS:
                break
        return walk

    def _latencies(self, pieces: list[tuple[Array, Array, Array]]) -> Array:
        """Of walks made of these pieces of this one, each given by its start, its end and whether it is turned."""
        edges, entries, exits = self.edges, np.r_[self.entries, -1], np.r_[-1, self.exits]
        length, weight = edges.length[self.order], edges.weight[self.order]
        left = np.r_[0, np.cumsum(edges.distance[exits[:-1], entries[:-1]] + length)]  # when each edge is left
        entered = np.r_[left[1:] - length, 0]
        weights, costs = np.r_[0, np.cumsum(weight)], np.r_[0, np.cumsum(weight * (left[1:] - length / 2))]
        at, walked, total = np.full(len(pieces[0][0]), -1), np.zeros(1), np.zeros(1)
        for start, end, is_turned in pieces:
            mass, span, is_any = weights[end] - weights[start], left[end] - entered[start], end > start
            own = costs[end] - costs[start] - mass * entered[start]
            near, far = np.where(is_turned, [exits[end], entries[start]], [entries[start], exits[end]])
            walked = walked + is_any * edges.distance[at, near]
            total = total + mass * walked + np.where(is_turned, mass * span - own, own)
            walked, at = walked + is_any * span, np.where(is_any, far, at)
        return total + edges.final_weight * walked
