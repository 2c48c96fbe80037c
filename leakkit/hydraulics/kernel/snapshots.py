"""Solving snapshots: from the given tables to the reduced graph, and from its solution to every node and link."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.fittings import size_device
from leakkit.hydraulics.kernel.friction import pipe_loss, size_pipes
from leakkit.hydraulics.kernel.lanes import Lanes, add, at_least, every, get, put, routine, where
from leakkit.hydraulics.kernel.newton import balance
from leakkit.hydraulics.kernel.statuses import operate
from leakkit.hydraulics.kernel.tables import LEAK_ROWS, OUTLET_ROWS, Constants, Elements, Graph, Rows
from leakkit.hydraulics.kernel.transfer import next_lanes, read_table, write_outcome, write_table

_UNBOUNDED = 1e100  # m³/s


def solve(
    work: Array,
    at: Rows,
    constants: Constants,
    graph: Graph,
    elements: Elements,
    demand: Array,
    roughness: Array,
    diameter: Array,
    start: Array,
    given: Array,
    lines: Array,
    places: Array,
    picks: Array,
    results: tuple[Array, ...],
    details: Array,
    is_solved: Array,
) -> None:
    """Scenario s reads line `lines[s]` of the four shared tables, and fills line `places[s]` of each of `results`.

    In `given`, `details` and `is_solved` it has line s.
    """
    for first in range(0, len(lines), tables.LANES):
        own, line = next_lanes(work, lines, first, True), next_lanes(work, lines, first, False)
        read_pipes(work, at, constants, graph.pipes, elements.spans, roughness, diameter, line, first == 0)
        read_table(work, at.outflow, demand, line)
        read_table(work, at.edge_flow, start, line)
        read_table(work, at.clock, given, own)
        is_finite = prepare(work, at, constants, graph, elements)
        if constants.switching:
            operate(work, at, constants, elements, is_finite)
        write_outcome(is_solved, first, balance(work, at, constants, graph, elements, is_finite))
        fill_inflows(work, at, graph, elements.devices)
        fill_network(work, at, constants, graph, elements)
        place, used = next_lanes(work, places, first, False), write_table(work, picks, 0, details, own)
        for table in results:
            used = write_table(work, picks, used, table, place)


@routine
def read_pipes(
    work: Array,
    at: Rows,
    constants: Constants,
    pipes: Array,
    spans: Array,
    roughness: Array,
    diameter: Array,
    lines: Lanes,
    is_first: bool,
) -> None:
    """Pipes that all scenarios share are sized only once."""
    if is_first or len(roughness) > 1 or len(diameter) > 1:
        read_table(work, at.roughness, roughness, lines)
        read_table(work, at.diameter, diameter, lines)
        size_pipes(work, at, constants, pipes, spans)


@routine
def prepare(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements) -> Lanes:
    """Once the tables have been read. Return the lanes whose demands are all finite."""
    lanes.never_inline()
    for index in range(len(graph.kept)):
        put(work, at.head + graph.kept[index], get(work, at.edge_flow + len(graph.edges) + index))
    for index in range(len(graph.known)):
        put(work, at.head + graph.known[index], get(work, at.fixed + index))
    for index in range(len(graph.edges) - constants.chains):
        size_device(work, at, index, elements.devices[index], elements.segments, constants.slope_unit)
    total = _set_outflows(work, at, constants.junctions, elements.outlets)
    _gather_loads(work, at, graph.pipes, graph.edges, constants.chains)
    return abs(total) < _UNBOUNDED


@routine
def _set_outflows(work: Array, at: Rows, junctions: int, outlets: Array) -> Lanes:
    """Share the demands between fixed loads and outlets. Return their total."""
    total = every(0.0)
    for node in range(junctions):
        total += get(work, at.outflow + node)
        put(work, at.load + node, get(work, at.outflow + node))
    for node in range(junctions, at.outflow - at.head):
        put(work, at.load + node, 0.0)
    for index in range(len(outlets)):
        outlet, rows = outlets[index], at.outlets + OUTLET_ROWS * index
        coefficient, most = every(outlet.coefficient), every(_UNBOUNDED)
        if outlet.is_demand:
            most = at_least(get(work, at.outflow + outlet.node), 0.0)
            coefficient *= most
            add(work, at.outflow + outlet.node, -most)
            add(work, at.load + outlet.node, -most)
        put(work, rows + tables.FLOW, 0.0)
        put(work, rows + tables.COEFFICIENT, coefficient)
        put(work, rows + tables.MOST, most)
    for index in range(len(outlets)):
        put(work, at.outlets + OUTLET_ROWS * index + tables.FIXED, get(work, at.outflow + outlets[index].node))
    for index in range((at.additions - at.leaks) // LEAK_ROWS):
        rows = at.outlets + OUTLET_ROWS * (len(outlets) + index)
        put(work, rows + tables.FLOW, 0.0)
        put(work, rows + tables.COEFFICIENT, get(work, at.leaks + LEAK_ROWS * index + tables.SIZE))
        put(work, rows + tables.MOST, _UNBOUNDED)
    for row in range(at.additions, at.outlets, 2):
        lanes.add_each(work, get(work, row), get(work, row + 1))
    return total


@routine
def _gather_loads(work: Array, at: Rows, pipes: Array, edges: Array, chains: int) -> None:
    """Move the loads of branches to their roots, and those inside a chain to its end."""
    for index in range(edges[chains - 1].last if chains else 0, len(pipes)):
        add(work, at.load + pipes[index].source, get(work, at.load + pipes[index].node))
    for edge in edges[:chains]:
        drawn = every(0.0)
        for index in range(edge.first, edge.last - 1):
            put(work, at.drawn + index, drawn)
            drawn += get(work, at.load + pipes[index].node)
        put(work, at.drawn + edge.last - 1, drawn)
        add(work, at.load + edge.end, drawn)


@routine
def fill_inflows(work: Array, at: Rows, graph: Graph, devices: Array) -> None:
    """The net inflow of each tank and reservoir. What seeps through closed links does not count."""
    lanes.never_inline()
    first, count = graph.known[0], len(graph.known)
    for node in graph.known:
        put(work, at.outflow + node, -get(work, at.load + node))
    for index in graph.feeds:
        edge, flow = graph.edges[index], get(work, at.edge_flow + index)
        if edge.device < len(devices):
            is_shut = get(work, at.status + edge.device) <= tables.CLOSED
            flow = where(is_shut, get(work, devices[edge.device].imposed), flow)
        if first <= edge.start < first + count:
            add(work, at.outflow + edge.start, -flow)
        if first <= edge.end < first + count:
            add(work, at.outflow + edge.end, flow)


@routine
def fill_network(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements) -> None:
    """Every head and flow, and what leaves at each junction."""
    lanes.never_inline()
    _fill_pipes(work, at, constants, graph.pipes, graph.edges)
    for index in range(len(elements.devices)):
        device, is_shut = elements.devices[index], get(work, at.status + index) <= tables.CLOSED
        flow = device.sign * get(work, at.edge_flow + device.edge)
        put(work, at.flow + device.link, where(is_shut, get(work, device.imposed), flow))
    outlets = elements.outlets
    for index in range(len(outlets)):
        if outlets[index].node < constants.junctions:
            put(work, at.outflow + outlets[index].node, get(work, at.outlets + OUTLET_ROWS * index + tables.FIXED))
    for index in range(len(outlets)):
        if outlets[index].node < constants.junctions and not outlets[index].is_leak:
            add(work, at.outflow + outlets[index].node, get(work, at.outlets + OUTLET_ROWS * index + tables.FLOW))


@routine
def _fill_pipes(work: Array, at: Rows, constants: Constants, pipes: Array, edges: Array) -> None:
    """The flow of every pipe, and the heads inside chains and along branches."""
    chains = constants.chains
    for chain in range(chains):
        edge = edges[chain]
        flow, head = get(work, at.edge_flow + chain), get(work, at.head + edge.start)
        for index in range(edge.first, edge.last):
            put(work, at.flow + pipes[index].link, pipes[index].sign * (flow - get(work, at.drawn + index)))
            if index + 1 < edge.last:
                head -= get(work, at.loss + index)
                put(work, at.head + pipes[index].node, head)
    is_hazen = constants.law == tables.HAZEN_WILLIAMS and not constants.fitted
    for index in range(len(pipes) - 1, (edges[chains - 1].last if chains else 0) - 1, -1):
        pipe, flow = pipes[index], get(work, at.load + pipes[index].node)
        put(work, at.flow + pipe.link, pipe.sign * flow)
        loss = pipe_loss(work, at, constants, is_hazen, index, flow)[0]
        put(work, at.head + pipe.node, get(work, at.head + pipe.source) - loss)
