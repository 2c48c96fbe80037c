"""Loggers whose clock is off, throughout or for a time, found from the lag at which they agree with the others.

There are three stages. Blocks of rows suggest lags (`clock_suspects`). The whole record is cut into periods of one lag
each (`clock_periods`). Each period is then judged here, on how the readings differ from those of the day before. The
sensors with which a suspect is compared are its references.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.network import Network
from leakkit.scada.cells.times import DAY, HOUR, MINUTE
from leakkit.scada.faults.clock_periods import Period, find_periods
from leakkit.scada.faults.clock_suspects import MAX_ROWS, Suspect, find_suspects, grid_on_stamps
from leakkit.scada.faults.interpolation import Interpolator, pattern_factors, spaced_times
from leakkit.scada.faults.lags import MIN_CORRELATION, changes, correlation, effective_changes, is_significant
from leakkit.scada.records import Record
from leakkit.scada.timezones import TimeAxis
from leakkit.scada.traces import ReadLog

_KINDS = ("pressure", "head", "flow", "level")

# These limits are our estimates.
_MIN_READINGS = 20
_MIN_EFFECTIVE_CHANGES = 5  # changes that a lag must rest on; a pump's few starts and stops can match by chance
_MAX_OFF_PEAK_RATIO = 0.75  # the correlation with no lag, or one step off the lag, over that at the lag
_MIN_ONE_STEP_CORRELATION = 0.7  # for a lag of one step, as a tank's delayed response can reach nearly this
# A shifted daily shape raises a suspicion if the correlation at the lag reaches the first of these, and that with no
# lag is at most the second times as large.
_MIN_SHAPE_CORRELATION, _MAX_SHAPE_RATIO = 0.9, 0.7
_MAX_REFERENCES = 4  # sensors with which a suspect is compared: a time budget


class _Diagnosis(NamedTuple):
    record: Record
    references: list[Record]
    sure: list[Period]
    doubtful: list[Period]
    jump_spans: list[tuple[int, int]]  # the spans of time in which its clock jumped


def correct_clocks(records: Sequence[Record], net: Network | None, axis: TimeAxis, log: ReadLog) -> None:
    """Correct the times of the loggers whose clock is surely off, and name those whose clock may be."""
    sensors = [Interpolator(r) for r in records if r.channel.sensor.kind in _KINDS and len(r.times) >= _MIN_READINGS]
    suspects = find_suspects(sensors)
    in_minority = {suspect.sensor for suspect in suspects if suspect.majority_lags}
    diagnosed = [_diagnose(suspect, in_minority, net, axis) for suspect in suspects]
    corrected = {one.record for one in diagnosed if one.sure}
    for record, references, sure, doubtful, jump_spans in diagnosed:
        others = first_few(reference.channel.tag for reference in references)
        if doubtful and not corrected.issuperset(references):
            _report_suspicion(record, others, doubtful, axis, log)
        if sure:
            _correct(record, others, sure, jump_spans, axis, log)


def _diagnose(suspect: Suspect, in_minority: set[Interpolator], net: Network | None, axis: TimeAxis) -> _Diagnosis:
    """The periods in which a suspect's clock is surely off, and those in which it may be.

    A reference that is `in_minority` has a suspect clock itself, so it can raise a suspicion but prove nothing.
    """
    ranked = [reference for reference, _ in suspect.references.most_common()]
    trusted = [reference for reference in ranked if reference not in in_minority]
    references = (trusted or ranked)[:_MAX_REFERENCES]
    periods, jump_spans = find_periods(suspect, references, suspect.likely_lags(references[0]))
    diagnosed = _Diagnosis(suspect.sensor.record, [reference.record for reference in references], [], [], jump_spans)
    for period in periods:
        verdict = _verdict(suspect, references, period, periods, net) if period.lag else "right"
        if (
            verdict == "sure"
            and trusted
            and not _demand_pattern_fits_better(suspect.sensor, references[0], period, net, axis)
        ):
            diagnosed.sure.append(period)
        elif verdict != "right":
            diagnosed.doubtful.append(period)
    return diagnosed


def _verdict(
    suspect: Suspect, references: list[Interpolator], period: Period, periods: list[Period], net: Network | None
) -> Literal["sure", "doubtful", "right"]:
    """Whether the clock is surely off in `period`, doubtful, or right. `periods` are all those of the record.

    It is surely off if the correlation at the lag is significant, falls away one step to either side, holds in both
    halves of the period, and a clear majority of the sensors shows that lag.
    """
    sensor, step, lag = suspect.sensor, suspect.step, period.lag
    kind, is_one_step = sensor.record.channel.sensor.kind, abs(lag) <= step
    if kind == "level" and is_one_step:  # a flow may be the mean of the step before or after its time
        return "right"
    times = grid_on_stamps(sensor, period.first, period.end, step)
    times = times[:: len(times) // MAX_ROWS + 1]
    holding = np.searchsorted([one.end for one in periods], times - DAY, "right")
    day_before = times - DAY + lag - np.array([one.lag for one in periods])[holding]
    own = changes(sensor, times, step)
    corrected, as_logged = (own - changes(sensor, earlier, step) for earlier in (day_before, times - DAY))

    def residual(reference: Interpolator, shift: int) -> Array:
        return changes(reference, times + shift, step) - changes(reference, times + shift - DAY, step)

    best = max(references, key=lambda reference: correlation(corrected, residual(reference, lag)))
    theirs = residual(best, lag)
    at_lag, rows = correlation(corrected, theirs)
    unshifted = [correlation(as_logged, residual(reference, 0)) for reference in references]
    if any(is_significant(*one) and one[0] > _MAX_OFF_PEAK_RATIO * at_lag for one in unshifted):
        return "right"
    is_agreed = (
        at_lag >= MIN_CORRELATION
        and is_significant(at_lag, rows)
        and effective_changes(corrected, theirs) >= _MIN_EFFECTIVE_CHANGES
    )
    if not is_agreed:
        shapes = [[correlation(own, changes(one, times + shift, step)) for shift in (lag, 0)] for one in references]
        (at_lag, rows), (at_own, _) = max(shapes)
        is_shifted = (
            at_lag >= _MIN_SHAPE_CORRELATION and is_significant(at_lag, rows) and at_own <= _MAX_SHAPE_RATIO * at_lag
        )
        return "doubtful" if is_shifted else "right"
    if is_one_step and at_lag < _MIN_ONE_STEP_CORRELATION:
        return "right"
    is_control = is_one_step and _may_be_control(sensor, references, lag, np.nansum(corrected * theirs), best)
    if is_control and (net is None or "prv" in net.model.links.kind):
        return "right"
    beside = [correlation(corrected, residual(best, lag + side))[0] for side in (-step, step)]
    is_sharp = max(*beside, unshifted[references.index(best)][0]) <= _MAX_OFF_PEAK_RATIO * at_lag
    # Agreement in one half must not carry the other, in which the clock may be right.
    halves = np.array_split(np.flatnonzero(np.isfinite(corrected + theirs)), 2)
    is_even = all(
        not count or size > at_lag / 2 for size, count in (correlation(corrected[h], theirs[h]) for h in halves)
    )
    has_majority = any(abs(lag - one) < step for one in suspect.majority_lags)
    return "sure" if is_sharp and is_even and has_majority and not is_control else "doubtful"


def _may_be_control(
    sensor: Interpolator, references: list[Interpolator], lag: int, covariance: float, best: Interpolator
) -> bool:
    """Whether the pressure rises after the flow does, as a valve or pump that follows a meter makes it do.

    Friction would make it fall.
    """
    is_meter = sensor.record.channel.sensor.kind == "flow"
    if any((one.record.channel.sensor.kind == "flow") == is_meter for one in references):
        return False
    meter = sensor if is_meter else best
    return (lag > 0) == is_meter and covariance * meter.record.values.mean() > 0


def _demand_pattern_fits_better(
    sensor: Interpolator, reference: Interpolator, period: Period, net: Network | None, axis: TimeAxis
) -> bool:
    """Whether the model's demand fits the logger's clock far better than the others', which may all be in UTC."""
    if net is None:
        return False
    step, totals = max(sensor.step, HOUR), net.model.base_demands.sum(axis=0)
    times = spaced_times(period.first, period.end, sensor.step, MAX_ROWS)
    logged = [changes(sensor, times, step), changes(reference, times + period.lag, step)]

    def fit(lag: int) -> float:
        now, before = (pattern_factors(times + lag - back, net, axis) @ totals for back in (0, step))
        return max(correlation(series, now - before)[0] for series in logged)

    own = fit(0)
    return own >= MIN_CORRELATION and fit(period.lag) < _MAX_SHAPE_RATIO * own


