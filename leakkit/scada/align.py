"""Readings with different steps or staggered timestamps, brought to common rows.

The sensors of one kind, usually the pressures, lead: they set the step of the rows. The others are then sampled,
averaged, interpolated or held to fit those rows.
"""

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.scada.cells.times import HOUR, ROUND_STEPS, SECOND
from leakkit.scada.traces import as_index

TimeSeries = tuple[Array, Array]  # times in microseconds, and values, without gaps

_HELD_KINDS = ("status", "setting")
# The first of these kinds that is present sets the step of the rows.
_LEADING_KINDS = (("pressure",), ("flow",), ("head", "level", "demand"), _HELD_KINDS)
_ROW_KINDS = ("pressure", "flow", "head", "level")  # a row needs a reading of one of these, or of the leading kind
_ROUND_STEPS = np.append(ROUND_STEPS, 2 * HOUR)
_INSTANT, _FOLLOWING, _PRECEDING = 0, 1, -1  # a row is an instant, or the mean of the step after or before it

# These limits are our estimates.
_POLL_DURATION = 300 * SECOND  # within which the answers to one poll come in
_SAME_STEP_RATIO = 1.5  # gaps between readings that differ by less than this factor are one step
_STEP_JITTER = 0.08  # share by which a step may differ from a round one
_MIN_ROW_GAP_STEPS = 0.75  # two stamps that are at least this far apart are separate rows
_MAX_OWN_STAMP_SHARE = 0.1  # of a sensor's readings at stamps of its own, if it still shares the others' stamps
_MAX_INTERPOLATION = 3 * HOUR  # a tank's level is close to straight over this long; its daily cycle is not
_MAX_MISSING_SHARE = 0.3  # of the rows, in a series that serves as a predictor
_MEAN_VARIANCE_RATIO = 0.8  # a mean must beat an instant by this much, as averaging out meter noise always helps
_REGRESSION_ROWS, _REGRESSION_SERIES = 2000, 50  # a time budget


