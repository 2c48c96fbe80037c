"""EPANET's rules for the statuses of links (hydstatus.c), and its simple controls (hydraul.c, hydsolver.c).

Each routine changes only the lanes that are due, and the checks return the lanes in which they changed something.
"""

import math
from typing import Any

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.fittings import size_device
from leakkit.hydraulics.kernel.lanes import Lanes, any_lane, every, get, inline, no_lane, put, routine, where
from leakkit.hydraulics.kernel.tables import (
    ACTIVE,
    CLOSED,
    DEVICE_ROWS,
    MINOR,
    NO_FLOW,
    NO_HEAD,
    OPEN,
    TANK_CLOSED,
    TARGET,
    WANTED,
    Constants,
    Elements,
    Rows,
)

_HTOL, _QTOL = 0.0005 * FOOT, 0.0001 * tables.CFS  # m and m³/s; EPANET's tolerances
# EPANET takes a pump of constant power for a closed link once its curve is as steep as that link's. Against closed
# links it would settle just short of that, lifting kilometres to make them seep, so here it stalls at this share.
_SEEPING = 0.1
_ROUNDING = 1e-9  # of a tank's head (m) or volume (m³)


@routine
def check_valves(work: Array, at: Rows, pins: Array, is_due: Lanes) -> Lanes:
    """Pressure-reducing and -sustaining valves."""
    lanes.never_inline()
    changed = no_lane()
    for pin in pins:
        rows, status = at.devices + DEVICE_ROWS * pin.device, get(work, at.status + pin.device)
        flow, target = get(work, at.edge_flow + pin.edge), get(work, rows + TARGET)
        held, other = get(work, at.head + pin.node), get(work, at.head + pin.other)
        # A sustaining valve is a reducing valve with the heads upside down.
        beyond, spare = pin.sign * (held - target), pin.sign * (other - target)
        is_forward = spare > beyond + _HTOL
        opens = (spare < -_HTOL) & is_forward
        acts = (beyond < -_HTOL) & ((spare >= _HTOL) if pin.sign > 0 else is_forward & ~opens)
        new = where((status == OPEN) & (beyond >= _HTOL), ACTIVE, status)
        new = where((status == ACTIVE) & (spare - get(work, rows + MINOR) * flow * flow < -_HTOL), OPEN, new)
        new = where(flow < -_QTOL, CLOSED, new)
        new = where(status == CLOSED, where(acts, ACTIVE, where(opens, OPEN, CLOSED)), new)
        moves = is_due & (abs(get(work, at.setting + pin.device)) < math.inf) & ~(new == status)
        put(work, at.status + pin.device, where(moves, new, status))
        changed |= moves
    return changed


@routine
def check_links(work: Array, at: Rows, devices: Array, switches: Array, unit: float, is_due: Lanes) -> Lanes:
    """Check valves, pumps, flow control valves, and links at full or empty tanks."""
    lanes.never_inline()
    changed = no_lane()
    for index in switches:
        device, rows, status = devices[index], at.devices + DEVICE_ROWS * index, get(work, at.status + index)
        start, end = get(work, at.head + device.start), get(work, at.head + device.end)
        flow, target = device.sign * get(work, at.edge_flow + device.edge), get(work, rows + TARGET)
        drop, is_back, new = start - end, flow < -_QTOL, where(status < CLOSED, OPEN, status)
        if device.kind == tables.CV:
            new = where(is_back | (drop < -_HTOL), CLOSED, where(drop > _HTOL, OPEN, new))
        elif device.kind == tables.PUMP:
            if device.law == tables.CONSTANT_POWER:
                steepest = where(status > CLOSED, _SEEPING, 1.0) * tables.BIG * unit
                stalls = get(work, rows + MINOR) > steepest * flow * abs(flow)
                new = where((new > CLOSED) & stalls, TANK_CLOSED, new)
            else:
                new = where((new > CLOSED) & (-drop > target + _HTOL), NO_HEAD, new)
            flow = every(1.0)  # or what seeps back through it would open it again at a full tank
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
def check_pressures(work: Array, at: Rows, constants: Constants, elements: Elements, is_due: Lanes) -> Lanes:
    """Controls on the pressure at junctions."""
    changed = no_lane()
    for control in elements.pressure_controls:
        past = (get(work, control.row) - control.trigger) * (1.0 if control.kind == tables.ABOVE else -1.0)
        wanted = where(is_due & (past >= -_HTOL), control.setting, math.nan)
        changed |= obey(work, at, control.device, elements.devices, elements.segments, constants.slope_unit, wanted)
    return changed


