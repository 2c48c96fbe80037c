"""The boundary values of each row's hydraulic problem: tank levels, imposed flows, statuses and settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from leakkit._types import Array
from leakkit.conditioning.operation import PUMP_OFF_SHARE, Operation
from leakkit.conditioning.outlets import outlet_sensors
from leakkit.conditioning.readings import Key, Readings, columns, filled
from leakkit.conditioning.switching import Switching
from leakkit.epanet.model import CLOSED, Model
from leakkit.network.sensors import Sensor
from leakkit.network.tanks import Tanks

PRESSURE_VALVES = ("prv", "psv", "pbv")
_ONE_WAY_KINDS = ("cv", "prv", "psv", "fcv")
_TANK_LIMIT_TOLERANCE = 0.02  # m within which a tank counts as full or empty: two steps of a level rounded to 1 cm
_TANK_LIMIT_CLEARANCE = 1e-3  # m by which any other tank is kept from its limits; EPANET shuts it within 0.15 mm
# Standard deviations of a value that is guessed in a gap. They are our estimates, and wide, so the readings decide.
_RESERVOIR_STD = 0.5  # m
_PRESSURE_SETTING_STD = 2.0  # m
_SETTING_STD_SHARE = 0.1  # of any other setting
_OUTLET_HEAD_STD = 5.0  # m, which in a gap of its sensor must cover all that a modulated valve does
_OUTLET_SPEED_STD = 0.25  # of a pump whose speed only the pressure at its outlet tells
_MOST_STAGES = 4  # settings of one link that can each have an error of their own; more would split the rows too finely


@dataclass(frozen=True, eq=False)
class Input:
    """A boundary value of the hydraulics, for each row.

    A measured pump or valve flow is imposed in place of the link, so that it does not matter for how much of a row
    the link ran. An unmeasured one is imposed too, as an unknown.
    """

    kind: str  # "head" of a tank or reservoir, "flow" or "setting" of a link
    index: int
    sensor: Sensor | None  # the one that measures it
    values: Array
    unknown: Array  # rows whose value is a guess
    std: float  # of such a guess
    size: float = 1.0  # a usual flow or setting
    low: float = -np.inf
    high: float = np.inf
    outlet: Sensor | None = None  # the pressure sensor just downstream, to which each row's value is fitted
    stages: tuple[float, ...] = ()  # the model's settings, if it switches between a few that no sensor reads

    @property
    def is_measured(self) -> bool:
        return self.sensor is not None


@dataclass(frozen=True, eq=False)
class Boundaries:
    """How the network was run in each row."""

    inputs: tuple[Input, ...]
    links: Array  # those that `modes` describes
    modes: Array  # rows × links: OPEN, CLOSED, 0 for working at a setting, or NaN if the row does not say
    at_limit: Array  # rows × fixed nodes: 1 full, -1 empty
    running: dict[int, Array]  # as in `Operation`


def boundaries(readings: Readings) -> Boundaries:
    model, operation, outlets = readings.net.model, Operation(readings), outlet_sensors(readings)
    inputs, at_limit = _heads(readings)
    imposed, modes = imposed_links(readings, operation), {}
    left_to_epanet = {one.link for one in model.controls if one.node >= 0} - {*operation.settings, *operation.switching}
    for link in operation.links:
        if link in imposed:
            inputs.append(_imposed_flow(readings, link, operation.usual_flow(link)))
        elif link not in left_to_epanet:
            values = operation.settings.get(link, operation.controlled(link))
            ruled = operation.switching.get(link)
            modes[link] = np.where(np.isfinite(values), 0.0, values)
            if ruled and link not in operation.settings and not readings.duration:
                modes[link][ruled.is_near & ~ruled.is_sure & ~ruled.is_working] = np.nan
            # A switched valve keeps its input while it is shut, so that any rows have the same inputs.
            if np.isfinite(values).any() or (model.control_settings(link) and model.working_settings(link)):
                inputs.append(_setting(readings, link, values, ruled))
    table = columns(list(modes.values()), len(readings))
    inputs = _set_by_outlets(readings, inputs, outlets)
    return Boundaries(tuple(inputs), np.array(list(modes), dtype=int), table, at_limit, operation.running)


def imposed_links(readings: Readings, operation: Operation) -> set[int]:
    """The links whose flow is a boundary value: measured, or unknown because they may have stopped unseen."""
    model = readings.net.model
    free = _imposable(model, operation.can_stop | set(np.flatnonzero(model.links.kind == "pump").tolist()))
    # A pump may trip or be run by hand, so its schedule is not relied on as a valve's is.
    unseen = {
        link
        for link in operation.can_stop - operation.running.keys()
        if model.links.kind[link] == "pump" or not operation.is_determined(link)
    }
    return {link for link in free if operation.switching_flow(link) is not None or link in unseen}


def _heads(readings: Readings) -> tuple[list[Input], Array]:
    """An input for each reservoir and tank, and where each tank is at a limit."""
    model, measured = readings.net.model, readings.fixed_heads
    tanks, nominal, inputs = Tanks(model), model.heads_at(readings.time + readings.duration / 2), []
    for at, (head, low, high) in enumerate(zip(measured.T, tanks.lowest, tanks.highest, strict=True)):
        node = model.n_junctions + at
        sensor, guess = readings.sensors.get(("head", node)), (low + high) / 2 if tanks.is_tank[at] else nominal[:, at]
        values = filled(head, readings.elapsed) if sensor else guess * np.ones(len(head))
        if tanks.is_tank[at]:
            limits = {"low": low + _TANK_LIMIT_CLEARANCE, "high": high - _TANK_LIMIT_CLEARANCE}
            inputs.append(Input("head", node, sensor, values, np.isnan(head), (high - low) / 3, **limits))
        else:
            inputs.append(Input("head", node, sensor, values, np.isnan(head) & bool(sensor), _RESERVOIR_STD))
    limit = np.select(
        [measured - tanks.lowest < _TANK_LIMIT_TOLERANCE, tanks.highest - measured < _TANK_LIMIT_TOLERANCE], [-1, 1], 0
    )
    return inputs, limit * tanks.is_tank


def _imposed_flow(readings: Readings, link: int, size: float) -> Input:
    is_one_way, rows = readings.net.model.links.kind[link] in ("pump", "prv", "psv"), len(readings)
    if (flow := readings.get("flow", link)) is None:
        return Input("flow", link, None, np.full(rows, size / 2 if is_one_way else 0), np.ones(rows, bool), size, size)
    values = filled(flow, readings.elapsed).clip(0.0 if is_one_way else -np.inf)
    return Input("flow", link, readings.sensors["flow", link], values, np.isnan(flow), size / 2, size)


def _setting(readings: Readings, link: int, values: Array, ruled: Switching | None) -> Input:
    """The input for a link's setting. `values` is finite in the rows in which the link works at a setting."""
    model, working, sensor = readings.net.model, np.isfinite(values), readings.sensors.get(("setting", link))
    stages = model.working_settings(link)
    usual = values[working] if working.any() else np.array(stages)
    size, values = float(np.abs(usual).mean()), np.where(working, values, usual.mean())
    if model.links.kind[link] in PRESSURE_VALVES:
        found = Input("setting", link, sensor, values, np.zeros_like(working), _PRESSURE_SETTING_STD)
    else:
        std = _SETTING_STD_SHARE * size
        found = Input("setting", link, sensor, values, np.zeros_like(working), std, size, low=size / 100)
    if sensor:
        return replace(found, unknown=np.isnan(readings.series[sensor]))
    if len(stages) < 2 or model.links.speed_pattern[link] >= 0:
        return found
    if ruled:
        # A mean over some time may mix two settings, whatever the mean of the readings says.
        unknown = ~ruled.is_sure | bool(readings.duration)
        found = replace(found, unknown=unknown, std=max(found.std, stages[-1] - stages[0]))
    return replace(found, stages=tuple(stages)) if len(stages) <= _MOST_STAGES else found


