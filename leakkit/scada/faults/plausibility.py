"""Readings that look like another unit, judged from elevations, source heads and sizes without solving anything.

The bounds are wide, since right data must never be refused. A unit that the file states is never blamed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.network import Network
from leakkit.scada import units
from leakkit.scada.cells.times import HOUR
from leakkit.scada.channels import Channel
from leakkit.scada.faults.bounds import DistrictBounds, ExpectedRange, NetworkBounds
from leakkit.scada.traces import ReadLog, Trace

# These limits are our estimates.
_MIN_AGREEING_SHARE = 0.8  # share of a table's sensors that must agree before a unit is blamed for all
_MIN_STUCK_READINGS = 6  # equal readings that show a sensor to be stuck
_MAX_SUGGESTED_UNITS = 3  # units that a message offers
_UNIT_TIE_LOG = 0.3  # difference in log(reading / model) within which two units fit equally well
_UNIT_CHANGE_RATIO = {"flow": 3, "pressure": 1.35}  # just under 3.6 (L/s to m³/h) and 1.42 (m to psi)
_MIN_COMPARED_SPAN = 20 * HOUR  # for a table's median to stand for the whole day
_USUAL_UNITS = {"pressure": "m bar psi kPa ft mbar MPa Pa", "head": "m ft", "level": "m ft cm mm"}
_USUAL_UNITS |= dict.fromkeys(["flow", "demand"], "L/s m3/h L/h L/min m3/d gpm m3/s")


@dataclass(frozen=True)
class TraceMedian:
    """What is kept of a trace, to judge its unit once totalisers are known."""

    channel: Channel
    source: str
    size: float  # the median of its readings, in SI
    range: ExpectedRange
    span: int  # from its first time to its last
    is_stuck: bool


def medians(traces: Sequence[Trace], bounds: NetworkBounds | DistrictBounds) -> list[TraceMedian]:
    found = []
    for trace in traces:
        channel, values = trace.channel, trace.usable()
        is_stuck = len(values) >= _MIN_STUCK_READINGS and np.ptp(values) == 0
        values = values[values != (channel.adjustment.offset or 0)]
        if len(values) and channel.sensor.kind in _USUAL_UNITS and not channel.is_volume:
            size = np.median(np.abs(values) if channel.sensor.kind == "flow" else values) * channel.to_si
            span = int(np.ptp(trace.stamps.wall[trace.rows]))
            found.append(TraceMedian(channel, trace.source, float(size), bounds.of(channel.sensor), span, is_stuck))
    return found


def check_units(sizes: Sequence[TraceMedian], net: Network | None, log: ReadLog) -> None:
    """Refuse or note readings that look like another unit, and units that seem to change between tables."""
    groups: dict[tuple[str, str, str, bool], list[TraceMedian]] = {}
    for one in sizes:
        groups.setdefault(
            (one.source, one.channel.sensor.kind, one.channel.unit, one.channel.unit_is_given), []
        ).append(one)
    for group in groups.values():
        _check_group(group, net, log)
    _compare_tables(sizes, log)


def _check_group(group: list[TraceMedian], net: Network | None, log: ReadLog) -> None:
    """Refuse impossible readings whose unit was only assumed, and note any others outside their range.

    `group` holds the sensors of one kind and unit in one table.
    """
    kind = group[0].channel.sensor.kind
    if net and kind == "head" and group[0].channel.kind_from_title:
        _refuse_pressures_named_head(group, net)
    outside = [one for one in group if one.size > 0 and not one.range.low <= one.size <= one.range.high]
    most = len(outside) >= _MIN_AGREEING_SHARE * len(group)
    impossible = [one for one in outside if one.size > one.range.ceiling]
    if kind == "demand" and sum(one.size for one in group) > group[0].range.ceiling:
        outside = impossible = group
    low = [one for one in outside if one.size < one.range.low]
    if kind in ("flow", "demand") and not most and not impossible:
        return  # single meters often differ from the model by this much
    # A model may be wrong at one gauge. Without one, a single low pressure is already taken to be in another unit.
    are_low = kind == "pressure" and len(low) >= (2 if net else 1)
    if impossible or (most and (group[0].channel.kind_from_title or are_low)):
        suspects = outside if most else impossible
        # One sensor that is stuck at a wild value is a fault, which cleaning deals with.
        stuck = not most and all(one.is_stuck for one in suspects)
        if not group[0].channel.unit_is_given and not stuck:
            tags = [one.channel.tag for one in suspects]
            raise ScadaError(_message(suspects, net, whole=most or suspects is group), tags)
    if outside:
        log.notes.append(_message(outside, net, whole=most))


def _refuse_pressures_named_head(group: list[TraceMedian], net: Network) -> None:
    """Gauges are often said to read "head". The name must not decide if the readings are closer to pressures."""
    nodes = [one.channel.sensor.index for one in group]
    below = np.array([one.range.typical - one.size for one in group])
    if np.mean(np.abs(below - net.model.nodes.elevation[nodes]) < np.abs(below) / 2) > 0.5:
        raise ScadaError(
            f"{group[0].source}: the name says head, but the readings look like pressures. "
            "Write pressure:ID or head:ID in the header, or rename the table."
        )


def _message(outside: list[TraceMedian], net: Network | None, *, whole: bool) -> str:
    first = outside[0]
    channel, kind = first.channel, first.channel.sensor.kind
    key = kind if whole else channel.sensor.label
    side = "low" if first.size < first.range.low else "high"
    text = (
        f"{first.source}: the {kind} of {first_few(one.channel.tag for one in outside)} is too {side} for "
        f"{net.name if net else 'a district'} in {channel.unit} "
        f"({channel.tag} reads about {first.size / channel.to_si:.4g})."
    )
    fitting = [] if channel.unit_is_in_file else _fitting_units(outside, net)
    if fitting:
        text += f" It looks like {' or '.join(fitting)}."
    if channel.kind_from_title:
        text += f" Only the table's name says {kind}: if these are pressures, rename it or write pressure:ID."
    if net and kind in ("pressure", "level") and all(_is_head(one, net) for one in outside):
        text += f" If it is a head, write head:{channel.sensor.element}."
    if channel.unit_is_in_file:
        return (
            f"{text} Check the element that it is mapped to, and the logger's scaling; factor and offset in the "
            "sensor table (--sensors) correct that."
        )
    return (
        f"{text} Give the unit with --unit {key}={fitting[0] if fitting else 'UNIT'} (units=), or confirm it with "
        f"--unit {key}={channel.unit}."
    )


def _fitting_units(outside: list[TraceMedian], net: Network | None) -> list[str]:
    """The usual units in which most readings are within bounds, the closest to the model first."""
    channel = outside[0].channel
    raw = np.array([one.size for one in outside]) / channel.to_si
    typical, low, high = np.array([(one.range.typical, one.range.low, one.range.high) for one in outside]).T
    known = (typical > 0) & (raw > 0)
    misfits = {}
    for name, factor in units.factors(net, channel.sensor).items():
        sizes, is_usual = raw * factor, name in _USUAL_UNITS[channel.sensor.kind].split()
        if is_usual and name != channel.unit and np.mean((sizes >= low) & (sizes <= high)) >= _MIN_AGREEING_SHARE:
            misfits[name] = abs(np.log(np.median(sizes[known] / typical[known]))) if known.any() else 0.0
    best = sorted(misfits, key=misfits.__getitem__)
    return [name for name in best if misfits[name] <= misfits[best[0]] + _UNIT_TIE_LOG][:_MAX_SUGGESTED_UNITS]


def _is_head(one: TraceMedian, net: Network) -> bool:
    elevation = net.model.nodes.elevation[one.channel.sensor.index]
    return bool(one.size > one.range.high and max(one.range.low, 0) < one.size - elevation <= one.range.high)


def _compare_tables(sizes: Sequence[TraceMedian], log: ReadLog) -> None:
    """A unit that changes from one export to the next would pass for a leak."""
    first: dict[str, TraceMedian] = {}
    for one in sorted(sizes, key=lambda one: one.source):
        sensor = one.channel.sensor
        if sensor.kind not in _UNIT_CHANGE_RATIO or one.span < _MIN_COMPARED_SPAN:
            continue
        other, ratio = first.setdefault(sensor.label, one), _UNIT_CHANGE_RATIO[sensor.kind]
        if min(one.size, other.size) <= 0 or 1 / ratio < one.size / other.size < ratio:
            continue
        if one.channel.unit_is_given and other.channel.unit_is_given:
            log.notes.append(
                f"{one.source} and {other.source} differ widely in the {sensor.kind} of {sensor.element}. "
                "If the network did not change, check whether the logger was moved or scaled anew."
            )
        else:
            log.notes.append(
                f"{one.source} and {other.source} differ in {sensor.kind} by as much as two units do. "
                "If their units differ, put them in the headers, as 'ID (unit)'."
            )
