"""Head loss in pumps, valves and closed links."""

import math
from typing import Any

from leakkit._types import Array
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.lanes import Lanes, at_least, at_most, broadcast, get, inline, put, routine, where
from leakkit.hydraulics.kernel.powers import exp, log
from leakkit.hydraulics.kernel.tables import BIG, DEVICE_ROWS, MINOR, MINOR_SLOPE, SMALL, TARGET, Rows


@inline
def line_at(segments: Array, first: int, last: int, x: Lanes) -> tuple[Lanes, Lanes]:
    """The intercept and slope of a curve at `x`."""
    intercept, slope = broadcast(segments[first].intercept), broadcast(segments[first].slope)
    for index in range(first + 1, last):
        is_past = x > segments[index].start
        intercept = where(is_past, segments[index].intercept, intercept)
        slope = where(is_past, segments[index].slope, slope)
    return intercept, slope


@routine
def set_device_coefficients(work: Array, at: Rows, index: int, device: Any, segments: Array, unit: float) -> None:
    """Fill in the device's rows that follow from its setting and its diameter.

    MINOR is a valve's head loss over q², or the factor of a pump's law at its speed. MINOR_SLOPE is the derivative of a
    valve's MINOR against its setting. TARGET is a pump's shutoff head, or the head, loss or flow that a valve holds.
    """
    lanes.never_inline()
    rows, kind, setting = at.devices + DEVICE_ROWS * index, device.kind, get(work, at.setting + index)
    is_set = abs(setting) < math.inf
    value, minor, minor_slope = where(is_set, setting, 0.0), broadcast(0.0), broadcast(0.0)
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
            minor, minor_slope = where(is_set, value * per_coefficient, minor), per_coefficient
        elif kind == tables.PCV:
            intercept, slope = line_at(segments, device.first, device.last, value)
            share, most = intercept + slope * value, BIG * unit * unit / FOOT
            capacity = at_most(at_least(share, SMALL), 1.0)
            throttled = where(value <= 0.0, most, at_most(minor / (capacity * capacity), most))
            is_throttled = is_set & (value < 100.0)
            minor_slope = where(
                is_throttled & (capacity == share) & (throttled < most), -2.0 * throttled * slope / share, 0.0
            )
            minor = where(is_throttled, throttled, minor)
    put(work, rows + MINOR, minor)
    put(work, rows + TARGET, target)
    put(work, rows + MINOR_SLOPE, minor_slope)


@inline
def device_loss(
    work: Array, at: Rows, index: int, device: Any, segments: Array, unit: float, flow: Lanes
) -> tuple[Lanes, Lanes]:
    """The head loss and its slope; equations 12 and 14 in docs/methods/solver.md.

    They mean nothing for a valve that holds a head.
    """
    rows, kind, status = at.devices + DEVICE_ROWS * index, device.kind, get(work, at.status + index)
    is_closed, closed_loss = status <= tables.CLOSED, BIG * unit * (flow - get(work, device.imposed))
    if not lanes.any_lane(~is_closed):
        return closed_loss, broadcast(BIG * unit)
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
    return where(is_closed, closed_loss, loss), where(is_closed, BIG * unit, slope)


@inline
def _pump_loss(device: Any, segments: Array, factor: Lanes, shutoff: Lanes, flow: Lanes) -> tuple[Lanes, Lanes]:
    """The negative of the pump's lift, and its slope; equation 13 in docs/methods/solver.md."""
    if device.law == tables.POWER_LAW:
        secant = factor * exp((device.exponent - 1.0) * log(abs(flow) + 1e-12))
        return secant * flow - shutoff, device.exponent * secant
    if device.law == tables.CONSTANT_POWER:
        return -factor / flow, factor / (flow * flow)
    intercept, slope = line_at(segments, device.first, device.last, abs(flow) / factor)
    return -factor * (factor * intercept + slope * flow), -factor * slope
