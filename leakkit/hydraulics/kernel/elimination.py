"""Sparse LU factors of the matrix of conductances, which valves that set a head make unsymmetric.

Entries are kept as positive conductances, and each column's sum in place of its diagonal. Nothing is ever
subtracted, so closed links beside wide-open ones cost no digits (Grassmann, Taksar and Heyman 1985).

Where a valve holds a node's head, the node's column stands for the valve's flow instead. That flow enters only the
balances of the valve's two ends, so the pattern of the matrix is the same in every status.
"""

from leakkit._types import Array
from leakkit.hydraulics.kernel.lanes import add, get, never_inline, put, routine, where
from leakkit.hydraulics.kernel.tables import Graph, Rows


@routine
def factorise(work: Array, at: Rows, graph: Graph) -> None:
    """From `conductance` and `ground`. Entry e is rows `matrix` + 2e (below the pivot) and + 2e + 1 (beside it)."""
    never_inline()
    edges, pivots, neighbours, targets = graph.edges, graph.pivots, graph.neighbours, graph.targets
    for row in range(at.matrix, at.matrix + 2 * len(neighbours)):
        put(work, row, 0.0)
    for index in range(len(edges)):
        conductance = get(work, at.conductance + index)
        add(work, edges[index].start_slot, conductance)
        add(work, edges[index].end_slot, conductance)
    for pin in graph.pins:
        is_active = get(work, at.conductance + pin.edge) == 0.0
        for index in range(pin.first, pin.last):
            put(work, graph.columns[index], where(is_active, 0.0, get(work, graph.columns[index])))
        add(work, pin.slot, where(is_active, 1.0, 0.0))
    done = 0
    for index in range(len(pivots)):
        node, first, last = pivots[index].node, pivots[index].first, pivots[index].last
        ground = get(work, at.ground + node)
        diagonal = ground + 1e-30  # never 0, even in a part with no source
        for entry in range(first, last):
            diagonal += get(work, at.matrix + 2 * entry)
        inverse = 1.0 / diagonal
        put(work, at.ground + node, inverse)
        for entry in range(first, last):
            share = get(work, at.matrix + 2 * entry + 1) * inverse
            put(work, at.matrix + 2 * entry + 1, share)
            add(work, at.ground + neighbours[entry], share * ground)
            for other in range(first, last):
                if other != entry:
                    add(work, targets[done], share * get(work, at.matrix + 2 * other))
                    done += 1


@routine
def substitute(work: Array, at: Rows, pivots: Array, neighbours: Array, transposed: bool) -> None:
    """Replace `surplus` with the solution."""
    never_inline()
    forward = at.matrix + int(transposed)
    backward = at.matrix + 1 - int(transposed)
    for index in range(len(pivots)):
        pivot = pivots[index]
        value = get(work, at.surplus + pivot.node)
        if not transposed:
            value *= get(work, at.ground + pivot.node)
            put(work, at.surplus + pivot.node, value)
        for entry in range(pivot.first, pivot.last):
            add(work, at.surplus + neighbours[entry], get(work, forward + 2 * entry) * value)
    for index in range(len(pivots) - 1, -1, -1):
        pivot = pivots[index]
        value = get(work, at.surplus + pivot.node)
        for entry in range(pivot.first, pivot.last):
            value += get(work, backward + 2 * entry) * get(work, at.surplus + neighbours[entry])
        put(work, at.surplus + pivot.node, value * get(work, at.ground + pivot.node) if transposed else value)
