"""Links in which the network lets water flow only one way."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from leakkit._types import Array
from leakkit.epanet.model import Model

_ONE_WAY = ("pump", "cv", "prv", "psv")


class Directions:
    """Closed links count as open, since a valve that the model has shut may be open in the street."""

    def __init__(self, model: Model, inflows: Iterable[int] = (), outflows: Iterable[int] = ()) -> None:
        """`inflows` and `outflows` are junctions at which a meter shows water to enter or to leave."""
        self._links, demands = model.links, model.demands
        lowest, highest = (np.array([*map(end, model.patterns), 1.0])[demands.pattern] for end in (np.min, np.max))
        supplies = np.minimum(demands.base * lowest, demands.base * highest) < 0
        self._is_source = model.nodes.kind != "junction"
        self._is_sink = self._is_source | (model.nodes.emitter > 0)
        self._is_source[[*demands.node[supplies], *inflows]] = True
        self._is_sink[[*demands.node, *outflows]] = True

    def only_direction(self, link: int) -> int:
        """1 if water can flow only from the link's start to its end, -1 if only the other way, and otherwise 0."""
        links = self._links
        if links.kind[link] in _ONE_WAY:
            return 1
        others = np.arange(len(links.kind)) != link
        both_ways = others & ~np.isin(links.kind, _ONE_WAY)
        tails = np.concatenate([links.start[others], links.end[both_ways]])
        heads = np.concatenate([links.end[others], links.start[both_ways]])
        fed, drained = _reached(self._is_source, tails, heads), _reached(self._is_sink, heads, tails)
        start, end = links.start[link], links.end[link]
        return int(fed[start] and drained[end]) - int(fed[end] and drained[start])


def _reached(origins: Array, tails: Array, heads: Array) -> Array:
    """Which nodes can be reached from those marked in `origins`, along edges from `tails` to `heads`."""
    root, starts = len(origins), np.flatnonzero(origins)  # one more node leads to all origins
    ends = np.concatenate([tails, np.full(len(starts), root)]), np.concatenate([heads, starts])
    edges = sparse.csr_array(
        (np.ones(len(ends[0])), [one.astype(np.int32) for one in ends]), shape=(root + 1, root + 1)
    )
    reached = np.zeros(root + 1, bool)
    reached[csgraph.breadth_first_order(edges, root, return_predecessors=False)] = True
    return reached[:root]
