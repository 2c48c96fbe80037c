"""The over-determined part of a system of equations, from its structure alone (Dulmage and Mendelsohn, 1958).

Match each unknown to an equation, and draw an arrow from an equation to those matched to its other unknowns. The
over-determined part is what the arrows reach from the unmatched equations. Removing one equation of it takes another
out exactly if no two separate paths lead to the two, that is, if one equation dominates both.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from leakkit._compile import compiled
from leakkit._types import Array


class Redundancy:
    """For a just-determined system, given as equations × unknowns, to which measurements of unknowns are added."""

    def __init__(self, incidence: sparse.csr_array) -> None:
        indices, starts = incidence.indices.astype(np.int32), incidence.indptr.astype(np.int32)
        incidence = sparse.csr_array((np.ones(len(indices)), indices, starts), shape=incidence.shape)
        self._equation = csgraph.maximum_bipartite_matching(incidence, perm_type="row").astype(np.int64)
        if incidence.shape[0] != incidence.shape[1] or (self._equation < 0).any():
            raise ValueError("The system is not just-determined.")
        rows, columns = incidence.nonzero()
        heads = self._equation[columns]
        rows, heads = rows[rows != heads], heads[rows != heads]
        arrows = sparse.csr_array((np.ones(len(rows)), (rows, heads)), incidence.shape)
        self._graph = [part.astype(np.uint32) for one in (arrows, arrows.tocsc()) for part in (one.indptr, one.indices)]
        self._top_dominators = compiled(_top_dominators, "i8[::1](u4[::1], u4[::1], u4[::1], u4[::1], i8[::1])")

    def classes(self, measured: Array) -> Array:
        """A label for each equation, with these unknowns `measured`. It is -1 outside the over-determined part.

        Equations share a label if removing either takes the other out of that part.
        """
        return self._top_dominators(*self._graph, self._equation[measured])


def _top_dominators(out_start: Array, out: Array, in_start: Array, into: Array, entries: Array) -> Array:
    """Each equation's topmost dominator, by the iteration of Cooper, Harvey and Kennedy (2001)."""
    size = len(out_start) - 1
    rank, order, following = np.full(size, -1), np.empty(size, np.int64), out_start[:size].copy()
    stack, reached = np.empty(size, np.int64), 0
    for entry in entries:
        if rank[entry] != -1:
            continue
        stack[0], rank[entry], depth = entry, -2, 0
        while depth >= 0:
            node = stack[depth]
            if following[node] == out_start[node + 1]:
                rank[node], order[reached] = reached, node
                reached, depth = reached + 1, depth - 1
                continue
            head = out[following[node]]
            following[node] += 1
            if rank[head] == -1:
                depth += 1
                stack[depth], rank[head] = head, -2
    # From here on equations go by their rank in post-order, and `reached` stands for the root.
    parent, changed = np.full(reached + 1, -1), True
    for entry in entries:
        parent[rank[entry]] = reached
    while changed:
        changed = False
        for at in range(reached - 1, -1, -1):
            if parent[at] == reached:
                continue
            common = -1
            for arrow in range(in_start[order[at]], in_start[order[at] + 1]):
                other = rank[into[arrow]]
                if other < 0 or parent[other] < 0:
                    continue
                common = other if common < 0 else common
                while other != common:
                    if other < common:
                        other = parent[other]
                    else:
                        common = parent[common]
            changed |= common != parent[at]
            parent[at] = common
    label = np.full(size, -1)
    for at in range(reached - 1, -1, -1):
        label[order[at]] = order[at] if parent[at] == reached else label[order[parent[at]]]
    return label
