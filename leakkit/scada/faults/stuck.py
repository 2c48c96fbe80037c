"""Sensors that repeat one value while the water moves, told from those that are constant for a reason."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.scada.cells.times import DAY, HOUR
from leakkit.scada.records import Record, run_edges
from leakkit.scada.traces import ReadLog

STUCK = "stuck at one value"

# These limits are our estimates.
_MIN_RUN_READINGS = 6  # equal readings in a row
_MIN_RUN_DURATION = 2 * HOUR
_MAX_QUIET_DURATION = 10 * HOUR  # the longest that a working sensor stays at one value
_MIN_RUN_RATIO = 4  # a suspect run's length over that of the sensor's ordinary long runs
_REGULATED_RUNS = 3  # runs at one value that show it to be a set point
_MIN_DISTINCT_VALUES = 5  # that show a sensor to be moving
_MIN_MOVEMENT_M = 0.1  # a pressure or level that moves less can hide in a sensor's resolution
_MIN_MOVEMENT_STEPS = 8  # the same in steps of the sensor's own resolution
_JUMP_RATIO = 1.5  # factor by which a change may exceed an ordinary one and be no jump
_IDLE_FLOW, _IDLE_FLOW_SHARE = 1e-5, 0.02  # m³/s, and share of the meter's peak, that count as no flow
_TANK_END_SHARE = 0.05  # of a tank's range, within which it is full or empty
_SMALL_DISTRICT_SHARE = 0.1  # of the network's nodes
_LARGE_QUANTILE = 0.9  # of a sensor's runs or changes, that is large but ordinary
_COMPARED_DAYS = 3  # before a run, and as many after it
_LONG_RUN_DIVISOR = 3  # the least movement is divided by this for a run that outlasts a quiet night
_NEARBY_READINGS = 500  # on each side of a run, that show how the sensor moves if there is no other day
_MAX_REPEAT_SHARE = 0.05  # of the readings that repeat the one before, in a sensor that seldom repeats itself
_SAMPLED_READINGS = 100_000  # in which distinct values are counted: a time budget


class _Statistics(NamedTuple):
    """How a sensor behaves over all its readings."""

    resolution: float
    step: float  # a large but ordinary change between two readings
    lowest: float
    highest: float
    peak: float


def set_aside_stuck(records: Sequence[Record], net: Network | None, log: ReadLog) -> None:
    """Set aside the runs of equal readings that have no natural cause, and sensors that never change."""
    watched = [r for r in records if r.channel.sensor.kind in ("pressure", "head", "level", "flow") and len(r.times)]
    moving = [_moves(record.values) for record in watched]
    steady = []
    for record in watched:
        times, values = record.times, record.values
        if len(times) < _MIN_RUN_READINGS or is_regulated(record, net):
            continue
        if np.ptp(values) > 0:
            record.set_aside(_stuck_runs(record, net), STUCK, log)
        elif times[-1] - times[0] >= _MAX_QUIET_DURATION and 2 * sum(moving) >= len(moving):
            if not may_rest(record, values[0], record.peak, net) and not _is_near_regulator(record, net):
                record.set_aside(np.ones(len(times), bool), STUCK, log)
            elif record.channel.sensor.kind != "level":
                steady.append(record.channel.tag)
    if steady:
        log.notes.append(
            f"Kept {first_few(steady)}, although the reading never changes; --ignore (ignore=) leaves it out."
        )


def _moves(values: Array) -> bool:
    """Whether readings rise and fall. One step or a ramp in steady readings is a leak, not a sign of life."""
    steps = np.diff(values)
    reverses = int(min(np.sum(steps > 0), np.sum(steps < 0))) >= 2
    return reverses and len(np.unique(values[:_SAMPLED_READINGS])) >= _MIN_DISTINCT_VALUES


def _stuck_runs(record: Record, net: Network | None) -> Array:
    """A mask of the readings that repeat one value for long, at a time when the sensor should have moved."""
    times, values = record.times, record.values
    stuck = np.zeros(len(values), bool)
    edges = run_edges(values)
    starts, ends = edges[:-1], edges[1:]
    # A coarse sensor repeats itself often, and then needs a longer run to be suspect.
    fewest = max(_MIN_RUN_READINGS, _MIN_RUN_RATIO * np.quantile(ends - starts, _LARGE_QUANTILE, method="lower"))
    long = (ends - starts >= fewest) & (times[ends - 1] - times[starts] >= _MIN_RUN_DURATION)
    if not long.any() or not _moves(values):
        return stuck
    starts, ends = starts[long], ends[long]
    # A sensor freezes at any value, but a regulated one keeps coming back to the same.
    _, which, recurrences = np.unique(values[starts], return_inverse=True, return_counts=True)
    steps = np.abs(np.diff(values[edges[:-1]]))
    usual = _Statistics(steps.min(), np.quantile(steps, _LARGE_QUANTILE), values.min(), values.max(), record.peak)
    for start, end, count in zip(starts, ends, recurrences[which], strict=True):
        natural = count >= _REGULATED_RUNS or may_rest(record, values[start], usual.peak, net)
        if not natural and not _is_plateau(record, start, end, usual) and _should_move(record, start, end, usual):
            stuck[start + (start > 0) : end] = True  # the first is the last true reading
    return stuck


def _is_plateau(record: Record, start: int, end: int, usual: _Statistics) -> bool:
    """Whether the readings glide into and out of a run of equal values. A sensor that comes unstuck jumps."""
    values = record.values
    value, duration = values[start], record.times[end - 1] - record.times[start]
    into = abs(value - values[start - 1]) if start else 0.0
    out = abs(value - values[end]) if end < len(values) else np.nan
    if record.channel.sensor.kind == "level":  # a valve can shut a tank off
        return bool(value == usual.highest or (out <= _JUMP_RATIO * usual.step and duration < DAY))
    if max(into, out) <= _JUMP_RATIO * usual.resolution and end < len(values) and duration < DAY:
        return True
    # On a quiet night a pressure creeps up to its highest value, and a flow down to its lowest.
    return bool(
        value in (usual.lowest, usual.highest) and duration < _MAX_QUIET_DURATION and into <= _JUMP_RATIO * usual.step
    )


def _should_move(record: Record, start: int, end: int, usual: _Statistics) -> bool:
    """Whether the sensor moves at the same hours of other days or, if there are none, at all other times."""
    times, values = record.times, record.values
    duration = times[end - 1] - times[start]
    least = _MIN_MOVEMENT_M / (_LONG_RUN_DIVISOR if duration >= _MAX_QUIET_DURATION else 1)
    least = _IDLE_FLOW_SHARE * usual.peak if record.channel.sensor.kind == "flow" else least
    if duration < DAY:
        least = max(least, _MIN_MOVEMENT_STEPS * usual.resolution)
    days = np.arange(1, _COMPARED_DAYS + 1)
    earlier, later = times[start] - DAY * days, times[start] + DAY * (days + duration // DAY)
    opens = np.concatenate([earlier, later])
    windows = np.c_[np.searchsorted(times, opens), np.searchsorted(times, opens + min(duration, DAY), "right")]
    enough = max(_MIN_RUN_READINGS - 1, (end - start) * min(DAY / duration, 1) / 2)
    seen = [np.unique(values[first:last]) for first, last in windows if last - first >= enough]
    if seen:
        return 2 * sum(len(day) >= _MIN_DISTINCT_VALUES and np.ptp(day) >= least for day in seen) > len(seen)
    if duration >= _MAX_QUIET_DURATION:
        return usual.highest - usual.lowest >= least
    before, after = values[max(start - _NEARBY_READINGS, 0) : start], values[end : end + _NEARBY_READINGS]
    steps = np.abs(np.diff(np.concatenate([before, after])))
    seldom_repeats = len(steps) >= _MIN_RUN_READINGS and np.mean(steps == 0) < _MAX_REPEAT_SHARE
    return bool(seldom_repeats and np.median(steps) * (end - start) >= least)


def may_rest(record: Record, value: float, peak: float, net: Network | None) -> bool:
    """Whether a value can truly last: no flow, or a tank that is full or empty."""
    sensor = record.channel.sensor
    if sensor.kind in ("flow", "demand"):
        return abs(value) <= max(_IDLE_FLOW, _IDLE_FLOW_SHARE * peak)
    if net is None or sensor.kind == "pressure" or net.model.nodes.kind[sensor.index] != "tank":
        return False
    nodes = net.model.nodes
    level = value - (nodes.elevation[sensor.index] if sensor.kind == "head" else 0)
    low, high = nodes.min_level[sensor.index], nodes.max_level[sensor.index]
    return not low + _TANK_END_SHARE * (high - low) < level < high - _TANK_END_SHARE * (high - low)


def is_regulated(record: Record, net: Network | None) -> bool:
    """Whether the model itself holds this quantity constant."""
    if net is None:
        return False
    sensor, links = record.channel.sensor, net.model.links
    if sensor.kind in ("flow", "demand"):
        return bool(sensor.on_link and links.kind[sensor.index] == "fcv")
    return bool(_has_fixed_head(net)[sensor.index])


def _has_fixed_head(net: Network) -> Array:
    """For each node, whether it is a reservoir, the outlet of a PRV or the inlet of a PSV."""
    links, fixed = net.model.links, net.model.nodes.kind == "reservoir"
    fixed[links.end[links.kind == "prv"]] = fixed[links.start[links.kind == "psv"]] = True
    return fixed


def _is_near_regulator(record: Record, net: Network | None) -> bool:
    """Whether something close by keeps this quantity within a sensor's resolution."""
    if net is None:
        return record.channel.sensor.kind != "flow"  # a district's pressure is often held by a valve
    sensor, links = record.channel.sensor, net.model.links
    if sensor.kind == "level":
        return False
    place = graph.places(net.model)
    if sensor.kind == "flow":
        steady = np.isin(links.kind, ["pump", "fcv"])
        near = np.isin(place, place[np.concatenate([links.start[steady], links.end[steady]])])
        return bool(near[links.start[sensor.index]] or near[links.end[sensor.index]])
    near = np.isin(place, place[_has_fixed_head(net)])
    zone = graph.components(net.model, graph.pipework(net.model))
    own = zone == zone[sensor.index]
    # A small district loses little head, and so does a single pipe.
    here = place == place[sensor.index]
    touching = links.is_pipe & (here[links.start] | here[links.end])
    beside = near[sensor.index] or near[links.start[touching]].any() or near[links.end[touching]].any()
    return bool(beside or (near[own].any() and own.mean() <= _SMALL_DISTRICT_SHARE))
