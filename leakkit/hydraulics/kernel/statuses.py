"""EPANET's rules for the statuses of links (hydstatus.c), and its simple controls (hydraul.c, hydsolver.c).

Each routine changes only the lanes in the mask `is_due`, and most return the lanes in which they changed something.
docs/methods/solver.md lists the rules.
"""

import math
from typing import Any

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.device_loss import set_device_coefficients
from leakkit.hydraulics.kernel.lanes import Lanes, any_lane, broadcast, get, inline, no_lane, put, routine, where
from leakkit.hydraulics.kernel.tables import (
    ACTIVE,
    CLOSED,
    DEVICE_ROWS,
    MINOR,
    NO_FLOW,
    NO_HEAD,
    OPEN,
    ORDERED,
    TANK_CLOSED,
    TARGET,
    Constants,
    Elements,
    Rows,
)

_HTOL, _QTOL = 0.0005 * FOOT, 0.0001 * tables.CFS  # m and m³/s; EPANET's tolerances
# EPANET takes a pump of constant power for a closed link once its curve is as steep as that link's. A pump that works
# against closed links would settle just short of that slope, at a lift of kilometres, so here it stalls at this share
# of the slope; our estimate.
_STALL_SLOPE_SHARE = 0.1
_ROUNDING = 1e-9  # of a tank's head (m) or volume (m³)


@routine
def update_pressure_valves(work: Array, at: Rows, pressure_valves: Array, is_due: Lanes) -> Lanes:
    """Set the status of each pressure-reducing and pressure-sustaining valve that has a setting."""
    lanes.never_inline()
    changed = no_lane()
    for valve in pressure_valves:
        rows, status = at.devices + DEVICE_ROWS * valve.device, get(work, at.status + valve.device)
        flow, target = get(work, at.edge_flow + valve.edge), get(work, rows + TARGET)
        held, other = get(work, at.head + valve.node), get(work, at.head + valve.other)
        # A sustaining valve is a reducing valve with the heads upside down.
        held_excess, other_excess = valve.sign * (held - target), valve.sign * (other - target)
        is_forward = other_excess > held_excess + _HTOL
        opens = (other_excess < -_HTOL) & is_forward
        acts = (held_excess < -_HTOL) & ((other_excess >= _HTOL) if valve.sign > 0 else is_forward & ~opens)
        new = where((status == OPEN) & (held_excess >= _HTOL), ACTIVE, status)
        new = where((status == ACTIVE) & (other_excess - get(work, rows + MINOR) * flow * flow < -_HTOL), OPEN, new)
        new = where(flow < -_QTOL, CLOSED, new)
        new = where(status == CLOSED, where(acts, ACTIVE, where(opens, OPEN, CLOSED)), new)
        moves = is_due & (abs(get(work, at.setting + valve.device)) < math.inf) & ~(new == status)
        put(work, at.status + valve.device, where(moves, new, status))
        changed |= moves
    return changed


@routine
def update_links(work: Array, at: Rows, devices: Array, switchable: Array, unit: float, is_due: Lanes) -> Lanes:
    """Set the statuses of check valves, pumps, flow control valves, and links at full or empty tanks."""
    lanes.never_inline()
    changed = no_lane()
    for index in switchable:
        device, rows, status = devices[index], at.devices + DEVICE_ROWS * index, get(work, at.status + index)
        start, end = get(work, at.head + device.start), get(work, at.head + device.end)
        flow, target = device.sign * get(work, at.edge_flow + device.edge), get(work, rows + TARGET)
        drop, is_back, new = start - end, flow < -_QTOL, where(status < CLOSED, OPEN, status)
        if device.kind == tables.CV:
            new = where(is_back | (drop < -_HTOL), CLOSED, where(drop > _HTOL, OPEN, new))
        elif device.kind == tables.PUMP:
            if device.law == tables.CONSTANT_POWER:
                steepest = where(status > CLOSED, _STALL_SLOPE_SHARE, 1.0) * tables.BIG * unit
                stalls = get(work, rows + MINOR) > steepest * flow * abs(flow)
                new = where((new > CLOSED) & stalls, TANK_CLOSED, new)
            else:
                new = where((new > CLOSED) & (-drop > target + _HTOL), NO_HEAD, new)
            flow = broadcast(1.0)  # or what seeps back through it would open it again at a full tank
        elif device.kind == tables.FCV:
            starved = (status == ACTIVE) & (drop < get(work, rows + MINOR) * flow * flow)
            new = where((status == NO_FLOW) & (flow >= target), ACTIVE, status)
            new = where(is_back | (drop < -_HTOL) | starved, NO_FLOW, new)
            new = where(abs(get(work, at.setting + index)) < math.inf, new, status)
        is_blocked = (flow > 0.0) & ((end >= device.end_full) | (start <= device.start_empty))
        is_blocked |= (flow < 0.0) & ((start >= device.start_full) | (end <= device.end_empty))
        new = where(is_blocked & (new > CLOSED), TANK_CLOSED, new)
        moves = is_due & ~(new == status)
        if any_lane(moves):
            _switch(work, at, index, device, new, moves)
            changed |= moves
    return changed


