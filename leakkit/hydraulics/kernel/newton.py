"""Newton's method on the flows of edges and the heads of kept nodes, with EPANET's checks of statuses in between."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.device_loss import device_loss
from leakkit.hydraulics.kernel.elimination import factorise, substitute
from leakkit.hydraulics.kernel.friction import pipe_loss
from leakkit.hydraulics.kernel.lanes import (
    Lanes,
    add,
    any_lane,
    at_least,
    at_most,
    broadcast,
    get,
    inline,
    no_lane,
    put,
    routine,
    where,
)
from leakkit.hydraulics.kernel.outlet_flow import linearise_outlet
from leakkit.hydraulics.kernel.statuses import apply_pressure_controls, update_links, update_pressure_valves
from leakkit.hydraulics.kernel.tables import BIG, DEVICE_ROWS, LEAK_ROWS, OUTLET_ROWS, Constants, Elements, Graph, Rows

# benchmarks/batch_accuracy.py compares the results at these tolerances with EPANET's.
_HEAD_TOLERANCE = 1e-6  # m, on each edge
_FLOW_TOLERANCE = 1e-6  # m³/s, which decides where there is next to no head loss
_LEAST_SLOPE = 1e-6  # m per m³/s, of dh/dq at no flow; EPANET's floor, RQTOL, is 1.1e-6 in this unit
_CHECK_FREQUENCY, _MAX_CHECK = 2, 10  # EPANET's defaults: how often and how long links are checked before convergence
# The step after which pressure valves too are checked only on convergence, which ends most cycles; our estimate.
_MAX_VALVE_CHECK = 20


@routine
def balance(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements, is_wanted: Lanes) -> Lanes:
    """Solve equations 1 and 2 in docs/methods/solver.md, and return those of the wanted lanes that converge.

    A lane stops moving when it has converged, however many steps the others still need.
    """
    lanes.never_inline()
    is_iterating, step, unit = is_wanted, 0, constants.slope_unit
    # A lane needs two steps after a status has changed: one balances the nodes, and one removes its rounding errors.
    steps_unchanged = broadcast(0.0)
    while True:
        is_ready = _linearise(work, at, constants, graph, elements) & (steps_unchanged >= 2.0) & is_iterating
        changed = no_lane()
        if constants.switching and any_lane(is_ready):
            changed = update_pressure_valves(work, at, graph.pressure_valves, is_ready)
            changed |= update_links(work, at, elements.devices, elements.switchable, unit, is_ready)
            changed |= apply_pressure_controls(work, at, constants, elements, is_ready & ~changed)
        is_iterating &= changed | ~is_ready
        if any_lane(changed):
            steps_unchanged = where(changed, 0.0, steps_unchanged)
            continue
        if step == constants.max_steps or not any_lane(is_iterating):
            return is_wanted & ~is_iterating
        factorise(work, at, graph)
        substitute(work, at, graph.pivots, graph.neighbours, False)
        _apply_step(work, at, graph, elements, is_iterating)
        step += 1
        if constants.switching and step <= _MAX_VALVE_CHECK:
            changed = update_pressure_valves(work, at, graph.pressure_valves, is_iterating)
            if step <= _MAX_CHECK and step % _CHECK_FREQUENCY == 0:
                changed |= update_links(work, at, elements.devices, elements.switchable, unit, is_iterating)
        steps_unchanged = where(changed, 0.0, steps_unchanged + 1.0)


@inline
def _linearise(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements) -> Lanes:
    """Set up the linear system of equation 22 in docs/methods/solver.md.

    Return the lanes in which every head loss matches the heads at its ends, and every outflow its pressure.
    """
    for node in graph.kept:
        put(work, at.imbalance + node, -get(work, at.load + node))
        put(work, at.ground + node, 0.0)
    for valve in graph.pressure_valves:
        is_active = get(work, at.status + valve.device) == tables.ACTIVE
        target = get(work, at.devices + DEVICE_ROWS * valve.device + tables.TARGET)
        put(work, at.head + valve.node, where(is_active, target, get(work, at.head + valve.node)))
        # As in EPANET, this keeps the heads beyond the valve finite if nothing else fixes them.
        add(work, at.ground + valve.other, where(is_active, 1.0 / (BIG * constants.slope_unit), 0.0))
    is_converged = _linearise_chains(work, at, constants, graph.edges, len(elements.devices))
    is_converged &= _linearise_lumped(work, at, constants, len(graph.edges), elements.devices, elements.segments)
    return is_converged & _linearise_outlets(work, at, elements.outlets, constants.slope_unit)


@routine
def _linearise_chains(work: Array, at: Rows, constants: Constants, edges: Array, devices: int) -> Lanes:
    lanes.never_inline()
    if constants.law == tables.HAZEN_WILLIAMS and not constants.is_quadratic:  # a copy with no call in it is faster
        return _each_chain(work, at, constants, edges, devices, True)
    return _each_chain(work, at, constants, edges, devices, False)


@inline
def _each_chain(
    work: Array, at: Rows, constants: Constants, edges: Array, devices: int, is_hazen_williams: bool
) -> Lanes:
    """Sum the losses of each chain's pipes and take the tangent; equation 19 in docs/methods/solver.md."""
    is_converged, shut = ~no_lane(), BIG * constants.slope_unit
    for index in range(constants.chains):
        edge, flow, loss, slope = edges[index], get(work, at.edge_flow + index), broadcast(0.0), broadcast(0.0)
        for pipe in range(edge.first, edge.last):
            one_loss, one_slope = pipe_loss(
                work, at, constants, is_hazen_williams, pipe, flow - get(work, at.withdrawn + pipe)
            )
            put(work, at.loss + pipe, one_loss)
            loss, slope = loss + one_loss, slope + one_slope
        if edge.device < devices:
            is_shut = get(work, at.status + edge.device) <= tables.CLOSED
            loss, slope = where(is_shut, shut * flow, loss), where(is_shut, shut, slope)
        is_converged &= _tangent(work, at, index, edge.start, edge.end, loss, slope, no_lane())
    return is_converged