def _set_by_outlets(readings: Readings, inputs: list[Input], outlets: dict[Key, Sensor]) -> list[Input]:
    """Where a sensor reads what a boundary delivers, the model's value gives way to one fitted in each row.

    The sensor stays a gauge, so the fit allows for its offset, its gaps and the loss of head on the way to it.
    """
    model, found = readings.net.model, []
    for one in inputs:
        if sensor := outlets.get((one.kind, one.index)):
            one = replace(one, unknown=np.ones(len(readings), dtype=bool), outlet=sensor, stages=())
            if _delivered_head(model, one) is None:
                one = replace(one, std=_OUTLET_SPEED_STD)
            else:
                beside = [other for other in inputs if outlets.get((other.kind, other.index)) == sensor]
                values = one.values + _above_model(readings, sensor, beside)
                one = replace(one, values=values, std=max(one.std, _OUTLET_HEAD_STD))
        found.append(one)
    return found


def _above_model(readings: Readings, outlet: Sensor, boundaries: list[Input]) -> Array:
    """The head by which `outlet` exceeds what the model delivers. Of valves side by side, the highest sets it.

    See equation 6 in docs/methods/conditioning.md.
    """
    heads = [head for one in boundaries if (head := _delivered_head(readings.net.model, one)) is not None]
    change = readings.head(outlet.index) - np.max(heads, axis=0)
    # Rows that were made as means must not depend on one another.
    is_filled = np.isfinite(change).any() and not readings.duration
    return filled(change, readings.elapsed) if is_filled else np.nan_to_num(change)


