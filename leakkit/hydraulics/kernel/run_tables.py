"""Tanks and rules as tables for the kernel's extended periods."""

import math

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model, Premise
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.devices import Segment, as_speed, segments_of
from leakkit.hydraulics.kernel.tables import ZERO, Rows, RunTables
from leakkit.network.tanks import Tanks

_TOLERANCE = 1e-3  # of EPANET's rules: in the file's units for a premise, and in ft and ft³/s for an action
_STATES = {"closed": tables.CLOSED, "open": tables.OPEN, "active": tables.ACTIVE}


def make_run_tables(model: Model, tanks: Tanks, at: Rows, device_of: Array) -> RunTables:
    times, first = model.times, model.n_junctions
    records, segments = [], list[Segment]()
    for index in np.flatnonzero(tanks.is_tank).tolist():
        lines = segments_of(tanks.curve(index))
        limits = (one[index] for one in (tanks.least, tanks.most, tanks.lowest, tanks.highest))
        records.append((*limits, index, len(segments), len(segments) + len(lines)))
        segments += lines
    return RunTables(
        np.array(records, tables.TANK),
        np.array(segments, tables.SEGMENT),
        _premises(model, tanks, at, device_of),
        _actions(model, device_of),
        times.step,
        times.pattern_step,
        times.pattern_start,
        times.report_step,
        max(times.rule_step, 1) if model.rules else 0,
        any(0 <= premise.node < first or premise.variable == "flow" for premise in model.premises),
    )


def on_volumes(controls: Array, tanks: Tanks, at: Rows, first: int) -> Array:
    """A snapshot's controls, changed for a run: they test volumes, and fire within a second's inflow of the trigger."""
    controls = controls.copy()
    for control in controls:
        index = int(control["row"]) - at.head - first
        if control["kind"] < tables.TIMER and tanks.is_tank[index]:
            control["trigger"] = tanks.volume(np.full(len(tanks.is_tank), control["trigger"]))[index]
            control["row"], control["slack"] = at.volume + index, at.inflow + index
    return controls


def _premises(model: Model, tanks: Tanks, at: Rows, device_of: Array) -> Array:
    records = []
    for number, rule in enumerate(model.rules):
        for group in rule.groups:
            for place, premise in enumerate(group, 1):
                kind, row, offset = _quantity(model, tanks, at, device_of, premise)
                low, high = (0.0, 1.0) if kind >= tables.MOMENT else _range(model, premise)
                inflow = at.inflow + max(premise.node - model.n_junctions, 0)
                records.append(
                    (offset, low, high, number, kind, row, inflow, place == len(group), premise.relation == "<>")
                )
    return np.array(records, tables.PREMISE)


def _quantity(model: Model, tanks: Tanks, at: Rows, device_of: Array, premise: Premise) -> tuple[int, int, float]:
    """What a premise tests: the kind of quantity, its row in the work space, and an offset to add."""
    variable, node, link, now = premise.variable, premise.node, premise.link, at.clock + tables.NOW
    device, tank = device_of[link], node - model.n_junctions
    if variable in ("time", "clocktime"):
        value, is_daily = int(premise.value), variable == "clocktime"
        if premise.relation not in ("=", "<>"):
            return tables.TIME_OF_DAY if is_daily else tables.VALUE, now, 0.0
        return tables.MOMENT_OF_DAY if is_daily else tables.MOMENT, now, -value
    if isinstance(premise.value, str) and link >= 0 and premise.relation in ("=", "<>"):
        if device >= 0:
            return tables.STATE, at.status + device, 0.0
        return tables.STATE, ZERO, tables.OPEN
    if variable == "demand":
        return tables.VALUE, at.clock + tables.SYSTEM_DEMAND if node < 0 else at.outflow + node, 0.0
    if variable in ("head", "level", "pressure"):
        return tables.VALUE, at.head + node, 0.0 if variable == "head" else -model.nodes.elevation[node]
    if variable == "flow":
        return tables.MAGNITUDE, at.flow + link, 0.0
    if variable == "setting" and not model.links.is_pipe[link]:
        return tables.SPEED if model.links.kind[link] == "pump" else tables.SETTING, at.setting + device, 0.0
    if variable == "filltime" and tank >= 0 and tanks.is_tank[tank]:
        return tables.FILL_TIME, at.volume + tank, -tanks.most[tank]
    if variable == "draintime" and tank >= 0 and tanks.is_tank[tank]:
        return tables.DRAIN_TIME, at.volume + tank, -tanks.least[tank]
    return tables.VALUE, ZERO, math.nan


def _range(model: Model, premise: Premise) -> tuple[float, float]:
    """The values for which a premise holds.

    EPANET's tolerance widens < and >, and narrows <= and >=. Times are whole seconds, and are compared exactly.
    """
    if isinstance(premise.value, str):
        return _STATES[premise.value], _STATES[premise.value]
    value, margin = premise.value, _TOLERANCE * premise.unit
    if premise.variable in ("time", "clocktime"):
        value, margin = int(value), -0.5
    low = {"<": -math.inf, "<=": -math.inf, ">=": value + margin}.get(premise.relation, value - margin)
    return low, {">": math.inf, ">=": math.inf, "<=": value - margin}.get(premise.relation, value + margin)


def _actions(model: Model, device_of: Array) -> Array:
    """Every action, the one that wins last. Among equal priorities, the first action on a link wins.

    An action with no tolerance sets a status, not a setting.
    """
    units = {"prv": FOOT, "psv": FOOT, "pbv": FOOT, "fcv": model.units.cfs_si}
    records = []
    for number, rule in sorted(enumerate(model.rules), key=lambda pair: -pair[1].priority):
        for is_else, actions in enumerate((rule.then, rule.otherwise)):
            for link, setting in actions:
                kind = str(model.links.kind[link])
                tolerance = _TOLERANCE * units.get(kind, 1.0) * math.isfinite(setting)
                records.append((float(as_speed(kind == "pump", setting)), tolerance, number, device_of[link], is_else))
    return np.array(records[::-1], tables.ACTION)
