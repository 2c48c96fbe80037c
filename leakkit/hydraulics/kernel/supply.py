"""Which nodes have lost their supply, for many sets of statuses at once."""

import numpy as np

from leakkit._types import Array
from leakkit.network.graph import labels


class Supply:
    """Of `size` nodes, which links from `start` to `end` join. Those that are `fixed` are the sources.

    The links in `is_open` always are, and the `switches` may be. Zones are the parts that only switches join.
    """

    def __init__(self, size: int, fixed: Array, start: Array, end: Array, is_open: Array, switches: Array) -> None:
        zone = labels(size, start[is_open], end[is_open]) + 1
        zone[np.isin(zone, zone[fixed])] = 0
        self.zone, self._count = zone, zone.max() + 1
        ends = zip(zone[start[switches]].tolist(), zone[end[switches]].tolist(), strict=True)
        self._borders = [(at, one, other) for at, (one, other) in enumerate(ends) if one != other]
        self.never = self.cut_off(np.ones((1, len(switches)), dtype=bool))[0, zone]

    def cut_off(self, is_open: Array) -> Array:
        """Scenarios × zones, from scenarios × switches."""
        is_fed, is_open = np.zeros((self._count, len(is_open)), dtype=bool), np.ascontiguousarray(is_open.T)
        is_fed[0], before = True, -1
        while before < (count := int(np.count_nonzero(is_fed))) < is_fed.size:
            before = count
            for at, one, other in self._borders:
                joined = is_open[at] & (is_fed[one] | is_fed[other])
                is_fed[one] |= joined
                is_fed[other] |= joined
        return ~is_fed.T