@routine
def _linearise_lumped(
    work: Array, at: Rows, constants: Constants, edges: int, devices: Array, segments: Array
) -> Lanes:
    lanes.never_inline()
    is_converged = ~no_lane()
    for index in range(edges - constants.chains):
        device, holds_head = devices[index], no_lane()
        flow = get(work, at.edge_flow + device.edge)
        loss, slope = device_loss(work, at, index, device, segments, constants.slope_unit, flow)
        if device.kind == tables.PRV or device.kind == tables.PSV:
            holds_head = get(work, at.status + index) == tables.ACTIVE
        is_converged &= _tangent(work, at, device.edge, device.start, device.end, loss, slope, holds_head)
    return is_converged


@inline
def _tangent(
    work: Array, at: Rows, edge: int, start: int, end: int, loss: Lanes, slope: Lanes, holds_head: Lanes
) -> Lanes:
    """Store an edge's conductance and residual, and add its flow to the nodes; equation 20 in docs/methods/solver.md.

    Return the lanes in which it has converged, by equation 24 in docs/methods/solver.md. An edge that holds a head has
    no conductance, which is how `factorise` knows it.
    """
    head, slope = get(work, at.head + start), at_least(slope, _LEAST_SLOPE)
    residual, conductance = head - get(work, at.head + end) - loss, where(holds_head, 0.0, 1.0 / slope)
    expected = get(work, at.edge_flow + edge) + conductance * residual
    put(work, at.conductance + edge, conductance)
    put(work, at.residual + edge, residual)
    add(work, at.imbalance + start, -expected)
    add(work, at.imbalance + end, expected)
    rounding = 1e-13 * abs(head) + 1e-14 * slope  # what double precision can lose in a head, and in a flow
    return holds_head | (abs(residual) <= at_most(_FLOW_TOLERANCE * slope, _HEAD_TOLERANCE) + rounding)


