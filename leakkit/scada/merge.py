"""Each sensor's readings from all tables as one series, whatever the order of files and rows."""

from dataclasses import replace

import numpy as np

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.scada.cells.times import NO_TIME, SECOND
from leakkit.scada.records import Record
from leakkit.scada.timezones import TimeAxis, note_repeated_hour
from leakkit.scada.traces import ReadLog, Trace, as_index

# Two exports of one reading may be rounded differently, by up to this share of its usual size (our estimate).
_ROUNDING_SHARE = 2e-4


def merge(traces: list[Trace], axis: TimeAxis, log: ReadLog) -> list[Record]:
    """A record for each sensor, and another for its totaliser. It empties `traces`, to free their memory in turn."""
    by_sensor: dict[tuple[str, bool], list[Trace]] = {}
    for trace in traces:
        by_sensor.setdefault((trace.channel.sensor.label, trace.channel.is_volume), []).append(trace)
    traces.clear()
    records: list[Record] = []
    for key in list(by_sensor):
        record = _joined([_usable(trace, axis, log) for trace in by_sensor.pop(key)], axis, log)
        if records and np.array_equal(record.times, records[-1].times):
            record.times = records[-1].times
        records.append(record)
    return records


def _joined(parts: list[Record], axis: TimeAxis, log: ReadLog) -> Record:
    """One record from those of the same sensor in several tables."""
    parts.sort(key=lambda part: (part.channel.tag, part.channel.unit, part.source))
    times, values = np.concatenate([part.times for part in parts]), np.concatenate([part.values for part in parts])
    channel = replace(parts[0].channel, accuracy=float(np.fmax.reduce([part.channel.accuracy for part in parts])))
    # What the table says of one of a sensor's tags shows that the user has seen to all of them.
    for part in parts:
        stated = {name: value for name, value in vars(part.channel.adjustment).items() if value is not None}
        channel = replace(channel, adjustment=replace(channel.adjustment, **stated))
    record = Record(channel, first_few(dict.fromkeys(part.source for part in parts)), times, values)
    record.set_aside_times = [times for part in parts for times in part.set_aside_times]
    if not (np.diff(times) > 0).all():
        _settle_repeats(record, first_few(dict.fromkeys(part.channel.tag for part in parts)), axis, log)
    return record


def _usable(trace: Trace, axis: TimeAxis, log: ReadLog) -> Record:
    """A trace on the common time axis and in SI units, without its gaps and rejected values."""
    times = axis.times_of(trace)
    if minutes := trace.channel.adjustment.time_offset_min:
        times = np.where(times == NO_TIME, NO_TIME, times + round(minutes * 60 * SECOND))
    gone = np.zeros(len(times), bool)
    for reason, mask in trace.rejected.items():
        log.set_aside(trace.channel.sensor.label, reason, times[mask & ~gone], trace.source)
        gone |= mask
    kept = ~gone & ~np.isnan(trace.values)
    return Record(trace.channel, trace.source, times[kept], trace.values[kept] * trace.channel.to_si, [times[gone]])


def _settle_repeats(record: Record, tags: str, axis: TimeAxis, log: ReadLog) -> None:
    """Readings of one time that agree count once. If they disagree there is no telling which is right."""
    order = np.lexsort((record.values, record.times))
    times, values = record.times, record.values = record.times[order], record.values[order]
    first = np.flatnonzero(np.concatenate([[True], np.diff(times) > 0]))
    counts = np.diff(first, append=len(times))
    low, high = values[first], values[first + counts - 1]
    differ = high - low > _ROUNDING_SHARE * np.median(np.abs(values))
    if record.channel.is_volume and len(first) > 1:  # a count is large beside what it gains in a step
        differ |= high - low > np.mean(np.abs(np.diff(low))) / 2
    if differ.sum() > max(len(first) / 2, 2):
        at = int(np.argmax(differ))
        when, factor = as_index(times[first[at : at + 1]], axis.tz)[0], record.channel.to_si
        raise ScadaError(
            f"{record.source}: {record.channel.sensor.label} ({tags}) has different readings for the same time at "
            f"{differ.sum():,} of {len(first):,} times, such as {low[at] / factor:g} and {high[at] / factor:g} at "
            f"{when:%Y-%m-%d %H:%M}. If these are different quantities, head them kind:ID or map them with --sensors "
            "(sensors=). Otherwise leave one out, or export the times in full.",
            [record.channel.sensor.element],
        )
    if differ.any() and axis.tz is None:
        note_repeated_hour(times[first[differ]], log)
    record.set_aside(np.repeat(differ, counts), "differs from another reading of the same time", log)
    copies = np.diff(record.times, prepend=record.times[:1] - 1) == 0
    record.set_aside(copies, "repeats another reading of the same time", log)
