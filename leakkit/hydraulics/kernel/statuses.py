"""When EPANET would keep the statuses of a solved state."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Status
from leakkit.epanet.model import AT_LIMIT, CLOSED, DAY, OPEN, Control, Model
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.changes import Changes, on_lines
from leakkit.hydraulics.kernel.devices import Device
from leakkit.hydraulics.kernel.plan import Plan
from leakkit.hydraulics.kernel.tables import CONDITION, DEVICE_ROWS, MINOR, ONE, POWER, TARGET, ZERO, Rows
from leakkit.hydraulics.scenario import Scenario, Solution

_HTOL = 0.0005 * FOOT  # m; EPANET's tolerance on heads
_QTOL = 1.5e-7  # m³/s; a twentieth of EPANET's tolerance on flows, within which its answer depends on where it started
_ROUNDING = 1e-12  # of a head (m) or a flow (m³/s)

Term = tuple[float, int, int, int, int]
Clause = tuple[Term, ...]


def _above(high: int, low: int = ZERO, margin: float = 0.0, minor: int = ZERO, flow: int = ZERO) -> Term:
    """The condition high - low - minor × flow² + margin >= 0, on rows of the work space."""
    return margin, high, low, minor, flow


_NEVER = _above(ZERO, ZERO, -1.0)


def shut_by(model: Model, solution: Solution, link: int) -> tuple[int, bool] | None:
    """The tank that has closed a link, and whether by being full."""
    ends = int(model.links.start[link]), int(model.links.end[link])
    for tank, other in (ends, ends[::-1]):
        if model.nodes.kind[tank] != "tank":
            continue
        is_inward = solution.head[other] >= solution.head[tank]
        is_inward = tank == ends[1] if model.links.kind[link] == "pump" else is_inward
        if is_inward and solution.head[tank] >= _limit(model, tank, True) and not model.nodes.can_overflow[tank]:
            return tank, True
        if not is_inward and solution.head[tank] <= _limit(model, tank, False):
            return tank, False
    return None


def conditions(
    model: Model, solution: Solution, plan: Plan, at: Rows, status: Array, devices: list[Device], held: set[int]
) -> Array:
    """Pairs of conditions. `status` is of the plan's links; controls leave those in `held` alone."""
    links = model.links
    start = np.concatenate([links.start, plan.midpoint[plan.split]])
    end = np.concatenate([np.where(plan.midpoint < 0, links.end, plan.midpoint), links.end[plan.split]])
    clauses: list[Clause] = []
    for link in np.flatnonzero(links.kind == "cv").tolist():
        if status[link] == Status.CLOSED:
            clauses.append((_above(at.head + end[link], at.head + start[link], _HTOL),))
        elif status[link] > Status.CLOSED:
            clauses.append((_above(at.flow + link, ZERO, _QTOL),))
    for index, (link, device) in enumerate(zip(plan.devices.tolist(), devices, strict=True)):
        ends = at.head + start[link], at.head + end[link]
        if device.status == Status.TANK_CLOSED:
            clauses += _stays_shut(model, at, device, shut_by(model, solution, device.link), ends)
        elif math.isfinite(device.setting):
            clauses += _device_clauses(device, at.devices + DEVICE_ROWS * index, at.flow + link, *ends)
    is_tank = np.zeros(len(plan.elevation), dtype=bool)
    is_tank[: len(model.nodes.id)] = model.nodes.kind == "tank"
    for tanks, is_start in ((start, True), (end, False)):
        for link in np.flatnonzero(is_tank[tanks] & (status > int(Status.CLOSED))).tolist():
            clauses += _stays_open(model, at, tanks[link], at.flow + link, is_start)
    clauses += _pressure_controls(model, solution, at, held)
    return np.array([term for clause in clauses for term in (*clause, _NEVER)[:2]], CONDITION)


def _device_clauses(device: Device, rows: int, flow: int, start: int, end: int) -> list[Clause]:
    target, minor, status = rows + TARGET, rows + MINOR, device.status
    forward = (_above(flow, ZERO, _QTOL),)
    if device.kind == POWER:
        return [(_above(flow, ZERO, -_QTOL),)]
    if device.element == "pump" and status != Status.CLOSED:
        if status == Status.NO_HEAD:
            return [(_above(end, start, -_HTOL, target, ONE),)]
        return [(_above(start, end, _HTOL, minor, ONE),)]
    if device.element == "fcv" and status == Status.ACTIVE:
        return [(_above(start, end, 0.0, minor, flow),)]
    if device.element == "fcv" and status > Status.CLOSED:
        return [(_above(target, flow),)]
    if device.element not in ("prv", "psv"):
        return []
    is_reducing = device.element == "prv"
    if status == Status.ACTIVE:
        return [forward, (_above(*((start, target) if is_reducing else (target, end)), _HTOL, minor, flow),)]
    if status == Status.OPEN:
        return [forward, (_above(*((target, end) if is_reducing else (start, target)), _HTOL),)]
    if status == Status.CLOSED:
        return [(_above(end, start, _HTOL), _above(*((end, target) if is_reducing else (target, start)), _HTOL))]
    return [forward]