@routine
def operate(work: Array, at: Rows, constants: Constants, elements: Elements, is_due: Lanes) -> None:
    """Carry out the given orders, and then the controls on time and levels. The last one on a link counts."""
    lanes.never_inline()
    for index in elements.switches:
        order = elements.devices[index].order
        put(work, at.devices + DEVICE_ROWS * index + WANTED, get(work, order) if order else every(math.nan))
    for control in elements.controls:
        if control.kind >= tables.TIMER:
            fires = wait_for(control, get(work, at.clock + tables.NOW), constants.start_clock) == 0.0
        else:
            past = (get(work, control.row) - control.trigger) * (1.0 if control.kind == tables.ABOVE else -1.0)
            fires = past >= -abs(get(work, control.slack)) - _ROUNDING
        row = at.devices + DEVICE_ROWS * control.device + WANTED
        put(work, row, where(fires, control.setting, get(work, row)))
    for index in elements.switches:
        wanted = where(is_due, get(work, at.devices + DEVICE_ROWS * index + WANTED), math.nan)
        obey(work, at, index, elements.devices, elements.segments, constants.slope_unit, wanted)


@inline
def wait_for(control: Any, now: Lanes, start_clock: int) -> Lanes:
    """The seconds until a control on time acts."""
    return control.trigger - now if control.kind == tables.TIMER else modulo(control.trigger - now - start_clock, DAY)


@inline
def modulo(seconds: Lanes, period: float) -> Lanes:
    return seconds - period * lanes.floor(seconds / period)


@inline
def obey(work: Array, at: Rows, index: int, devices: Array, segments: Array, unit: float, wanted: Lanes) -> Lanes:
    """Give a device a setting, where that is not NaN. Return the lanes in which it had another."""
    setting = get(work, at.setting + index)
    differs = (wanted < setting) | (wanted > setting)
    if any_lane(differs):
        assign(work, at, index, devices[index], segments, unit, wanted, differs)
    return differs


@routine
def assign(
    work: Array, at: Rows, index: int, device: Any, segments: Array, unit: float, wanted: Lanes, is_due: Lanes
) -> None:
    """A valve that only moves from one setting to another keeps its status."""
    lanes.never_inline()
    setting, status = get(work, at.setting + index), get(work, at.status + index)
    working = every(OPEN) if device.kind == tables.PUMP else where(abs(setting) < math.inf, status, ACTIVE)
    new = where(wanted == -math.inf, CLOSED, where(wanted == math.inf, OPEN, working))
    put(work, at.setting + index, where(is_due, wanted, setting))
    size_device(work, at, index, device, segments, unit)
    _switch(work, at, index, device, new, is_due)


@inline
def _switch(work: Array, at: Rows, index: int, device: Any, new: Lanes, moves: Lanes) -> None:
    status, row = get(work, at.status + index), at.edge_flow + device.edge
    if device.kind == tables.PUMP:
        # At no flow a pump's curve is level, which would send Newton's first step far past the solution.
        starts = moves & (status <= CLOSED) & (new > CLOSED)
        put(work, row, where(starts, device.design_flow * get(work, at.setting + index), get(work, row)))
    put(work, at.status + index, where(moves, new, status))
