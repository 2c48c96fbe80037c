"""Solving snapshots: from the input tables to the reduced network, and from its solution to every node and link."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.device_loss import set_device_coefficients
from leakkit.hydraulics.kernel.friction import pipe_loss, set_pipe_coefficients
from leakkit.hydraulics.kernel.lanes import Lanes, add, at_least, broadcast, get, put, routine, where
from leakkit.hydraulics.kernel.newton import balance
from leakkit.hydraulics.kernel.statuses import apply_controls
from leakkit.hydraulics.kernel.tables import LEAK_ROWS, OUTLET_ROWS, Constants, Elements, Graph, Rows
from leakkit.hydraulics.kernel.transfer import next_lanes, read_table, write_outcome, write_table

_UNBOUNDED = 1e100  # m³/s; it stands for no limit, as infinity would turn products into NaN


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
    inputs: Array,
    lines: Array,
    places: Array,
    outputs: Array,
    results: tuple[Array, ...],
    details: Array,
    is_solved: Array,
) -> None:
    """Solve the scenarios, eight at a time, and fill `results` and `details` with the columns in `outputs`.

    Scenario s reads line `lines[s]` of `demand`, `roughness`, `diameter` and `start`, and fills line `places[s]` of
    each of `results`. In `inputs`, `details` and `is_solved` it has line s.
    """
    for first in range(0, len(lines), tables.LANES):
        scenario, line = next_lanes(work, lines, first, True), next_lanes(work, lines, first, False)
        read_pipes(work, at, constants, graph.pipes, elements.fit_flows, roughness, diameter, line, first == 0)
        read_table(work, at.outflow, demand, line)
        read_table(work, at.edge_flow, start, line)
        read_table(work, at.clock, inputs, scenario)
        is_finite = prepare(work, at, constants, graph, elements)
        if constants.switching:
            apply_controls(work, at, constants, elements, is_finite)
        write_outcome(is_solved, first, balance(work, at, constants, graph, elements, is_finite))
        fill_inflows(work, at, graph, elements.devices)
        fill_network(work, at, constants, graph, elements)
        place, used = next_lanes(work, places, first, False), write_table(work, outputs, 0, details, scenario)
        for table in results:
            used = write_table(work, outputs, used, table, place)


@routine
def read_pipes(
    work: Array,
    at: Rows,
    constants: Constants,
    pipes: Array,
    fit_flows: Array,
    roughness: Array,
    diameter: Array,
    lines: Lanes,
    is_first: bool,
) -> None:
    """Read the roughness and diameters. If all scenarios share them, their coefficients are worked out only once."""
    if is_first or len(roughness) > 1 or len(diameter) > 1:
        read_table(work, at.roughness, roughness, lines)
        read_table(work, at.diameter, diameter, lines)
        set_pipe_coefficients(work, at, constants, pipes, fit_flows)


@routine
def prepare(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements) -> Lanes:
    """Set up the heads, devices and loads from the tables that were read. Return the lanes with finite demands."""
    lanes.never_inline()
    for index in range(len(graph.kept)):
        put(work, at.head + graph.kept[index], get(work, at.edge_flow + len(graph.edges) + index))
    for index in range(len(graph.fixed_nodes)):
        put(work, at.head + graph.fixed_nodes[index], get(work, at.fixed_head + index))
    for index in range(len(graph.edges) - constants.chains):
        set_device_coefficients(work, at, index, elements.devices[index], elements.segments, constants.slope_unit)
    total = _set_outflows(work, at, constants.junctions, elements.outlets)
    _gather_loads(work, at, graph.pipes, graph.edges, constants.chains)
    return abs(total) < _UNBOUNDED


@routine
def _set_outflows(work: Array, at: Rows, junctions: int, outlets: Array) -> Lanes:
    """Share the demands between fixed loads and outlets. Return their total."""
    total = broadcast(0.0)
    for node in range(junctions):
        total += get(work, at.outflow + node)
        put(work, at.load + node, get(work, at.outflow + node))
    for node in range(junctions, at.outflow - at.head):
        put(work, at.load + node, 0.0)
    for index in range(len(outlets)):
        outlet, rows = outlets[index], at.outlets + OUTLET_ROWS * index
        coefficient, most = broadcast(outlet.coefficient), broadcast(_UNBOUNDED)
        if outlet.is_demand:
            most = at_least(get(work, at.outflow + outlet.node), 0.0)
            coefficient *= most
            add(work, at.outflow + outlet.node, -most)
            add(work, at.load + outlet.node, -most)
        put(work, rows + tables.FLOW, 0.0)
        put(work, rows + tables.COEFFICIENT, coefficient)
        put(work, rows + tables.MAX_FLOW, most)
    for index in range(len(outlets)):
        put(work, at.outlets + OUTLET_ROWS * index + tables.FIXED_DEMAND, get(work, at.outflow + outlets[index].node))
    for index in range((at.additions - at.leaks) // LEAK_ROWS):
        rows = at.outlets + OUTLET_ROWS * (len(outlets) + index)
        put(work, rows + tables.FLOW, 0.0)
        put(work, rows + tables.COEFFICIENT, get(work, at.leaks + LEAK_ROWS * index + tables.LEAK_COEFFICIENT))
        put(work, rows + tables.MAX_FLOW, _UNBOUNDED)
    for row in range(at.additions, at.outlets, 2):
        lanes.scatter_add(work, get(work, row), get(work, row + 1))
    return total


@routine
def _gather_loads(work: Array, at: Rows, pipes: Array, edges: Array, chains: int) -> None:
    """Move the loads of branches to their roots, and those inside a chain to its end."""
    for index in range(edges[chains - 1].last if chains else 0, len(pipes)):
        add(work, at.load + pipes[index].source, get(work, at.load + pipes[index].node))
    for edge in edges[:chains]:
        withdrawn = broadcast(0.0)
        for index in range(edge.first, edge.last - 1):
            put(work, at.withdrawn + index, withdrawn)
            withdrawn += get(work, at.load + pipes[index].node)
        put(work, at.withdrawn + edge.last - 1, withdrawn)
        add(work, at.load + edge.end, withdrawn)


@routine
def fill_inflows(work: Array, at: Rows, graph: Graph, devices: Array) -> None:
    """The net inflow of each tank and reservoir. What seeps through closed links does not count."""
    lanes.never_inline()
    first, count = graph.fixed_nodes[0], len(graph.fixed_nodes)
    for node in graph.fixed_nodes:
        put(work, at.outflow + node, -get(work, at.load + node))
    for index in graph.source_edges:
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
            put(
                work,
                at.outflow + outlets[index].node,
                get(work, at.outlets + OUTLET_ROWS * index + tables.FIXED_DEMAND),
            )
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
            put(work, at.flow + pipes[index].link, pipes[index].sign * (flow - get(work, at.withdrawn + index)))
            if index + 1 < edge.last:
                head -= get(work, at.loss + index)
                put(work, at.head + pipes[index].node, head)
    is_hazen_williams = constants.law == tables.HAZEN_WILLIAMS and not constants.is_quadratic
    for index in range(len(pipes) - 1, (edges[chains - 1].last if chains else 0) - 1, -1):
        pipe, flow = pipes[index], get(work, at.load + pipes[index].node)
        put(work, at.flow + pipe.link, pipe.sign * flow)
        loss = pipe_loss(work, at, constants, is_hazen_williams, index, flow)[0]
        put(work, at.head + pipe.node, get(work, at.head + pipe.source) - loss)
