"""Newton's method on the flows of edges and the heads of kept nodes."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.elimination import factorise, substitute
from leakkit.hydraulics.kernel.fittings import device_loss, linearise_outlet
from leakkit.hydraulics.kernel.friction import pipe_losses, size_pipes
from leakkit.hydraulics.kernel.lanes import Lanes, add, at_least, at_most, every, get, inline, put, routine, where
from leakkit.hydraulics.kernel.tables import DEVICE_ROWS, LEAK_ROWS, OUTLET_ROWS, Constants, Elements, Graph, Rows
from leakkit.hydraulics.kernel.transfer import read_table, write_table

# benchmarks/batch_accuracy.py compares the results at these tolerances with EPANET's.
_HEAD_TOLERANCE = 1e-6  # m, on each edge
_FLOW_TOLERANCE = 1e-6  # m³/s, which decides where there is next to no head loss
_LEAST_SLOPE = 1e-6  # m per m³/s, of dh/dq at no flow; EPANET's floor, RQTOL, is 1.1e-6 in this unit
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
    outcome: Array,
) -> None:
    """Scenario s reads line `lines[s]` of the four shared tables, and fills line `places[s]` of each of `results`.

    In `given`, `details` and `outcome` it has line s.
    """
    for first in range(0, len(lines), tables.LANES):
        own, line = _next_lanes(work, lines, first, True), _next_lanes(work, lines, first, False)
        if first == 0 or len(roughness) > 1 or len(diameter) > 1:
            read_table(work, at.roughness, roughness, line)
            read_table(work, at.diameter, diameter, line)
            size_pipes(work, at, constants, graph.pipes, elements.spans)
        read_table(work, at.outflow, demand, line)
        read_table(work, at.edge_flow, start, line)
        read_table(work, at.given, given, own)
        _set_heads(work, at, constants.junctions, len(graph.edges), graph.kept, graph.pins)
        total = _set_outflows(work, at, constants.junctions, elements.outlets)
        _gather_loads(work, at, graph.pipes, graph.edges, len(elements.devices))
        is_balanced = _balance(work, at, constants, graph, elements) & (abs(total) < _UNBOUNDED)
        _fill_pipes(work, at, constants, graph.pipes, graph.edges, len(elements.devices))
        _fill_outflows(work, at, constants.junctions, graph.edges, graph.pins, elements.devices, elements.outlets)
        code = where(_statuses_hold(work, elements.conditions), tables.SOLVED, tables.SWITCHED)
        code = where(is_balanced, code, tables.UNBALANCED)
        for lane in range(min(tables.LANES, len(lines) - first)):
            outcome[first + lane] = lanes.lane_of(code, lane)
        place, used = _next_lanes(work, places, first, False), write_table(work, picks, 0, details, own)
        for table in results:
            used = write_table(work, picks, used, table, place)


@routine
def _next_lanes(work: Array, values: Array, first: int, positions: bool) -> Lanes:
    """The next values, or their positions. Lanes past the end repeat the last."""
    for lane in range(tables.LANES):
        position = min(first + lane, len(values) - 1)
        work[tables.SPARE, lane] = position if positions else values[position]
    return get(work, tables.SPARE)


@routine
def _set_heads(work: Array, at: Rows, junctions: int, edges: int, kept: Array, pins: Array) -> None:
    for index in range(len(kept)):
        put(work, at.head + kept[index], get(work, at.edge_flow + edges + index))
    for index in range(at.devices - at.given):
        put(work, at.head + junctions + index, get(work, at.given + index))
    for pin in pins:
        put(work, at.head + pin.node, get(work, at.devices + DEVICE_ROWS * pin.device + tables.TARGET))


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
    for index in range((at.additions - at.leaks) // LEAK_ROWS):
        rows = at.outlets + OUTLET_ROWS * (len(outlets) + index)
        put(work, rows + tables.FLOW, 0.0)
        put(work, rows + tables.COEFFICIENT, get(work, at.leaks + LEAK_ROWS * index + tables.SIZE))
        put(work, rows + tables.MOST, _UNBOUNDED)
    for row in range(at.additions, at.outlets, 2):
        lanes.add_each(work, get(work, row), get(work, row + 1))
    return total


@routine
def _gather_loads(work: Array, at: Rows, pipes: Array, edges: Array, devices: int) -> None:
    """Move the loads of branches to their roots, and those inside a chain to its end."""
    chains = len(edges) - devices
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
def _balance(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements) -> Lanes:
    """Return the lanes that converge. Each stops moving when it does, whatever the others still need."""
    is_done = every(0.0) > 0.0
    for step in range(constants.steps + 1):
        for node in graph.kept:
            put(work, at.surplus + node, -get(work, at.load + node))
            put(work, at.ground + node, 0.0)
        fits = _linearise_edges(work, at, constants, graph.pipes, graph.edges, elements.devices, elements.segments)
        fits &= _linearise_outlets(work, at, elements.outlets, constants.slope_unit)
        if step >= 2:  # the first step balances the nodes, and the second what rounding left of that
            is_done = is_done | fits
        if step == constants.steps or not lanes.any_lane(~is_done):
            break
        for pin in graph.pins:
            add(work, at.surplus + pin.other, get(work, at.surplus + pin.node))
        factorise(work, at, graph.edges, graph.pivots, graph.neighbours, graph.targets)
        substitute(work, at, graph.pivots, graph.neighbours, False)
        _apply_step(work, at, graph.edges, graph.kept, graph.known, elements.outlets, is_done)
    return is_done


@routine
def _linearise_edges(
    work: Array, at: Rows, constants: Constants, pipes: Array, edges: Array, devices: Array, segments: Array
) -> Lanes:
    """Return the lanes in which every head loss matches the heads at its ends."""
    fits, chains = every(0.0) == 0.0, len(edges) - len(devices)
    chained = edges[chains - 1].last if chains else 0
    for pipe in range(chained):
        put(work, at.loss + pipe, get(work, at.edge_flow + pipes[pipe].edge) - get(work, at.drawn + pipe))
    pipe_losses(work, at, constants, 0, chained)
    for index in range(chains):
        loss, slope = every(0.0), every(0.0)
        for pipe in range(edges[index].first, edges[index].last):
            loss, slope = loss + get(work, at.loss + pipe), slope + get(work, at.slope + pipe)
        fits &= _tangent(work, at, index, edges[index].start, edges[index].end, loss, slope)
    for index in range(chains, len(edges)):
        device, rows = devices[index - chains], at.devices + DEVICE_ROWS * (index - chains)
        if device.kind == tables.PINNING:
            put(work, at.edge_flow + index, 0.0)
            put(work, at.conductance + index, 0.0)
            put(work, at.misfit + index, 0.0)
        else:
            loss, slope = device_loss(work, rows, device, segments, get(work, at.edge_flow + index))
            fits &= _tangent(work, at, index, edges[index].start, edges[index].end, loss, slope)
    return fits


@inline
def _tangent(work: Array, at: Rows, edge: int, start: int, end: int, loss: Lanes, slope: Lanes) -> Lanes:
    head, slope = get(work, at.head + start), at_least(slope, _LEAST_SLOPE)
    misfit, conductance = head - get(work, at.head + end) - loss, 1.0 / slope
    expected = get(work, at.edge_flow + edge) + conductance * misfit
    put(work, at.conductance + edge, conductance)
    put(work, at.misfit + edge, misfit)
    add(work, at.surplus + start, -expected)
    add(work, at.surplus + end, expected)
    rounding = 1e-13 * abs(head) + 1e-14 * slope  # what double precision can lose in a head, and in a flow
    return abs(misfit) <= at_most(_FLOW_TOLERANCE * slope, _HEAD_TOLERANCE) + rounding


@routine
def _linearise_outlets(work: Array, at: Rows, outlets: Array, unit: float) -> Lanes:
    fits = every(0.0) == 0.0
    for index in range(len(outlets)):
        outlet, rows = outlets[index], at.outlets + OUTLET_ROWS * index
        pressure = get(work, at.head + outlet.node) - outlet.elevation
        exponent = outlet.exponent
        fits &= linearise_outlet(work, rows, pressure, every(exponent), exponent == 0.5, outlet.least, unit)
        add(work, at.surplus + outlet.node, -get(work, rows + tables.NEXT))
        add(work, at.ground + outlet.node, get(work, rows + tables.CONDUCTANCE))
    for index in range((at.additions - at.leaks) // LEAK_ROWS):
        leak, rows = at.leaks + LEAK_ROWS * index, at.outlets + OUTLET_ROWS * (len(outlets) + index)
        site = get(work, leak + tables.SITE)
        pressure = lanes.get_each(work, at.head + site) - get(work, leak + tables.ELEVATION)
        fits &= linearise_outlet(work, rows, pressure, get(work, leak + tables.EXPONENT), False, 0.0, unit)
        lanes.add_each(work, at.surplus + site, -get(work, rows + tables.NEXT))
        lanes.add_each(work, at.ground + site, get(work, rows + tables.CONDUCTANCE))
    return fits


@routine
def _apply_step(work: Array, at: Rows, edges: Array, kept: Array, known: Array, outlets: Array, is_done: Lanes) -> None:
    for node in known:
        put(work, at.surplus + node, 0.0)
    for node in kept:
        add(work, at.head + node, where(is_done, 0.0, get(work, at.surplus + node)))
    for index in range(len(edges)):
        gain = get(work, at.surplus + edges[index].start) - get(work, at.surplus + edges[index].end)
        change = get(work, at.conductance + index) * (get(work, at.misfit + index) + gain)
        add(work, at.edge_flow + index, where(is_done, 0.0, change))
    for index in range((at.end - at.outlets) // OUTLET_ROWS):
        rows = at.outlets + OUTLET_ROWS * index
        if index < len(outlets):
            rise = get(work, at.surplus + outlets[index].node)
        else:
            rise = lanes.get_each(
                work, at.surplus + get(work, at.leaks + LEAK_ROWS * (index - len(outlets)) + tables.SITE)
            )
        conductance = get(work, rows + tables.CONDUCTANCE)
        flow = get(work, rows + tables.NEXT) + where(conductance > 0.0, conductance * rise, 0.0)
        put(work, rows + tables.FLOW, where(is_done, get(work, rows + tables.FLOW), flow))


@routine
def _fill_pipes(work: Array, at: Rows, constants: Constants, pipes: Array, edges: Array, devices: int) -> None:
    """The flow of every pipe, and the heads inside chains and along branches."""
    chains = len(edges) - devices
    for chain in range(chains):
        edge = edges[chain]
        flow, head = get(work, at.edge_flow + chain), get(work, at.head + edge.start)
        for index in range(edge.first, edge.last):
            put(work, at.flow + pipes[index].link, pipes[index].sign * (flow - get(work, at.drawn + index)))
            if index + 1 < edge.last:
                head -= get(work, at.loss + index)
                put(work, at.head + pipes[index].node, head)
    first = edges[chains - 1].last if chains else 0
    for index in range(first, len(pipes)):
        put(work, at.loss + index, get(work, at.load + pipes[index].node))
        put(work, at.flow + pipes[index].link, pipes[index].sign * get(work, at.loss + index))
    pipe_losses(work, at, constants, first, len(pipes))
    for index in range(len(pipes) - 1, first - 1, -1):
        put(work, at.head + pipes[index].node, get(work, at.head + pipes[index].source) - get(work, at.loss + index))


@routine
def _fill_outflows(
    work: Array, at: Rows, junctions: int, edges: Array, pins: Array, devices: Array, outlets: Array
) -> None:
    """The flow of every device, and what leaves at each node. `load` becomes what the node still lacks."""
    chains = len(edges) - len(devices)
    for index in range((at.end - at.outlets) // OUTLET_ROWS):
        flow = get(work, at.outlets + OUTLET_ROWS * index + tables.FLOW)
        if index >= len(outlets):
            leak = at.leaks + LEAK_ROWS * (index - len(outlets))
            lanes.add_each(work, at.load + get(work, leak + tables.SITE), flow)
        else:
            add(work, at.load + outlets[index].node, flow)
            if not outlets[index].is_leak:
                add(work, at.outflow + outlets[index].node, flow)
    for index in range(len(edges)):
        _carry(work, at, edges[index].start, edges[index].end, get(work, at.edge_flow + index))
    for pin in pins:
        edge, flow = edges[chains + pin.device], pin.sign * get(work, at.load + pin.node)
        put(work, at.edge_flow + chains + pin.device, flow)
        _carry(work, at, edge.start, edge.end, flow)
    for index in range(len(devices)):
        edge, flow = edges[chains + index], get(work, at.edge_flow + chains + index)
        shown = (
            get(work, at.devices + DEVICE_ROWS * index + tables.IMPOSED) if devices[index].kind == tables.SHUT else flow
        )
        put(work, at.flow + devices[index].link, shown)
        _carry(work, at, edge.start, edge.end, shown - flow)
    for node in range(junctions, junctions + at.devices - at.given):
        put(work, at.outflow + node, -get(work, at.load + node))


@inline
def _carry(work: Array, at: Rows, start: int, end: int, flow: Lanes) -> None:
    add(work, at.load + start, flow)
    add(work, at.load + end, -flow)


@routine
def _statuses_hold(work: Array, conditions: Array) -> Lanes:
    hold = every(0.0) == 0.0
    for pair in range(len(conditions) // 2):
        hold &= _holds(work, conditions, 2 * pair) | _holds(work, conditions, 2 * pair + 1)
    return hold


@inline
def _holds(work: Array, conditions: Array, index: int) -> Lanes:
    one = conditions[index]
    loss = get(work, one.minor) * get(work, one.flow) * get(work, one.flow)
    return get(work, one.high) - get(work, one.low) - loss + one.margin >= 0.0
