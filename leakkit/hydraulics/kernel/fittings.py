"""Head loss in pumps, valves and closed links, and outflows that depend on pressure."""

from typing import Any

from leakkit._types import Array
from leakkit.hydraulics.kernel.lanes import (
    Lanes,
    at_least,
    at_most,
    every,
    get,
    never_inline,
    put,
    routine,
    sqrt,
    where,
)
from leakkit.hydraulics.kernel.powers import exp, log
from leakkit.hydraulics.kernel.tables import (
    COEFFICIENT,
    CONDUCTANCE,
    FACTOR,
    FLOW,
    LOSS_CURVE,
    MINOR,
    MOST,
    NEXT,
    OFFSET,
    POWER,
    PUMP,
    PUMP_CURVE,
    VALVE,
)


@routine
def device_loss(work: Array, rows: int, device: Any, segments: Array, flow: Lanes) -> tuple[Lanes, Lanes]:
    """The head loss and its slope. `Device.values` says what the offset and the factor are for each kind."""
    never_inline()
    offset, factor, size, kind = get(work, rows + OFFSET), get(work, rows + FACTOR), abs(flow), device.kind
    if kind == VALVE:
        minor = get(work, rows + MINOR) * size
        loss, slope = (minor + factor) * flow, 2.0 * minor + factor
        is_breaking = (offset > 0.0) & (minor * size <= offset)
        return where(is_breaking, offset, loss), where(is_breaking, 0.0, slope)
    if kind == PUMP:
        secant = factor * exp((device.exponent - 1.0) * log(size + 1e-12))
        return offset + secant * flow, device.exponent * secant
    if kind == POWER:
        return -factor / flow, factor / (flow * flow)
    if kind == PUMP_CURVE or kind == LOSS_CURVE:  # noqa: SIM109
        intercept, slope = every(segments[device.first].intercept), every(segments[device.first].slope)
        for index in range(device.first + 1, device.last):
            is_past = size > factor * segments[index].start
            intercept = where(is_past, segments[index].intercept, intercept)
            slope = where(is_past, segments[index].slope, slope)
        if kind == LOSS_CURVE:
            return where(flow < 0.0, -intercept, intercept) + slope * flow, slope
        return -factor * (factor * intercept + slope * flow), -factor * slope
    return offset + factor * flow, factor


@routine
def linearise_outlet(
    work: Array, rows: int, pressure: Lanes, exponent: Lanes, is_root: bool, least: float, unit: float
) -> Lanes:
    """Store the outflow to expect at this pressure, and its slope. Return the lanes whose outflow is that already.

    As in EPANET the tangent is taken at the present flow, which is steadier near zero pressure, and an outflow
    passes its limits by 10⁻⁹ ft³/s for each foot of pressure.
    """
    never_inline()
    flow, coefficient, most = get(work, rows + FLOW), get(work, rows + COEFFICIENT), get(work, rows + MOST)
    size = abs(pressure) + 1e-30
    fresh = where(pressure < 0.0, -coefficient, coefficient) * (sqrt(size) if is_root else exp(exponent * log(size)))
    point = at_most(at_least(where((flow <= least) | (flow == 0.0), fresh, flow), least), most)
    ratio = abs(point) / coefficient + 1e-30
    needed = ratio * ratio if is_root else exp(log(ratio) / exponent)
    conductance = at_most(exponent * coefficient * ratio / needed, 1e6)
    needed = where(point < 0.0, -needed, needed)
    is_limited = (point <= least) | ((point >= most) & (pressure >= needed))
    conductance = where(coefficient > 0.0, where(is_limited, 1e-9 / unit, conductance), 0.0)
    expected = where(coefficient > 0.0, point + conductance * (pressure - needed), 0.0)
    put(work, rows + NEXT, expected)
    put(work, rows + CONDUCTANCE, conductance)
    return abs(expected - flow) <= 1e-11 + 1e-7 * abs(flow) + 1e-12 * conductance
