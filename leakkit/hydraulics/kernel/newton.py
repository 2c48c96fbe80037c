"""Newton's method on the flows of edges and the heads of kept nodes, with EPANET's checks of statuses in between."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.elimination import factorise, substitute
from leakkit.hydraulics.kernel.fittings import device_loss, linearise_outlet
from leakkit.hydraulics.kernel.friction import pipe_loss
from leakkit.hydraulics.kernel.lanes import (
    Lanes,
    add,
    any_lane,
    at_least,
    at_most,
    every,
    get,
    inline,
    no_lane,
    put,
    routine,
    where,
)
from leakkit.hydraulics.kernel.statuses import check_links, check_pressures, check_valves
from leakkit.hydraulics.kernel.tables import BIG, DEVICE_ROWS, LEAK_ROWS, OUTLET_ROWS, Constants, Elements, Graph, Rows

# benchmarks/batch_accuracy.py compares the results at these tolerances with EPANET's.
_HEAD_TOLERANCE = 1e-6  # m, on each edge
_FLOW_TOLERANCE = 1e-6  # m³/s, which decides where there is next to no head loss
_LEAST_SLOPE = 1e-6  # m per m³/s, of dh/dq at no flow; EPANET's floor, RQTOL, is 1.1e-6 in this unit
_CHECK_FREQUENCY, _MAX_CHECK = 2, 10  # EPANET's defaults: how often and how long links are checked before convergence
_PATIENCE = 20  # steps after which valves too are only checked on convergence, which ends most cycles; our estimate


@routine
def balance(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements, is_wanted: Lanes) -> Lanes:
    """Return the wanted lanes that converge. Each stops moving when it does, whatever the others still need."""
    lanes.never_inline()
    is_going, step, unit = is_wanted, 0, constants.slope_unit
    age = every(0.0)  # steps since a status changed; the first balances the nodes, the second what rounding left
    while True:
        is_ready = _linearise(work, at, constants, graph, elements) & (age >= 2.0) & is_going
        changed = no_lane()
        if constants.switching and any_lane(is_ready):
            changed = check_valves(work, at, graph.pins, is_ready)
            changed |= check_links(work, at, elements.devices, elements.switches, unit, is_ready)
            changed |= check_pressures(work, at, constants, elements, is_ready & ~changed)
        is_going &= changed | ~is_ready
        if any_lane(changed):
            age = where(changed, 0.0, age)
            continue
        if step == constants.steps or not any_lane(is_going):
            return is_wanted & ~is_going
        factorise(work, at, graph)
        substitute(work, at, graph.pivots, graph.neighbours, False)
        _apply_step(work, at, graph, elements, is_going)
        step += 1
        if constants.switching and step <= _PATIENCE:
            changed = check_valves(work, at, graph.pins, is_going)
            if step <= _MAX_CHECK and step % _CHECK_FREQUENCY == 0:
                changed |= check_links(work, at, elements.devices, elements.switches, unit, is_going)
        age = where(changed, 0.0, age + 1.0)


@inline
def _linearise(work: Array, at: Rows, constants: Constants, graph: Graph, elements: Elements) -> Lanes:
    """Return the lanes in which every head loss matches the heads at its ends, and every outflow its pressure."""
    for node in graph.kept:
        put(work, at.surplus + node, -get(work, at.load + node))
        put(work, at.ground + node, 0.0)
    for pin in graph.pins:
        is_active = get(work, at.status + pin.device) == tables.ACTIVE
        target = get(work, at.devices + DEVICE_ROWS * pin.device + tables.TARGET)
        put(work, at.head + pin.node, where(is_active, target, get(work, at.head + pin.node)))
        # As in EPANET, this keeps the heads beyond the valve finite if nothing else fixes them.
        add(work, at.ground + pin.other, where(is_active, 1.0 / (BIG * constants.slope_unit), 0.0))
    fits = _linearise_chains(work, at, constants, graph.edges, len(elements.devices))
    fits &= _linearise_fittings(work, at, constants, len(graph.edges), elements.devices, elements.segments)
    return fits & _linearise_outlets(work, at, elements.outlets, constants.slope_unit)


@routine
def _linearise_chains(work: Array, at: Rows, constants: Constants, edges: Array, devices: int) -> Lanes:
    lanes.never_inline()
    if constants.law == tables.HAZEN_WILLIAMS and not constants.fitted:  # a copy with no call in it is faster
        return _each_chain(work, at, constants, edges, devices, True)
    return _each_chain(work, at, constants, edges, devices, False)


@inline
def _each_chain(work: Array, at: Rows, constants: Constants, edges: Array, devices: int, is_hazen: bool) -> Lanes:
    fits, shut = ~no_lane(), BIG * constants.slope_unit
    for index in range(constants.chains):
        edge, flow, loss, slope = edges[index], get(work, at.edge_flow + index), every(0.0), every(0.0)
        for pipe in range(edge.first, edge.last):
            own, own_slope = pipe_loss(work, at, constants, is_hazen, pipe, flow - get(work, at.drawn + pipe))
            put(work, at.loss + pipe, own)
            loss, slope = loss + own, slope + own_slope
        if edge.device < devices:
            is_shut = get(work, at.status + edge.device) <= tables.CLOSED
            loss, slope = where(is_shut, shut * flow, loss), where(is_shut, shut, slope)
        fits &= _tangent(work, at, index, edge.start, edge.end, loss, slope, no_lane())
    return fits


@routine
def _linearise_fittings(
    work: Array, at: Rows, constants: Constants, edges: int, devices: Array, segments: Array
) -> Lanes:
    lanes.never_inline()
    fits = ~no_lane()
    for index in range(edges - constants.chains):
        device, holds_head = devices[index], no_lane()
        flow = get(work, at.edge_flow + device.edge)
        loss, slope = device_loss(work, at, index, device, segments, constants.slope_unit, flow)
        if device.kind == tables.PRV or device.kind == tables.PSV:
            holds_head = get(work, at.status + index) == tables.ACTIVE
        fits &= _tangent(work, at, device.edge, device.start, device.end, loss, slope, holds_head)
    return fits


@inline
def _tangent(
    work: Array, at: Rows, edge: int, start: int, end: int, loss: Lanes, slope: Lanes, holds_head: Lanes
) -> Lanes:
    """An edge that holds a head has no conductance, which is how `factorise` knows it."""
    head, slope = get(work, at.head + start), at_least(slope, _LEAST_SLOPE)
    misfit, conductance = head - get(work, at.head + end) - loss, where(holds_head, 0.0, 1.0 / slope)
    expected = get(work, at.edge_flow + edge) + conductance * misfit
    put(work, at.conductance + edge, conductance)
    put(work, at.misfit + edge, misfit)
    add(work, at.surplus + start, -expected)
    add(work, at.surplus + end, expected)
    rounding = 1e-13 * abs(head) + 1e-14 * slope  # what double precision can lose in a head, and in a flow
    return holds_head | (abs(misfit) <= at_most(_FLOW_TOLERANCE * slope, _HEAD_TOLERANCE) + rounding)


@routine
def _linearise_outlets(work: Array, at: Rows, outlets: Array, unit: float) -> Lanes:
    fits = ~no_lane()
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


@inline
def _apply_step(work: Array, at: Rows, graph: Graph, elements: Elements, is_going: Lanes) -> None:
    edges, outlets = graph.edges, elements.outlets
    for node in graph.known:
        put(work, at.surplus + node, 0.0)
    for pin in graph.pins:  # where the head is held, the unknown is the valve's flow
        is_active, found = get(work, at.conductance + pin.edge) == 0.0, get(work, at.surplus + pin.node)
        add(work, at.edge_flow + pin.edge, where(is_active & is_going, -pin.sign * found, 0.0))
        put(work, at.surplus + pin.node, where(is_active, 0.0, found))
    for node in graph.kept:
        add(work, at.head + node, where(is_going, get(work, at.surplus + node), 0.0))
    for index in elements.switches:
        device = elements.devices[index]
        if device.law == tables.CONSTANT_POWER:  # its flow must stay positive, so EPANET halves it instead
            flow, row = get(work, at.edge_flow + device.edge), at.misfit + device.edge
            conductance = get(work, at.conductance + device.edge)
            gain = get(work, at.surplus + device.start) - get(work, at.surplus + device.end)
            reverses = (get(work, at.status + index) > tables.CLOSED) & (conductance * (get(work, row) + gain) <= -flow)
            put(work, row, where(reverses, -0.5 * flow / conductance - gain, get(work, row)))
    for index in range(len(edges)):
        gain = get(work, at.surplus + edges[index].start) - get(work, at.surplus + edges[index].end)
        change = get(work, at.conductance + index) * (get(work, at.misfit + index) + gain)
        add(work, at.edge_flow + index, where(is_going, change, 0.0))
    for index in range((at.end - at.outlets) // OUTLET_ROWS):
        rows = at.outlets + OUTLET_ROWS * index
        if index < len(outlets):
            rise = get(work, at.surplus + outlets[index].node)
        else:
            site = get(work, at.leaks + LEAK_ROWS * (index - len(outlets)) + tables.SITE)
            rise = lanes.get_each(work, at.surplus + site)
        conductance = get(work, rows + tables.CONDUCTANCE)
        flow = get(work, rows + tables.NEXT) + where(conductance > 0.0, conductance * rise, 0.0)
        put(work, rows + tables.FLOW, where(is_going, flow, get(work, rows + tables.FLOW)))