def _describe_periods(record: Record, periods: list[Period], axis: TimeAxis) -> str:
    """As "60 min behind from 2024-03-31 02:00"."""
    parts = []
    for period in periods:
        part = f"{abs(period.lag) / MINUTE:g} min {'behind' if period.lag > 0 else 'ahead'}"
        part += f" from {axis.format(period.first)}" * bool(period.first > record.times[0])
        parts.append(part + f" until {axis.format(period.end)}" * bool(period.end <= record.times[-1]))
    return first_few(parts)


def _report_suspicion(record: Record, others: str, periods: list[Period], axis: TimeAxis, log: ReadLog) -> None:
    tag, period = record.channel.tag, periods[0]
    detail = (
        f"It seems {_describe_periods(record, periods, axis)} beside {others}, but the readings do not prove "
        "that, or which clock is right. In the sensor table (--sensors), a time_offset_min of "
        f"{period.lag / MINUTE:g} corrects it, and 0 says that it is right."
    )
    if period.first > record.times[0] or period.end <= record.times[-1]:
        detail += " For a part of the record, export that part under a tag of its own."
    record.report_suspicion("clock", f"The clock of {tag} may be off.", detail, log)


def _correct(
    record: Record, others: str, periods: list[Period], jump_spans: list[tuple[int, int]], axis: TimeAxis, log: ReadLog
) -> None:
    """Shift the times of the `periods`, and set aside the readings that may lie on either side of a jump."""
    note = (
        f"The clock of {record.channel.tag} is {_describe_periods(record, periods, axis)}, by its agreement with "
        f"{others}, so its times were corrected. A time_offset_min of 0 in the sensor table (--sensors) keeps them as "
        "they are."
    )
    record.report_correction("clock", f"The clock of {record.channel.tag} is off.", note, log)
    reason, edges = "near a jump of the logger's clock", [edge for one in periods for edge in (one.first, one.end)]
    for first, last in jump_spans:
        if any(first <= edge <= last for edge in edges):
            is_near = (record.times >= first) & (record.times <= last)
            # For a pump at rest it makes no difference when the clock jumped.
            record.set_aside(is_near & (record.values != 0), reason, log)
    times = record.times.copy()
    for period in periods:
        times[(record.times >= period.first) & (record.times < period.end)] += period.lag
    record.times = times
    # Where the corrected times overlap, one of the two readings was on the other side of the jump.
    overlaps = np.zeros(len(times), bool)
    overlaps[1:] = times[1:] <= np.maximum.accumulate(times)[:-1]
    overlaps[:-1] |= times[:-1] >= np.minimum.accumulate(times[::-1])[::-1][1:]
    record.set_aside(overlaps, reason, log)
