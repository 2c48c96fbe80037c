"""Pump speeds in %, Hz or rpm, as the ratio to full speed that EPANET takes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model, power_law
from leakkit.errors import ScadaError
from leakkit.network import Network, graph
from leakkit.scada.faults.interpolation import Interpolator
from leakkit.scada.records import Record
from leakkit.scada.traces import ReadLog

_FULL_SPEEDS = {50: "Hz", 60: "Hz", 100: "%"}
_AMERICAN_UNITS = ("gpm", "cfs", "mgd", "afd")  # a model in these is likely to have 60 Hz mains

# These limits are our estimates.
_MAX_RATIO = 2.5  # a larger setting is no ratio
_TOP_QUANTILE = 0.95  # of the speeds at which a pump runs, that stands for its highest
_USUAL_OVERSPEED_RATIO, _MAX_OVERSPEED_RATIO = 1.05, 1.3  # ratios to full speed at which a drive often runs, and can
_CURVE_TOLERANCE = 0.08  # share by which the curve's speed may be off; 50 and 60 Hz are 0.18 apart
_TRIED_RATIOS = np.linspace(0.2, 1.5, 131)
_CURVE_ROWS = 200  # a time budget


def convert_speeds(records: Sequence[Record], net: Network, log: ReadLog) -> None:
    for record in records:
        sensor = record.channel.sensor
        if sensor.kind == "setting" and net.model.links.kind[sensor.index] == "pump" and len(record.times):
            _convert(record, records, net, log)


def _convert(record: Record, records: Sequence[Record], net: Network, log: ReadLog) -> None:
    channel, running = record.channel, record.values[record.values > 0]
    top = float(np.quantile(running, _TOP_QUANTILE)) if len(running) else 0.0
    if channel.unit == "%" and 0 < top <= _MAX_RATIO * channel.to_si:
        detail = "If 1 is its full speed, give it a factor of 100 in the sensor table (--sensors)."
        record.report_suspicion("speed", f"{channel.tag} is too slow for a pump that runs.", detail, log)
    if top == 0 or (top <= _MAX_RATIO and (channel.unit in ("", "%") or channel.adjustment.factor is not None)):
        return
    advice = "give 1 over its full speed as its factor in the sensor table (--sensors)"
    possible = [full for full, unit in _FULL_SPEEDS.items() if channel.unit in ("", unit)]
    possible = [full for full in possible if top <= _MAX_OVERSPEED_RATIO * full and channel.unit != "%"]
    if not possible:
        raise ScadaError(
            f"{record.source}: {channel.tag} reads up to {top / channel.to_si:.4g} {channel.unit}".rstrip()
            + f", but a pump's setting is its speed as a ratio, where 1 is the speed of its curve. For rpm or any "
            f"other scale, {advice}.",
            [channel.tag],
        )
    full, reason = _full_speed(record, records, net, possible, top)
    record.values = record.values / full
    unit = _FULL_SPEEDS[full]
    record.channel = replace(channel, unit=unit, to_si=1 / full, accuracy=channel.accuracy / full)
    log.notes.append(
        f"{channel.tag} was read as a pump speed in {unit}, with full speed at {full} {unit}, {reason}. "
        f"To state it, {advice}, such as 0.01 for % or 0.02 for 50 Hz."
    )


def _full_speed(
    record: Record, records: Sequence[Record], net: Network, possible: list[int], top: float
) -> tuple[int, str]:
    """Which of the `possible` full speeds is meant, and why."""
    by_curve = _full_speed_by_curve(record, records, net.model)
    closest = min(possible, key=lambda full: abs(np.log(full / by_curve)))
    if abs(np.log(closest / by_curve)) < _CURVE_TOLERANCE:
        return closest, "which fits the pump's curve at the measured flow and lift"
    # Drives seldom run above full speed, or for long below half of it.
    likely = [full for full in possible if top <= _USUAL_OVERSPEED_RATIO * full] or possible[-1:]
    if 60 in likely and net.units.flow in _AMERICAN_UNITS:
        return 60, "which was assumed from its size and the model's US units"
    return likely[0], "which was assumed from its size"


def _full_speed_by_curve(speed: Record, records: Sequence[Record], model: Model) -> float:
    """The reading that stands for full speed, by the affinity laws; NaN unless the flow and both heads are known."""
    pump = speed.channel.sensor.index
    sampled = [Interpolator(record) for record in records if len(record.times) > 1]
    meter = next(
        (one for one in sampled if one.record.channel.sensor == replace(speed.channel.sensor, kind="flow")), None
    )
    if meter is None or (curve := model.links.curves.get(pump)) is None:
        return np.nan
    rows = np.flatnonzero(speed.values > speed.peak / 2)
    rows = rows[:: len(rows) // _CURVE_ROWS + 1]
    times, flow = speed.times[rows], meter.at(speed.times[rows])
    inlet, outlet = (
        _head_near(node, times, sampled, model) for node in (model.links.start[pump], model.links.end[pump])
    )
    known = (flow > 0) & (outlet > inlet)
    if not known.any():
        return np.nan
    at_full_speed = flow[known, None] / _TRIED_RATIOS
    if law := power_law(curve):
        lifts = law[0] - law[1] * at_full_speed ** law[2]
    else:
        lifts = np.interp(at_full_speed, curve[:, 0], curve[:, 1], right=0)
    misfit = np.abs(_TRIED_RATIOS**2 * lifts - (outlet - inlet)[known, None])
    return float(np.median(speed.values[rows[known]] / _TRIED_RATIOS[misfit.argmin(axis=1)]))


def _head_near(node: int, times: Array, sampled: list[Interpolator], model: Model) -> Array:
    """The head at the nearest gauge or reservoir in the node's pressure zone, without the friction on the way."""
    nodes, links = model.nodes, model.links
    zone = graph.components(model, ~np.isin(links.kind, ["pump", "prv", "psv", "pbv", "fcv"]))
    gauges = {
        one.record.channel.sensor.index: one
        for one in sampled
        if one.record.channel.sensor.kind in ("pressure", "level", "head")
    }
    known = [at for at in [*gauges, *np.flatnonzero(nodes.kind == "reservoir").tolist()] if zone[at] == zone[node]]
    if not known:
        return np.full(len(times), np.nan)
    nearest = known[int(np.argmin(graph.node_distances(model, np.array([node]), through_valves=True)[0, known]))]
    if nearest not in gauges:
        return np.full(len(times), model.heads_at(0)[nearest - model.n_junctions])
    is_head = gauges[nearest].record.channel.sensor.kind == "head"
    return gauges[nearest].at(times) + (0 if is_head else nodes.elevation[nearest])
