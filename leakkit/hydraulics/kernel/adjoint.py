"""Derivatives of readings by adjoint solves, with a reading in each lane. Every node must be a kept one.

A reading is a weighted sum of heads (seeded in `load`) and of the flows of edges (`edge_flow`). Its derivatives end
up in:

- `head`, against an outflow at each node;
- `misfit`, against a gain in head along each edge, or against the head that it holds;
- `surplus`, against each head that is given;
- `flow`, against a loss of `weight` along the edges of each of the model's pipes.
"""

from leakkit._types import Array
from leakkit.hydraulics.kernel.elimination import factorise, substitute
from leakkit.hydraulics.kernel.lanes import add, get, put, routine
from leakkit.hydraulics.kernel.tables import LANES, SPARE, Graph, Rows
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
    picks: Array,
    tables: tuple[Array, ...],
) -> None:
    """State s has line s of `conductance` (edges), `to_ground` (outlets, by node) and `weight` (pipes).

    Its reading r fills line `places[s]` × `readings` + r of each table. `seeds` are in the order of the readings.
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
            _clear(work, at.outflow, at.surplus)
            _clear(work, at.edge_flow, at.edge_flow + edges)
            while seed < len(seeds) and seeds[seed].reading < first + LANES:
                work[seeds[seed].row, seeds[seed].reading - first] += seeds[seed].value
                seed += 1
            _solve(work, at, graph, conductance[state], to_ground[state])
            _clear(work, at.flow, at.roughness)
            for pipe in range(len(graph.pipes)):
                add(work, at.flow + graph.pipes[pipe].parent, -weight[state, pipe] * get(work, at.misfit + pipe))
            for lane in range(LANES):
                work[SPARE, lane] = places[state] * readings + min(first + lane, readings - 1)
            used = 0
            for table in tables:
                used = write_table(work, picks, used, table, get(work, SPARE))


@routine
def _clear(work: Array, first: int, last: int) -> None:
    for row in range(first, last):
        put(work, row, 0.0)


@routine
def _solve(work: Array, at: Rows, graph: Graph, conductance: Array, to_ground: Array) -> None:
    _against_heads(work, at, at.outflow, graph.edges, conductance, to_ground)
    for pin in graph.pins:
        if conductance[pin.edge] == 0:
            put(work, at.surplus + pin.node, -pin.sign * get(work, at.edge_flow + pin.edge))
    substitute(work, at, graph.pivots, graph.neighbours, True)
    for node in graph.known:
        put(work, at.surplus + node, 0.0)
    for node in range(len(to_ground)):
        put(work, at.head + node, -get(work, at.surplus + node))
    _against_heads(work, at, at.head, graph.edges, conductance, to_ground)
    for pin in graph.pins:
        if conductance[pin.edge] == 0:
            put(work, at.misfit + pin.edge, get(work, at.surplus + pin.node))


@routine
def _against_heads(work: Array, at: Rows, adjoints: int, edges: Array, conductance: Array, to_ground: Array) -> None:
    """What a rise in each head adds to the reading, if a unit of outflow at each node adds its row of `adjoints`."""
    for node in range(len(to_ground)):
        put(work, at.surplus + node, get(work, at.load + node) + to_ground[node] * get(work, adjoints + node))
    for index in range(len(edges)):
        start, end = edges[index].start, edges[index].end
        adjoint = get(work, adjoints + start) - get(work, adjoints + end) + get(work, at.edge_flow + index)
        put(work, at.misfit + index, conductance[index] * adjoint)
        add(work, at.surplus + start, conductance[index] * adjoint)
        add(work, at.surplus + end, -conductance[index] * adjoint)
