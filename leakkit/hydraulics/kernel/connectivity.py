"""Which nodes have lost their supply, for many sets of statuses at once."""

import numpy as np

from leakkit._types import Array
from leakkit.network.graph import labels


class Connectivity:
    """The connected components of `size` nodes, joined by links from `start` to `end`. The `fixed` nodes are sources.

    The links in `is_open` are always open, and the `switchable` ones may be. `component` labels the nodes that the
    first kind connects, with 0 for all that have a source. `never_supplied` marks the nodes that no status can feed.
    """

    def __init__(self, size: int, fixed: Array, start: Array, end: Array, is_open: Array, switchable: Array) -> None:
        component = labels(size, start[is_open], end[is_open]) + 1
        component[np.isin(component, component[fixed])] = 0
        self.component, self._count = component, component.max() + 1
        ends = zip(component[start[switchable]].tolist(), component[end[switchable]].tolist(), strict=True)
        self._borders = [(at, one, other) for at, (one, other) in enumerate(ends) if one != other]
        self.never_supplied = self.cut_off(np.ones((1, len(switchable)), dtype=bool))[0, component]

    def cut_off(self, is_open: Array) -> Array:
        """Which components have no supply (scenarios × components), from which switchable links are open."""
        is_fed, is_open = np.zeros((self._count, len(is_open)), dtype=bool), np.ascontiguousarray(is_open.T)
        is_fed[0], before = True, -1
        while before < (count := int(np.count_nonzero(is_fed))) < is_fed.size:
            before = count
            for at, one, other in self._borders:
                joined = is_open[at] & (is_fed[one] | is_fed[other])
                is_fed[one] |= joined
                is_fed[other] |= joined
        return ~is_fed.T
