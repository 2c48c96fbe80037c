"""Head loss in pumps, valves and closed links, and outflows that depend on pressure."""

from typing import Any

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.lanes import Lanes, at_least, at_most, every, get, put, routine, sqrt, where
from leakkit.hydraulics.kernel.powers import exp, log

_TINY = 1e-30  # keeps logarithms and quotients finite
_MAX_CONDUCTANCE = 1e6  # m²/s, of an outlet; the inverse of the least slope of a link
_ATOL, _RTOL, _HEAD_ROUNDING = 1e-11, 1e-7, 1e-12  # m³/s, relative and m: when an outflow has converged; our estimates


@routine
def device_loss(work: Array, rows: int, device: Any, segments: Array, flow: Lanes) -> tuple[Lanes, Lanes]:
    """The head loss and its slope. `Device.values` says what the offset and the factor are for each kind."""
    lanes.never_inline()
    offset, factor = get(work, rows + tables.OFFSET), get(work, rows + tables.FACTOR)
    size, kind = abs(flow), device.kind
    if kind == tables.VALVE:
        minor = get(work, rows + tables.MINOR) * size
        loss, slope = (minor + factor) * flow, 2.0 * minor + factor
        is_breaking = (offset > 0.0) & (minor * size <= offset)
        return where(is_breaking, offset, loss), where(is_breaking, 0.0, slope)
    if kind == tables.PUMP:
        secant = factor * exp((device.exponent - 1.0) * log(size + 1e-12))
        return offset + secant * flow, device.exponent * secant
    if kind == tables.POWER:
        return -factor / flow, factor / (flow * flow)
    if kind == tables.PUMP_CURVE or kind == tables.LOSS_CURVE:
        intercept, slope = every(segments[device.first].intercept), every(segments[device.first].slope)
        for index in range(device.first + 1, device.last):
            is_past = size > factor * segments[index].start
            intercept = where(is_past, segments[index].intercept, intercept)
            slope = where(is_past, segments[index].slope, slope)
        if kind == tables.LOSS_CURVE:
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
    lanes.never_inline()
    flow, coefficient = get(work, rows + tables.FLOW), get(work, rows + tables.COEFFICIENT)
    most, size = get(work, rows + tables.MOST), abs(pressure) + _TINY
    fresh = where(pressure < 0.0, -coefficient, coefficient) * (sqrt(size) if is_root else exp(exponent * log(size)))
    point = at_most(at_least(where((flow <= least) | (flow == 0.0), fresh, flow), least), most)
    ratio = abs(point) / coefficient + _TINY
    needed = ratio * ratio if is_root else exp(log(ratio) / exponent)
    conductance = at_most(exponent * coefficient * ratio / needed, _MAX_CONDUCTANCE)
    needed = where(point < 0.0, -needed, needed)
    is_limited = (point <= least) | ((point >= most) & (pressure >= needed))
    conductance = where(coefficient > 0.0, where(is_limited, 1e-9 / unit, conductance), 0.0)
    expected = where(coefficient > 0.0, point + conductance * (pressure - needed), 0.0)
    put(work, rows + tables.NEXT, expected)
    put(work, rows + tables.CONDUCTANCE, conductance)
    return abs(expected - flow) <= _ATOL + _RTOL * abs(flow) + _HEAD_ROUNDING * conductance
