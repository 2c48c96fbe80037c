"""Head loss in pumps, valves and closed links, and outflows that depend on pressure."""

import math
from typing import Any

from leakkit._types import Array
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.lanes import Lanes, at_least, at_most, every, get, inline, put, routine, sqrt, where
from leakkit.hydraulics.kernel.powers import exp, log
from leakkit.hydraulics.kernel.tables import BIG, DEVICE_ROWS, MINOR, RATE, SMALL, TARGET, Rows

_TINY = 1e-30  # keeps logarithms and quotients finite
_MAX_CONDUCTANCE = 1e6  # m²/s, of an outlet; the inverse of the least slope of a link
_ATOL, _RTOL, _HEAD_ROUNDING = 1e-11, 1e-7, 1e-12  # m³/s, relative and m: when an outflow has converged; our estimates


@inline
def line_at(segments: Array, first: int, last: int, x: Lanes) -> tuple[Lanes, Lanes]:
    """The intercept and slope of a curve at `x`."""
    intercept, slope = every(segments[first].intercept), every(segments[first].slope)
    for index in range(first + 1, last):
        is_past = x > segments[index].start
        intercept = where(is_past, segments[index].intercept, intercept)
        slope = where(is_past, segments[index].slope, slope)
    return intercept, slope


@routine
def size_device(work: Array, at: Rows, index: int, device: Any, segments: Array, unit: float) -> None:
    """Work out what follows from the setting and the diameter.

    MINOR is a valve's head loss over q², and RATE its slope against the setting. For a pump, MINOR is the factor of
    its law. TARGET is a pump's greatest lift, or the head, head loss or flow that a valve holds.
    """
    lanes.never_inline()
    rows, kind, setting = at.devices + DEVICE_ROWS * index, device.kind, get(work, at.setting + index)
    is_set = abs(setting) < math.inf
    value, minor, rate = where(is_set, setting, 0.0), every(0.0), every(0.0)
    target = device.elevation + value
    if kind == tables.PUMP:
        value = where(is_set, setting, 1.0)
        target = device.shutoff * value * value
        minor = value if device.law == tables.CURVE else device.factor * exp((2.0 - device.exponent) * log(value))
    elif kind > tables.PUMP:
        diameter = get(work, at.diameter + device.parent)
        per_coefficient = device.factor / ((diameter * diameter) * (diameter * diameter))
        minor = device.minor * per_coefficient
        if kind == tables.TCV:
            minor, rate = where(is_set, value * per_coefficient, minor), per_coefficient
        elif kind == tables.PCV:
            intercept, slope = line_at(segments, device.first, device.last, value)
            share, most = intercept + slope * value, BIG * unit * unit / FOOT
            capacity = at_most(at_least(share, SMALL), 1.0)
            throttled = where(value <= 0.0, most, at_most(minor / (capacity * capacity), most))
            is_throttled = is_set & (value < 100.0)
            rate = where(is_throttled & (capacity == share) & (throttled < most), -2.0 * throttled * slope / share, 0.0)
            minor = where(is_throttled, throttled, minor)
    put(work, rows + MINOR, minor)
    put(work, rows + TARGET, target)
    put(work, rows + RATE, rate)


@inline
def device_loss(
    work: Array, at: Rows, index: int, device: Any, segments: Array, unit: float, flow: Lanes
) -> tuple[Lanes, Lanes]:
    """The head loss and its slope, unless the device holds a head."""
    rows, kind, status = at.devices + DEVICE_ROWS * index, device.kind, get(work, at.status + index)
    is_shut, shut_loss = status <= tables.CLOSED, BIG * unit * (flow - get(work, device.imposed))
    if not lanes.any_lane(~is_shut):
        return shut_loss, every(BIG * unit)
    minor, target, size = get(work, rows + MINOR), get(work, rows + TARGET), abs(flow)
    if kind == tables.PUMP:
        loss, slope = _pump_loss(device, segments, minor, target, flow)
    elif kind == tables.GPV:
        intercept, slope = line_at(segments, device.first, device.last, size)
        loss = where(flow < 0.0, -intercept, intercept) + slope * flow
    else:
        linear = where(minor == 0.0, SMALL * unit, 0.0)
        loss, slope = (minor * size + linear) * flow, 2.0 * minor * size + linear
        if kind == tables.PBV:
            is_breaking = (target > 0.0) & (minor * size * size <= target)
            loss, slope = where(is_breaking, target, loss), where(is_breaking, 0.0, slope)
        elif kind == tables.FCV:
            is_active = status == tables.ACTIVE
            loss, slope = where(is_active, BIG * unit * (flow - target), loss), where(is_active, BIG * unit, slope)
    return where(is_shut, shut_loss, loss), where(is_shut, BIG * unit, slope)


@inline
def _pump_loss(device: Any, segments: Array, factor: Lanes, shutoff: Lanes, flow: Lanes) -> tuple[Lanes, Lanes]:
    if device.law == tables.POWER_LAW:
        secant = factor * exp((device.exponent - 1.0) * log(abs(flow) + 1e-12))
        return secant * flow - shutoff, device.exponent * secant
    if device.law == tables.CONSTANT_POWER:
        return -factor / flow, factor / (flow * flow)
    intercept, slope = line_at(segments, device.first, device.last, abs(flow) / factor)
    return -factor * (factor * intercept + slope * flow), -factor * slope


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
