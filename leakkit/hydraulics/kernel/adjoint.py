"""Derivatives of readings by the adjoint method, with a reading in each lane. Every node must be a kept one.

A reading is a weighted sum of heads and of the flows of edges. Its weights, the seeds, go into the rows `load` and
`edge_flow`. Its derivatives end up in rows that have another use while solving:

- `head` has those against an outflow at each node;
- `residual` has those against a gain in head along each edge, or against the head that a valve holds;
- `imbalance` has those against each fixed head;
- `flow` has those against a further head loss of `weight` in the parts of each of the model's pipes.
"""

from leakkit._types import Array
from leakkit.hydraulics.kernel.elimination import factorise, substitute
from leakkit.hydraulics.kernel.lanes import add, get, put, routine
from leakkit.hydraulics.kernel.tables import LANES, SCRATCH, Graph, Rows
from leakkit.hydraulics.kernel.transfer import write_table


def differentiate(
    work: Array,
    at: Rows,
    graph: Graph,
    conductance: Array,
    to_ground: Array,
    weight: Array,
    seeds: Array,
    readings: int,
    places: Array,
    outputs: Array,
    tables: tuple[Array, ...],
) -> None:
    """Differentiate each reading in each solved state. The sum over parts is equation 31 in docs/methods/solver.md.

    State s has line s of `conductance` (by edge), `to_ground` (the outlets' conductance, by node) and `weight` (by
    pipe). Its reading r fills line `places[s]` × `readings` + r of each table. `seeds` are sorted by reading.
    """
    nodes, edges = to_ground.shape[1], len(graph.edges)
    for state in range(len(places)):
        for node in range(nodes):
            put(work, at.ground + node, to_ground[state, node])
        for edge in range(edges):
            put(work, at.conductance + edge, conductance[state, edge])
        factorise(work, at, graph)
        seed = 0
        for first in range(0, readings, LANES):
            _clear(work, at.outflow, at.imbalance)
            _clear(work, at.edge_flow, at.edge_flow + edges)
            while seed < len(seeds) and seeds[seed].reading < first + LANES:
                work[seeds[seed].row, seeds[seed].reading - first] += seeds[seed].value
                seed += 1
            _solve(work, at, graph, conductance[state], to_ground[state])
            _clear(work, at.flow, at.roughness)
            for pipe in range(len(graph.pipes)):
                add(work, at.flow + graph.pipes[pipe].parent, -weight[state, pipe] * get(work, at.residual + pipe))
            for lane in range(LANES):
                work[SCRATCH, lane] = places[state] * readings + min(first + lane, readings - 1)
            used = 0
            for table in tables:
                used = write_table(work, outputs, used, table, get(work, SCRATCH))


@routine
def _clear(work: Array, first: int, last: int) -> None:
    for row in range(first, last):
        put(work, row, 0.0)


@routine
def _solve(work: Array, at: Rows, graph: Graph, conductance: Array, to_ground: Array) -> None:
    """Solve the transposed system, and work out the derivatives; equations 29 and 30 in docs/methods/solver.md."""
    _against_heads(work, at, at.outflow, graph.edges, conductance, to_ground)
    for valve in graph.pressure_valves:
        if conductance[valve.edge] == 0:
            put(work, at.imbalance + valve.node, -valve.sign * get(work, at.edge_flow + valve.edge))
    substitute(work, at, graph.pivots, graph.neighbours, True)
    for node in graph.fixed_nodes:
        put(work, at.imbalance + node, 0.0)
    for node in range(len(to_ground)):
        put(work, at.head + node, -get(work, at.imbalance + node))
    _against_heads(work, at, at.head, graph.edges, conductance, to_ground)
    for valve in graph.pressure_valves:
        if conductance[valve.edge] == 0:
            put(work, at.residual + valve.edge, get(work, at.imbalance + valve.node))


@routine
def _against_heads(work: Array, at: Rows, adjoints: int, edges: Array, conductance: Array, to_ground: Array) -> None:
    """The derivative of the reading against each head, into `imbalance`, with the edges' terms in `residual`.

    The rows from `adjoints` on hold what a unit of outflow at each node adds to the reading.
    """
    for node in range(len(to_ground)):
        put(work, at.imbalance + node, get(work, at.load + node) + to_ground[node] * get(work, adjoints + node))
    for index in range(len(edges)):
        start, end = edges[index].start, edges[index].end
        adjoint = get(work, adjoints + start) - get(work, adjoints + end) + get(work, at.edge_flow + index)
        put(work, at.residual + index, conductance[index] * adjoint)
        add(work, at.imbalance + start, conductance[index] * adjoint)
        add(work, at.imbalance + end, -conductance[index] * adjoint)