@routine
def apply_pressure_controls(work: Array, at: Rows, constants: Constants, elements: Elements, is_due: Lanes) -> Lanes:
    """Carry out the controls on the pressure at junctions."""
    changed = no_lane()
    for control in elements.pressure_controls:
        past = (get(work, control.row) - control.trigger) * (1.0 if control.kind == tables.ABOVE else -1.0)
        wanted = where(is_due & (past >= -_HTOL), control.setting, math.nan)
        changed |= apply_setting(
            work, at, control.device, elements.devices, elements.segments, constants.slope_unit, wanted
        )
    return changed


@routine
def apply_controls(work: Array, at: Rows, constants: Constants, elements: Elements, is_due: Lanes) -> None:
    """Carry out the caller's orders, and then the controls on time and levels. The last one on a link counts."""
    lanes.never_inline()
    for index in elements.switchable:
        order = elements.devices[index].order
        put(work, at.devices + DEVICE_ROWS * index + ORDERED, get(work, order) if order else broadcast(math.nan))
    for control in elements.controls:
        if control.kind >= tables.TIMER:
            fires = seconds_until(control, get(work, at.clock + tables.NOW), constants.start_clock) == 0.0
        else:
            past = (get(work, control.row) - control.trigger) * (1.0 if control.kind == tables.ABOVE else -1.0)
            fires = past >= -abs(get(work, control.slack)) - _ROUNDING
        row = at.devices + DEVICE_ROWS * control.device + ORDERED
        put(work, row, where(fires, control.setting, get(work, row)))
    for index in elements.switchable:
        wanted = where(is_due, get(work, at.devices + DEVICE_ROWS * index + ORDERED), math.nan)
        apply_setting(work, at, index, elements.devices, elements.segments, constants.slope_unit, wanted)


@inline
def seconds_until(control: Any, now: Lanes, start_clock: int) -> Lanes:
    """The seconds until a control on time acts."""
    return control.trigger - now if control.kind == tables.TIMER else modulo(control.trigger - now - start_clock, DAY)


@inline
def modulo(seconds: Lanes, period: float) -> Lanes:
    return seconds - period * lanes.floor(seconds / period)


@inline
def apply_setting(
    work: Array, at: Rows, index: int, devices: Array, segments: Array, unit: float, wanted: Lanes
) -> Lanes:
    """Give a device the setting `wanted`, where that is not NaN. Return the lanes in which it had another."""
    setting = get(work, at.setting + index)
    differs = (wanted < setting) | (wanted > setting)
    if any_lane(differs):
        set_device(work, at, index, devices[index], segments, unit, wanted, differs)
    return differs


@routine
def set_device(
    work: Array, at: Rows, index: int, device: Any, segments: Array, unit: float, wanted: Lanes, is_due: Lanes
) -> None:
    """Write a setting and the status that follows. A valve that only moves to another setting keeps its status."""
    lanes.never_inline()
    setting, status = get(work, at.setting + index), get(work, at.status + index)
    working = broadcast(OPEN) if device.kind == tables.PUMP else where(abs(setting) < math.inf, status, ACTIVE)
    new = where(wanted == -math.inf, CLOSED, where(wanted == math.inf, OPEN, working))
    put(work, at.setting + index, where(is_due, wanted, setting))
    set_device_coefficients(work, at, index, device, segments, unit)
    _switch(work, at, index, device, new, is_due)


@inline
def _switch(work: Array, at: Rows, index: int, device: Any, new: Lanes, moves: Lanes) -> None:
    """Give a device the status `new` in the lanes `moves`."""
    status, row = get(work, at.status + index), at.edge_flow + device.edge
    if device.kind == tables.PUMP:
        # At no flow a pump's curve is level, which would send Newton's first step far past the solution.
        starts = moves & (status <= CLOSED) & (new > CLOSED)
        put(work, row, where(starts, device.design_flow * get(work, at.setting + index), get(work, row)))
    put(work, at.status + index, where(moves, new, status))
