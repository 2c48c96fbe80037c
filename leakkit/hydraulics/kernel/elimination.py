"""Sparse LU factors of the matrix of conductances. Valves that hold a head make it unsymmetric.

Entries are kept as positive conductances, and each column's sum is kept in place of its diagonal. Nothing is ever
subtracted, so closed links beside wide-open ones cost no digits (Grassmann, Taksar and Heyman, 1985).

Where a valve holds a node's head, the node's column stands for the valve's flow instead. That flow enters only the
balances of the valve's two ends, so the pattern of the matrix is the same in every status.
"""

from leakkit._types import Array
from leakkit.hydraulics.kernel.lanes import add, get, never_inline, put, routine, where
from leakkit.hydraulics.kernel.tables import Graph, Rows


@routine
def factorise(work: Array, at: Rows, graph: Graph) -> None:
    """Assemble the matrix from `conductance` and `ground`, and factorise it; equation 25 in docs/methods/solver.md.

    Entry e has two rows: `matrix` + 2e is in the pivot's column, and `matrix` + 2e + 1 is in the pivot's row.
    """
    never_inline()
    edges, pivots, neighbours, update_rows = graph.edges, graph.pivots, graph.neighbours, graph.update_rows
    for row in range(at.matrix, at.matrix + 2 * len(neighbours)):
        put(work, row, 0.0)
    for index in range(len(edges)):
        conductance = get(work, at.conductance + index)
        add(work, edges[index].start_row, conductance)
        add(work, edges[index].end_row, conductance)
    for valve in graph.pressure_valves:
        is_active = get(work, at.conductance + valve.edge) == 0.0
        for index in range(valve.first, valve.last):
            put(work, graph.valve_rows[index], where(is_active, 0.0, get(work, graph.valve_rows[index])))
        add(work, valve.own_row, where(is_active, 1.0, 0.0))
    update = 0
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
                    add(work, update_rows[update], share * get(work, at.matrix + 2 * other))
                    update += 1


@routine
def substitute(work: Array, at: Rows, pivots: Array, neighbours: Array, transposed: bool) -> None:
    """Solve with the factors, or with their transpose. The solution replaces the right-hand side in `imbalance`."""
    never_inline()
    forward = at.matrix + int(transposed)
    backward = at.matrix + 1 - int(transposed)
    for index in range(len(pivots)):
        pivot = pivots[index]
        value = get(work, at.imbalance + pivot.node)
        if not transposed:
            value *= get(work, at.ground + pivot.node)
            put(work, at.imbalance + pivot.node, value)
        for entry in range(pivot.first, pivot.last):
            add(work, at.imbalance + neighbours[entry], get(work, forward + 2 * entry) * value)
    for index in range(len(pivots) - 1, -1, -1):
        pivot = pivots[index]
        value = get(work, at.imbalance + pivot.node)
        for entry in range(pivot.first, pivot.last):
            value += get(work, backward + 2 * entry) * get(work, at.imbalance + neighbours[entry])
        put(work, at.imbalance + pivot.node, value * get(work, at.ground + pivot.node) if transposed else value)
