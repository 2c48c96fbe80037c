"""Values that are logged only when they change by more than a deadband, which is called reporting by exception."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leakkit._checks import first_few
from leakkit._text import counted
from leakkit._types import Array
from leakkit.network import Network
from leakkit.scada.cells.times import DAY, HOUR, MINUTE, ROUND_STEPS
from leakkit.scada.faults.stuck import is_regulated, may_rest
from leakkit.scada.records import Record
from leakkit.scada.traces import ReadLog

_KINDS = ("pressure", "head", "level", "flow", "demand")  # statuses and settings hold in any case
_FORCED_PERIODS = HOUR * np.array([1, 2, 3, 4, 6, 8, 12, 24])  # at which a logger may write whatever the value is

# These limits are our estimates.
_SHORT_QUANTILE, _LONG_QUANTILE = 0.1, 0.95  # of the times between readings
_SKIP_RATIO = 1.5  # a time between readings that is this much longer than the short ones has skipped a step
_MIN_SKIP_SHARE = 0.05  # of the readings
_DEADBAND_QUANTILE = 0.03  # of the changes; a file may begin or end with a reading that is no change
_SMALL_CHANGE_DEADBANDS = 1.9  # a smaller change has only just passed the deadband; a steady rise makes 2 in a skip
_MIN_SMALL_CHANGES, _MIN_SMALL_SHARE = 10, 0.3  # such changes after a skip, and their share, that prove a deadband
_MIN_LIKELY_SMALL_SHARE = 0.2  # their share among all changes, if another sensor of the table has proved one
_MIN_FORCED_SHARE = 0.9  # of the full hours, or other periods, at which a logger that writes at them has a reading
_MIN_HEARTBEATS = 3  # readings without a change, after equal times, that show how long a logger may be silent
_JITTER_SHARE = 0.1  # share of a step by which a stamp may be late
_OUTAGE_READINGS = 8  # a silence is an outage if the same hours of other days hold this many readings
_COMPARED_DAYS = 3  # before it, and as many after it
_OUTAGE_RATIO = 2  # it must also be this much longer than the sensor's long silences; twice that without other days
_MAX_HELD_PER_READING = 50  # rows; a memory budget
_SAMPLED_READINGS = 20_000  # of a sensor, from which its way of logging is found: a time budget
_MAX_SAMPLED_SENSORS = 10  # of a table, from which its outages are found: a time budget


class _LoggingMode(NamedTuple):
    """How a sensor that may be logged on change behaves."""

    is_sure: bool
    deadband: float
    heartbeat: float  # the longest that it stays silent; inf if that is not known


def hold_values(records: Sequence[Record], net: Network | None, log: ReadLog) -> None:
    """Give each sensor that is logged on change a reading at every step, but for its outages."""
    analogue = [r for r in records if r.channel.sensor.kind in _KINDS and len(r.times) and not r.from_volumes]
    scans = {record.source: np.inf for record in analogue}
    for record in analogue:
        scans[record.source] = min(scans[record.source], _short_gap(record))
    judged = [(record, _logging_mode(record, scans[record.source])) for record in analogue]
    regular = [record.step for record, mode in judged if not mode and record.step]
    tables: dict[str, list[tuple[Record, _LoggingMode]]] = {}
    for record, mode in judged:
        if mode:
            tables.setdefault(record.source, []).append((record, mode))
    # A sensor that seldom changes shows little by itself, so the others in its table speak for it.
    tables = {source: table for source, table in tables.items() if any(mode.is_sure for _, mode in table)}
    if not tables:
        return
    held = [record for table in tables.values() for record, _ in table]
    step = _step(held, min(min(scans[source] for source in tables), np.median(regular) if regular else np.inf))
    phase, end = _phase(held, step), max(record.times[-1] for record in analogue)
    outages: dict[str, int] = {}
    for table in tables.values():
        stamps = [record.times // step * step for record, _ in table[:_MAX_SAMPLED_SENSORS]]
        reported = np.unique(np.concatenate(stamps))
        silences = reported[_outages(reported, end, step, np.full(len(reported), _OUTAGE_READINGS)) & (len(stamps) > 1)]
        for record, mode in table:
            starts = np.concatenate([record.times[_own_outages(record, mode, end, step, net)], silences])
            # An outage of the table may be the sensor's own too, or come before its first reading.
            outages[record.channel.tag] = len(set(np.searchsorted(record.times, starts + step).tolist()) - {0})
            rows = np.arange(phase + (record.times[0] - phase) // step * step, end + 1, step)
            _hold(record, starts + step, rows, step)
    note = f"{first_few(outages)}: values are logged only on change, so each was held until the next, at steps of "
    note += f"{step / MINUTE:.4g} min. They can be off by the logger's deadband."
    if broken := [tag for tag, count in outages.items() if count]:
        note += f" No value was held through {counted(sum(outages.values()), 'likely outage')} of {first_few(broken)}."
    log.notes.append(note)


def _short_gap(record: Record) -> float:
    gaps = np.diff(record.times[:_SAMPLED_READINGS])
    return float(np.quantile(gaps, _SHORT_QUANTILE, method="lower")) if len(gaps) else np.inf


def _logging_mode(record: Record, scan: float) -> _LoggingMode | None:
    """How a sensor is logged on change, or None if it is not. `scan` is the shortest step in its table.

    Such readings skip steps, and never change by less than the deadband. After an ordinary gap, any change may come.
    """
    times, values = record.times[:_SAMPLED_READINGS], record.values[:_SAMPLED_READINGS]
    gaps, changes = np.diff(times), np.abs(np.diff(values))
    if len(gaps) < _MIN_SMALL_CHANGES:
        is_sparse = not len(gaps) or np.median(gaps) > _SKIP_RATIO * scan
        is_regular = len(gaps) > 1 and np.ptp(gaps) <= _JITTER_SHARE * scan
        return _LoggingMode(False, 0.0, np.inf) if is_sparse and not is_regular and np.all(changes > 0) else None
    skipped = gaps > _SKIP_RATIO * _short_gap(record)
    longest = np.quantile(gaps, _LONG_QUANTILE, method="higher")
    unforced = gaps < longest - _JITTER_SHARE * scan
    if period := _forced_period(times):
        unforced &= times[1:] % period != 0
    # A quiet sensor's readings may be nearly all heartbeats, with its few changes at odd times between them.
    if not unforced.any() or (skipped.mean() < _MIN_SKIP_SHARE and np.ptp(gaps[unforced]) < scan):
        return None
    deadband = np.quantile(changes[unforced], _DEADBAND_QUANTILE, method="higher")
    if deadband == 0:
        return None
    after_skips = changes[unforced & skipped]
    small_changes = np.sum(after_skips < _SMALL_CHANGE_DEADBANDS * deadband)
    is_sure = small_changes >= max(_MIN_SMALL_CHANGES, _MIN_SMALL_SHARE * len(after_skips))
    # Without a deadband, few changes are nearly as small as the smallest.
    if not is_sure and np.mean(changes[unforced] < _SMALL_CHANGE_DEADBANDS * deadband) < _MIN_LIKELY_SMALL_SHARE:
        return None
    beats = gaps[(changes < deadband / 2) & ~unforced]
    heartbeat = np.quantile(beats, _LONG_QUANTILE) if len(beats) >= _MIN_HEARTBEATS else np.inf
    return _LoggingMode(bool(is_sure), float(deadband), float(period or heartbeat) if len(beats) else np.inf)


def _forced_period(times: Array) -> int:
    """An hour, or the shortest longer period, at whose every start there is a reading; 0 if there is none."""
    for period in _FORCED_PERIODS.tolist():
        on_time = times % period == 0
        if on_time.sum() >= max(_MIN_FORCED_SHARE * np.ptp(times) / period, _MIN_HEARTBEATS) and not on_time.all():
            return period
    return 0


def _step(held: list[Record], scan: float) -> int:
    """The round step nearest to that at which the loggers look at their values, if memory allows it."""
    nearest = ROUND_STEPS[np.argmin(np.abs(np.log(ROUND_STEPS / scan)))]
    spans, readings = sum(float(np.ptp(record.times)) for record in held), sum(len(record.times) for record in held)
    least = max(nearest, spans / (_MAX_HELD_PER_READING * readings))
    return int(ROUND_STEPS[least <= ROUND_STEPS].min(initial=max(least, ROUND_STEPS[-1])))


def _phase(held: list[Record], step: int) -> int:
    """Where in a step most stamps lie; 0 if they come at any moment."""
    stamps = np.concatenate([record.times[:_SAMPLED_READINGS] for record in held[:_MAX_SAMPLED_SENSORS]])
    phases, counts = np.unique(stamps % step, return_counts=True)
    return int(phases[np.argmax(counts)]) if 2 * counts.max() > len(stamps) else 0


def _own_outages(record: Record, mode: _LoggingMode, end: int, step: int, net: Network | None) -> Array:
    """The readings after which the logger was down."""
    # A value that has only just passed the deadband was probably within it before, so more must speak against that.
    is_small_change = np.abs(np.diff(record.values, append=np.inf)) < _SMALL_CHANGE_DEADBANDS * mode.deadband
    down, peak = _outages(record.times, end, step, _OUTAGE_READINGS * (1 + is_small_change)), record.peak
    for at in np.flatnonzero(down).tolist():
        down[at] = not (may_rest(record, record.values[at], peak, net) or is_regulated(record, net))
    return down | (np.diff(record.times, append=end) > _SKIP_RATIO * mode.heartbeat)


def _outages(times: Array, end: int, step: int, fewest: Array) -> Array:
    """Which of `times` are followed by an outage: a day's silence, or a long one at hours that are usually busy.

    The same hours of another day count as busy if they hold at least `fewest` readings, which is given for each time.
    """
    gaps = np.diff(times, append=end)
    down = gaps >= DAY
    least = _OUTAGE_RATIO * np.quantile(gaps, _LONG_QUANTILE, method="lower")
    long = np.flatnonzero((gaps > max(least, _OUTAGE_READINGS * step)) & ~down)
    days = np.arange(1, _COMPARED_DAYS + 1)
    opens = times[long, None] + DAY * np.concatenate([-days, days])
    closes = opens + gaps[long, None]
    is_busy = np.searchsorted(times, closes) - np.searchsorted(times, opens, "right") >= fewest[long, None]
    is_seen = (opens >= times[0]) & (closes <= end)
    is_far_longer = gaps[long] > 2 * least
    down[long] = np.where(is_seen.any(axis=1), 2 * (is_busy & is_seen).sum(axis=1) > is_seen.sum(axis=1), is_far_longer)
    return down


def _hold(record: Record, outages: Array, rows: Array, step: int) -> None:
    """A value holds until the next, or until a reading that was set aside or the start of one of the `outages`."""
    moments = rows + int(_JITTER_SHARE * step)
    last = np.searchsorted(record.times, moments, "right") - 1
    since = record.times[last]
    lost = np.sort(np.concatenate([outages, *record.set_aside_times]))
    is_unbroken = np.searchsorted(lost, moments, "right") == np.searchsorted(lost, since, "right")
    kept = (last >= 0) & is_unbroken
    record.times, record.values = rows[kept], record.values[last[kept]]