@routine
def _linearise_outlets(work: Array, at: Rows, outlets: Array, unit: float) -> Lanes:
    """The network's own outlets, and then the added leaks, whose node differs from lane to lane."""
    is_converged = ~no_lane()
    for index in range(len(outlets)):
        outlet, rows = outlets[index], at.outlets + OUTLET_ROWS * index
        pressure = get(work, at.head + outlet.node) - outlet.elevation
        exponent = outlet.exponent
        is_converged &= linearise_outlet(work, rows, pressure, broadcast(exponent), exponent == 0.5, outlet.least, unit)
        add(work, at.imbalance + outlet.node, -get(work, rows + tables.EXPECTED))
        add(work, at.ground + outlet.node, get(work, rows + tables.CONDUCTANCE))
    for index in range((at.additions - at.leaks) // LEAK_ROWS):
        leak, rows = at.leaks + LEAK_ROWS * index, at.outlets + OUTLET_ROWS * (len(outlets) + index)
        site = get(work, leak + tables.SITE)
        pressure = lanes.gather(work, at.head + site) - get(work, leak + tables.ELEVATION)
        is_converged &= linearise_outlet(work, rows, pressure, get(work, leak + tables.EXPONENT), False, 0.0, unit)
        lanes.scatter_add(work, at.imbalance + site, -get(work, rows + tables.EXPECTED))
        lanes.scatter_add(work, at.ground + site, get(work, rows + tables.CONDUCTANCE))
    return is_converged


@inline
def _apply_step(work: Array, at: Rows, graph: Graph, elements: Elements, is_iterating: Lanes) -> None:
    """Move the heads and flows by the solution in `imbalance`; equation 23 in docs/methods/solver.md."""
    edges, outlets = graph.edges, elements.outlets
    for node in graph.fixed_nodes:
        put(work, at.imbalance + node, 0.0)
    for valve in graph.pressure_valves:  # where the head is held, the unknown is the valve's flow
        is_active, found = get(work, at.conductance + valve.edge) == 0.0, get(work, at.imbalance + valve.node)
        add(work, at.edge_flow + valve.edge, where(is_active & is_iterating, -valve.sign * found, 0.0))
        put(work, at.imbalance + valve.node, where(is_active, 0.0, found))
    for node in graph.kept:
        add(work, at.head + node, where(is_iterating, get(work, at.imbalance + node), 0.0))
    for index in elements.switchable:
        device = elements.devices[index]
        if device.law == tables.CONSTANT_POWER:  # its flow must stay positive, so EPANET halves it instead
            flow, row = get(work, at.edge_flow + device.edge), at.residual + device.edge
            conductance = get(work, at.conductance + device.edge)
            gain = get(work, at.imbalance + device.start) - get(work, at.imbalance + device.end)
            reverses = (get(work, at.status + index) > tables.CLOSED) & (conductance * (get(work, row) + gain) <= -flow)
            put(work, row, where(reverses, -0.5 * flow / conductance - gain, get(work, row)))
    for index in range(len(edges)):
        gain = get(work, at.imbalance + edges[index].start) - get(work, at.imbalance + edges[index].end)
        change = get(work, at.conductance + index) * (get(work, at.residual + index) + gain)
        add(work, at.edge_flow + index, where(is_iterating, change, 0.0))
    for index in range((at.end - at.outlets) // OUTLET_ROWS):
        rows = at.outlets + OUTLET_ROWS * index
        if index < len(outlets):
            rise = get(work, at.imbalance + outlets[index].node)
        else:
            site = get(work, at.leaks + LEAK_ROWS * (index - len(outlets)) + tables.SITE)
            rise = lanes.gather(work, at.imbalance + site)
        conductance = get(work, rows + tables.CONDUCTANCE)
        flow = get(work, rows + tables.EXPECTED) + where(conductance > 0.0, conductance * rise, 0.0)
        put(work, rows + tables.FLOW, where(is_iterating, flow, get(work, rows + tables.FLOW)))