def align(readings: pd.DataFrame, kinds: list[str]) -> pd.DataFrame:
    """See `Scada.aligned`."""
    times = readings.index.as_unit("us").asi8
    values = readings.to_numpy()
    present = ~np.isnan(values)
    steps = np.array([_usual_step(times[mask]) for mask in present.T])
    groups = (np.flatnonzero(np.isin(kinds, group) & (steps > 0)) for group in _LEADING_KINDS)
    leading = next((group for group in groups if len(group)), None)
    if leading is None:  # a single poll, whose answers may have come in one by one
        together = len(times) > 1 and times[-1] - times[0] <= _POLL_DURATION
        return readings.bfill().iloc[:1] if together else readings
    # The slowest quarter, and at least one sensor, may have rows without a reading.
    ranked = np.sort(steps[leading])
    step = int(ranked[max(len(ranked) - 1 - max(len(ranked) // 4, 1), 0)])
    if (steps == step).all() and _share_stamps(times, present, step):
        return readings
    leading = leading[steps[leading] <= step]
    series = [(times[mask], column[mask]) for mask, column in zip(present.T, values.T, strict=True)]
    coarse = leading[steps[leading] == step]
    # While the leading sensors are away, as between two campaigns of loggers, the other instruments make the rows.
    instruments = np.union1d(leading, np.flatnonzero(np.isin(kinds, _ROW_KINDS)))
    max_distance = np.where(np.isin(instruments, leading), step, steps[instruments]) / 2
    rows = _row_times(times, present[:, coarse], [series[at][0] for at in instruments], max_distance, step)
    fine = [at for at, own in enumerate(steps) if 0 < own <= step / _SAME_STEP_RATIO and kinds[at] not in _HELD_KINDS]
    mode = _best_downsampling([series[at] for at in coarse], [(series[at], steps[at]) for at in fine], rows, step)
    table = np.full((len(rows), len(kinds)), np.nan)
    for at, (own, kind) in enumerate(zip(series, kinds, strict=True)):
        if not len(own[0]):
            continue
        if kind in _HELD_KINDS:
            table[:, at] = _held(own, rows, step, _INSTANT if steps[at] == step else mode)
        elif at in fine:
            table[:, at] = _downsampled(own, steps[at], rows, step, mode)
        elif kind in ("level", "head"):
            table[:, at] = _interpolated(own, rows, step)
        else:
            table[:, at] = _nearest(own, rows, step / 2)
    kept = ~np.isnan(table[:, instruments]).all(axis=1)
    index = as_index(rows[kept], readings.index.tz).rename(readings.index.name)
    return pd.DataFrame(table[kept], index=index, columns=readings.columns)


def _usual_step(times: Array) -> int:
    """The usual time between readings, without jitter; 0 if there is only one reading."""
    if len(times) < 2:
        return 0
    gaps = np.diff(times)
    # A low quantile, so that a sensor that misses every other reading keeps its step.
    usual = np.quantile(gaps, 0.3, method="lower")
    usual = np.median(gaps[(gaps >= usual / _SAME_STEP_RATIO) & (gaps <= usual * _SAME_STEP_RATIO)])
    closest = _ROUND_STEPS[np.argmin(np.abs(np.log(_ROUND_STEPS / usual)))]
    return int(closest if abs(closest / usual - 1) < _STEP_JITTER else usual)


def _share_stamps(times: Array, present: Array, step: int) -> bool:
    """Whether the sensors share their timestamps: few readings fall at times that the busiest sensor lacks."""
    if np.all(np.diff(times) >= _MIN_ROW_GAP_STEPS * step):
        return True
    busiest = present[:, np.argmax(present.sum(axis=0))]
    return bool(np.all(present[~busiest].sum(axis=0) <= _MAX_OWN_STAMP_SHARE * present.sum(axis=0)))


def _row_times(times: Array, coarse: Array, reported: list[Array], max_distance: Array, step: int) -> Array:
    """The times of the common rows.

    They are the timestamps of the `coarse` sensors if those share them, and otherwise a regular grid at their commonest
    phase. The grid has a row wherever a sensor has `reported` within its `max_distance`.
    """
    own = times[coarse.any(axis=1)]
    shared = _share_stamps(own, coarse[coarse.any(axis=1)], step)
    phases, inverse = np.unique(own % step, return_inverse=True)
    counts = np.bincount(inverse, coarse.sum(axis=1)[coarse.any(axis=1)])
    phase = phases[np.argmax(counts)] if counts.max() >= 0.5 * coarse.sum(axis=0).max() else 0
    slots = np.zeros(0, dtype=np.int64)
    for stamps, most in zip(reported, max_distance, strict=True):
        nearest = (stamps - phase + (step - 1) // 2) // step * step + phase
        slots = np.union1d(slots, nearest[np.abs(nearest - stamps) <= most])
    if not shared:
        return slots
    return np.union1d(own, slots[np.isnan(_nearest((own, np.zeros(len(own))), slots, _MIN_ROW_GAP_STEPS * step))])


def _nearest(series: TimeSeries, rows: Array, max_distance: float) -> Array:
    """The closest reading within `max_distance`. One that lies midway between two rows serves the earlier."""
    times, values = series
    after = np.searchsorted(times, rows).clip(max=len(times) - 1)
    before = (after - 1).clip(min=0)
    closest = np.where(np.abs(times[after] - rows) <= np.abs(rows - times[before]), after, before)
    lag = times[closest] - rows
    return np.where((lag > -max_distance) & (lag <= max_distance), values[closest], np.nan)


def _downsampled(series: TimeSeries, own_step: int, rows: Array, step: int, mode: int) -> Array:
    """A finer series at each row's instant, or its mean over the interval that follows or precedes the row."""
    if mode == _INSTANT:
        return _nearest(series, rows, min(1.01 * own_step, step / 2))
    times, values = series
    edges = (rows, rows + step) if mode == _FOLLOWING else (rows - step + 1, rows + 1)
    start, end = (np.searchsorted(times, edge) for edge in edges)
    sums = np.concatenate([[0], np.cumsum(values - values[0])])
    mean = values[0] + (sums[end] - sums[start]) / np.maximum(end - start, 1)
    # Rounding in the running sum must not turn a pump at rest into one that runs.
    changes = np.concatenate([[0], np.cumsum(np.diff(values) != 0)])
    first, last = start.clip(max=len(times) - 1), (end - 1).clip(min=0)
    mean = np.where(changes[first] == changes[last], values[first], mean)
    return np.where(2 * (end - start) * own_step >= step, mean, np.nan)


def _held(series: TimeSeries, rows: Array, step: int, mode: int) -> Array:
    """A value that holds until the next reading: at each row's instant, or its mean over the row's interval."""
    times, values = series
    if mode == _INSTANT:
        last = np.searchsorted(times, rows, side="right") - 1
        return np.where(last >= 0, values[last], np.nan)
    area = np.concatenate([[0], np.cumsum(values[:-1] * np.diff(times))])
    start = rows if mode == _FOLLOWING else rows - step
    start, end = np.maximum(start, times[0]), start + step
    first, last = np.searchsorted(times, start, side="right") - 1, np.searchsorted(times, end).clip(min=1) - 1
    total = area[last] + values[last] * (end - times[last]) - area[first] - values[first] * (start - times[first])
    mean = np.where(first == last, values[first], total / np.maximum(end - start, 1))
    return np.where(end >= times[0], mean, np.nan)


def _interpolated(series: TimeSeries, rows: Array, step: int) -> Array:
    """A level or head at each row, on a straight line between readings that are not too far apart."""
    times, values = series
    after = np.searchsorted(times, rows)
    inside = (after > 0) & (after < len(times))
    gap = times[after.clip(max=len(times) - 1)] - times[(after - 1).clip(min=0)]
    between = np.interp(rows - times[0], times - times[0], values)
    inside &= gap <= max(_MAX_INTERPOLATION, _SAME_STEP_RATIO * step)
    return np.where(inside, between, _nearest(series, rows, step / 2))


def _best_downsampling(coarse: list[TimeSeries], fine: list[tuple[TimeSeries, int]], rows: Array, step: int) -> int:
    """Whether the fine series are best sampled at each row, or averaged after it or before it.

    A logger does not say whether its readings are instants or means. The mode wins under which a regression on the fine
    series best explains the coarse ones.
    """
    rows = rows[:: max(len(rows) // _REGRESSION_ROWS, 1)]
    modes = (_INSTANT, _FOLLOWING, _PRECEDING)
    usable = []
    for series, own_step in fine[:_REGRESSION_SERIES]:
        versions = np.array([_downsampled(series, own_step, rows, step, mode) for mode in modes])
        if np.mean(np.isnan(versions).any(axis=0)) < _MAX_MISSING_SHARE and np.nanstd(versions[0]) > 0:
            usable.append((versions - np.nanmean(versions[0])) / np.nanstd(versions[0]))
    if not usable:
        return _INSTANT
    predictors = np.stack(usable[: int(np.clip(len(rows) // 6, 1, 10))], axis=-1)
    complete = ~np.isnan(predictors).any(axis=(0, 2))
    misfits = []
    for series in coarse[:_REGRESSION_SERIES]:
        target = _nearest(series, rows, step / 2)
        known = complete & ~np.isnan(target)
        if known.sum() < predictors.shape[2] + 8 or np.ptp(target[known]) == 0:
            continue
        centred = target[known] - target[known].mean()
        designs = predictors[:, known] - predictors[:, known].mean(axis=1, keepdims=True)
        residuals = [centred - design @ np.linalg.lstsq(design, centred)[0] for design in designs]
        misfits.append(np.log(np.var(residuals, axis=1) / centred.var() + 1e-12))
    if not misfits:
        return _INSTANT
    score = np.mean(misfits, axis=0)
    return modes[int(np.argmin(score))] if score.min() < score[0] + np.log(_MEAN_VARIANCE_RATIO) else _INSTANT