def _delivered_head(model: Model, boundary: Input) -> Array | None:
    """The head that a reservoir or a PRV holds. That of a pump depends on its flow."""
    if boundary.kind == "head":
        return boundary.values
    if model.links.kind[boundary.index] == "pump":
        return None
    return boundary.values + model.nodes.elevation[model.links.end[boundary.index]]


def released_flows(model: Model, inputs: Sequence[Input], values: Array, unknown: Array, at_limit: Array) -> Array:
    """Rows × inputs: flows that cannot be imposed, because the tanks that would take or give that water are shut."""
    flows = {one.index: at for at, one in enumerate(inputs) if one.kind == "flow"}
    released = np.zeros(values.shape, dtype=bool)
    if not flows or not at_limit.any():
        return released
    cut = {*flows, *np.flatnonzero(model.links.kind == "pump").tolist()}
    usual = _imposable(model, cut) & flows.keys()
    for limits in np.unique(at_limit[at_limit.any(axis=1)], axis=0):
        lost = np.array([flows[link] for link in usual - _imposable(model, cut, limits)], dtype=int)
        released[np.ix_((at_limit == limits).all(axis=1), lost)] = True
    return released & ~unknown & (np.abs(values) > PUMP_OFF_SHARE * np.array([one.size for one in inputs]))


def _imposable(model: Model, candidates: set[int], at_limit: Array | int = 0) -> set[int]:
    """Those of the links `candidates` on which any flow can be imposed.

    That is so if, with all the candidates removed, tanks or reservoirs can still feed both ends of the link and take
    the water that it delivers.
    """
    links, size = model.links, len(model.nodes.id)
    usable = links.setting != CLOSED
    usable[list(candidates)] = False
    both = usable & ~np.isin(links.kind, _ONE_WAY_KINDS)
    fixed = np.arange(model.n_junctions, size)
    tails, heads = np.r_[links.start[usable], links.end[both]], np.r_[links.end[usable], links.start[both]]
    gives, takes = np.broadcast_to(at_limit, len(fixed)) >= 0, (at_limit <= 0) | model.nodes.can_overflow[fixed]
    fed, drained = _reached(tails, heads, fixed[gives], size), _reached(heads, tails, fixed[takes], size)
    free = {link for link in candidates if fed[links.start[link]] and fed[links.end[link]] and drained[links.end[link]]}
    # Between a pump and a booster the bypass shuts, and only the first pump's curve can then give the head.
    tied = _reached(np.r_[links.start[both], links.end[both]], np.r_[links.end[both], links.start[both]], fixed, size)
    loose, suctions = ~tied[tails] & ~tied[heads], links.start[sorted(free)]
    drawn_on = _reached(heads[loose], tails[loose], suctions[~tied[suctions]], size)
    return {link for link in free if not drawn_on[links.end[link]]}


def _reached(tails: Array, heads: Array, sources: Array, size: int) -> Array:
    """The nodes to which edges from `tails` to `heads` lead from any of `sources`."""
    if not len(sources):
        return np.zeros(size, dtype=bool)
    edges = sparse.csr_array((np.ones(len(tails)), (tails.astype(np.int32), heads.astype(np.int32))), (size, size))
    return np.isfinite(csgraph.dijkstra(edges, indices=sources, min_only=True))