def _limit(model: Model, tank: int, is_full: bool) -> float:
    nodes = model.nodes
    return nodes.elevation[tank] + (nodes.max_level[tank] - AT_LIMIT if is_full else nodes.min_level[tank] + AT_LIMIT)


def _stays_open(model: Model, at: Rows, tank: int, flow: int, is_start: bool) -> Iterator[Clause]:
    leaving, entering = _above(flow, ZERO, _ROUNDING), _above(ZERO, flow, _ROUNDING)
    if not is_start:
        leaving, entering = entering, leaving
    yield _above(at.head + tank, ZERO, -_limit(model, tank, False)), entering
    if not model.nodes.can_overflow[tank]:
        yield _above(ZERO, at.head + tank, _limit(model, tank, True)), leaving


def _stays_shut(
    model: Model, at: Rows, device: Device, cause: tuple[int, bool] | None, ends: tuple[int, int]
) -> Iterator[Clause]:
    if cause is None:
        # EPANET also shuts a constant-power pump that has no flow, until CBIG × TINY = 100 ft push water through it.
        yield (_above(ends[1], ends[0], 100 * FOOT) if device.element == "pump" else _NEVER,)
        return
    tank, is_full = cause
    head, limit = at.head + tank, _limit(model, *cause)
    other = ends[0] if ends[1] == head else ends[1]
    yield (_above(head, ZERO, -limit) if is_full else _above(ZERO, head, limit),)
    if device.element != "pump":
        yield (_above(other, head) if is_full else _above(head, other),)


def _pressure_controls(model: Model, solution: Solution, at: Rows, held: set[int]) -> Iterator[Clause]:
    """A control that would change its link must not trip. If one has acted already, only EPANET can decide."""
    controls = [one for one in model.controls if 0 <= one.node < model.n_junctions and one.link not in held]
    before = ordered_settings(model, solution.scenario, solution.head[None, model.n_junctions :]) if controls else {}
    for control in controls:
        now, head = _speed(model, control.link, solution.setting[control.link]), at.head + control.node
        if not np.isclose(before[control.link], now, rtol=1e-9).all():
            yield (_NEVER,)
        elif not math.isclose(_speed(model, control.link, control.setting), now):
            above, below = _above(head, ZERO, -control.trigger - _HTOL), _above(ZERO, head, control.trigger - _HTOL)
            yield (above if control.kind == "below" else below,)


def ordered_settings(model: Model, scenario: Scenario, heads: Array) -> dict[int, Any]:
    """The setting of each controlled link once the controls on time and levels have acted, for each row of `heads`."""
    initial, settings = scenario.settings(model), dict[int, Any]()
    for control in model.controls:
        link = control.link
        if link not in settings:
            settings[link] = _speed(model, link, initial.get(link, model.links.setting[link]))
        acts = _acts(model, control, int(scenario.time), heads)
        settings[link] = np.where(acts, _speed(model, link, control.setting), settings[link])
    return settings


def _acts(model: Model, control: Control, time: int, heads: Array) -> Any:
    if control.kind in ("timer", "clock"):
        return control.trigger == (time if control.kind == "timer" else (time + model.times.start_clock) % DAY)
    if control.node < model.n_junctions:
        return False
    head = heads[:, control.node - model.n_junctions]
    return head <= control.trigger if control.kind == "below" else head >= control.trigger


def _speed(model: Model, link: int, setting: float) -> float:
    return {OPEN: 1.0, CLOSED: 0.0}.get(setting, setting) if model.links.kind[link] == "pump" else setting


def switched_by_levels(model: Model, solution: Solution, heads: Array, held: set[int]) -> Array:
    """The rows of `heads` in which a control leaves a link otherwise than in `solution`, or rounding decides."""
    own = solution.head[model.n_junctions :]
    differs = np.zeros(len(heads), dtype=bool)
    for link, settings in ordered_settings(model, solution.scenario, np.vstack([own, heads])).items():
        if link not in held and settings.ndim:
            differs |= settings[1:] != settings[0]
    for control in model.controls:
        if (at := control.node - model.n_junctions) >= 0 and control.link not in held:
            is_close = np.minimum(abs(heads[:, at] - control.trigger), abs(own[at] - control.trigger)) < AT_LIMIT
            differs |= is_close & (abs(heads[:, at] - own[at]) > _ROUNDING)
    return differs


def switched_by_settings(model: Model, setting: Array, changes: Changes, lines: Array) -> Array:
    """The scenarios that start or stop a pump, or fix or release a valve. `setting` is the solved state's."""
    differs = np.zeros(len(lines), dtype=bool)
    for link, values in changes.setting.items():
        wanted, least = on_lines(values, lines), -np.inf if model.links.kind[link] in ("prv", "psv") else 0
        if model.links.kind[link] == "pump":
            differs |= ~(wanted > 0) if setting[link] > 0 else (wanted != 0) & (wanted != CLOSED)
        else:
            differs |= ~(wanted >= least) if math.isfinite(setting[link]) else wanted != setting[link]
    return differs
