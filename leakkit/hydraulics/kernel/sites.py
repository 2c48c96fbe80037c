"""The places at which the kernel must be ready for leaks."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.changes import Changes
from leakkit.network import Network

# Scenarios from which splitting only their own pipes pays for a new plan. With leaks in 30 pipes of L-Town, it saves
# nothing at 100 scenarios and 45% at 400.
_MIN_FOR_NEW_PLAN = 400


@dataclass(frozen=True, eq=False)
class Sites:
    """Where scenarios may add leaks: the pipes to split, and whether emitters may sit at them and at `nodes`."""

    pipes: Array
    nodes: Array
    emit: bool

    @classmethod
    def everywhere(cls, net: Network, midpoints: bool = True) -> "Sites":
        return cls(np.flatnonzero(net.model.links.is_pipe & midpoints), np.arange(net.n_junctions), True)

    @classmethod
    def of(cls, net: Network, changes: Changes, solutions: int) -> "Sites":
        """The sites that `changes` use, if a plan for those alone pays for itself in so many `solutions`."""
        if changes.n_leaks and solutions < _MIN_FOR_NEW_PLAN:
            return cls.everywhere(net)
        pipes, nodes = (
            np.empty(0, dtype=int) if one is None else np.unique(one[one >= 0])
            for one in (changes.leak_link, changes.leak_node)
        )
        return cls(pipes, nodes, changes.leak_coefficient is not None)
