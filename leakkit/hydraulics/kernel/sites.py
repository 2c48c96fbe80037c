"""The places at which the kernel must be ready for leaks."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.changes import Changes
from leakkit.network import Network

# The number of solutions from which a reduction of their own pays, in which only the pipes that leak are split. With
# leaks in 30 pipes of L-Town, it saves nothing at 100 solutions and 45% at 400.
_MIN_FOR_OWN_REDUCTION = 400


@dataclass(frozen=True, eq=False)
class LeakSites:
    """The `pipes` and junctions (`nodes`) at which scenarios may add leaks, and whether those may be emitters."""

    pipes: Array
    nodes: Array
    may_emit: bool

    @classmethod
    def everywhere(cls, net: Network, midpoints: bool = True) -> "LeakSites":
        return cls(np.flatnonzero(net.model.links.is_pipe & midpoints), np.arange(net.n_junctions), True)

    @classmethod
    def of(cls, net: Network, changes: Changes, solutions: int) -> "LeakSites":
        """The sites that `changes` use, or every site if there are too few `solutions` for a reduction to pay."""
        if changes.n_leaks and solutions < _MIN_FOR_OWN_REDUCTION:
            return cls.everywhere(net)
        pipes, nodes = (
            np.empty(0, dtype=int) if one is None else np.unique(one[one >= 0])
            for one in (changes.leak_link, changes.leak_node)
        )
        return cls(pipes, nodes, changes.leak_coefficient is not None)
