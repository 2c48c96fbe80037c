"""Learning what repeats from day to day in the demand that a pattern misses."""

import math
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.epanet.model import DAY, WEEK

_HOUR = 3600
_MAX_MULTIPLIERS = 120_000  # in a pattern: a year at five minutes fits
_SMOOTHING_TIME = 4 * _HOUR  # chosen on `benchmarks/calibration.py official`
# Our estimates:
ONE_DAY = 1.25 * DAY  # a shorter period counts as one day, as too few hours come twice
_FINEST_SLOT = 900  # s
_MAX_SIGNAL_SHARE = 0.9  # of the variance of one day's hourly corrections
_DAY_NOISE = 0.08  # of the mean demand, by which an hour's differs from one day to the next
_MIN_DEGREES = 6  # of freedom, to estimate the variance from day to day
_SIGNIFICANCE = 3.0  # standard deviations by which slots must differ more than their days do


@dataclass(frozen=True, eq=False)
class Week:
    """Where rows and the steps of a pattern lie in the week."""

    rows: Array  # seconds from a Monday's midnight, running on through the weeks
    steps: Array  # the same for the pattern steps of the model's first week; empty if those do not divide a day
    slots: tuple[tuple[int, bool], ...]  # each level's width (s), and whether it tells weekends from weekdays

    @classmethod
    def of(cls, conditions: Conditions, weekday_seconds: float) -> "Week":
        """`weekday_seconds` is the wall-clock time of the first row, counted from a Monday's midnight."""
        model, time = conditions.net.model, conditions.points.time
        step, spacing = model.times.pattern_step, float(np.median(np.diff(time))) if len(time) > 1 else 0.0
        ahead = (weekday_seconds - time[0]) % WEEK
        # A row may be the mean of the step after it or before it.
        choices = [time + side * spacing / 2 for side in (0, 1, -1)]
        middle = min(choices, key=lambda times: np.abs(model.factors(times) - conditions.points.factors).sum())
        first = (middle + model.times.pattern_start) // step * step - model.times.pattern_start
        steps = np.arange(0 if DAY % step else WEEK // step) * step - model.times.pattern_start
        hour = max(step, _HOUR)
        finer = ((max(step, _FINEST_SLOT), False),) if max(step, spacing) < _HOUR else ()
        return cls(first + ahead, steps + ahead, ((hour, False), (hour, True), *finer))

    def profile(self, values: Array) -> Array:
        """For each of `steps`: the mean of `values` in its slot, shrunk toward 0 as far as the days disagree."""
        residual, profile = values - values.mean(), np.zeros(len(self.steps))
        if np.ptp(self.rows) < ONE_DAY:
            width = self.slots[0][0]
            slot = _slot(self.rows, width, False)
            by_slot = _smoothed_and_halved(residual, slot, width)
            by_slot += _beyond_noise(residual - by_slot[slot], slot, len(by_slot))
            return by_slot[_slot(self.steps, width, False)]
        for width, weekends in self.slots:
            slot = _slot(self.rows, width, weekends)
            effect = _shrunk_means(residual, slot, (self.rows // DAY).astype(int), 2 * math.ceil(DAY / width))
            residual, profile = residual - effect[slot], profile + effect[_slot(self.steps, width, weekends)]
        return profile


def reshaped(pattern: Array, profile: Array, steady: float) -> Array:
    """`pattern` with a week's `profile` and a `steady` part added, both as shares of its mean."""
    pattern = pattern[:1] if np.ptp(pattern) == 0 else pattern
    day = profile[: len(profile) // 7]
    profile = np.zeros(1) if not profile.any() else day if np.array_equal(np.tile(day, 7), profile) else profile
    length = math.lcm(len(pattern), len(profile))
    if length > _MAX_MULTIPLIERS:
        length, profile = len(pattern), np.zeros(1)
    shape = np.resize(pattern, length) + (np.abs(pattern).mean() or 1.0) * (np.resize(profile, length) + steady)
    return shape.clip(min(pattern.min(), 0))


def _slot(seconds: Array, width: int, weekends: bool) -> Array:
    is_weekend = weekends & (seconds % WEEK >= 5 * DAY)
    return (seconds % DAY // width).astype(int) + is_weekend * math.ceil(DAY / width)


def _smoothed_and_halved(values: Array, slot: Array, width: int) -> Array:
    """Each slot's correction, smoothed over hours and then halved, because one day cannot tell a pattern from noise.

    See equation 8 in docs/methods/calibration.md.
    """
    rows = np.bincount(slot, minlength=math.ceil(DAY / width))
    mean, seen = np.bincount(slot, values, len(rows)) / rows.clip(1), np.flatnonzero(rows)
    variance, autocovariance = mean @ mean / len(seen), mean @ np.roll(mean, 1) / len(seen)
    if autocovariance <= variance / math.sqrt(len(seen)):
        return np.zeros(len(rows))
    apart = np.abs(np.arange(len(rows))[:, None] - seen) * width
    signal = min(autocovariance * math.exp(width / _SMOOTHING_TIME), _MAX_SIGNAL_SHARE * variance)
    covariance = signal * np.exp(-np.minimum(apart, DAY - apart) / _SMOOTHING_TIME)
    return 0.5 * covariance @ np.linalg.solve(covariance[seen] + (variance - signal) * np.eye(len(seen)), mean[seen])


def _beyond_noise(values: Array, slot: Array, slots: int) -> Array:
    """Each slot's mean, as far as the means are too large to be one day's noise.

    See equation 9 in docs/methods/calibration.md.
    """
    rows = np.bincount(slot, minlength=slots)
    mean = np.bincount(slot, values, slots) / rows.clip(1)
    return mean * max(1 - _DAY_NOISE**2 * np.count_nonzero(rows) / max(mean @ mean, 1e-300), 0)


def _shrunk_means(values: Array, slot: Array, day: Array, slots: int) -> Array:
    """A one-way random-effects estimate, in which each day gives each slot one number.

    See equation 7 in docs/methods/calibration.md.
    """
    cells, cell = np.unique(day * slots + slot, return_inverse=True)
    means, slot = np.bincount(cell, values) / np.bincount(cell), cells % slots
    days = np.bincount(slot, minlength=slots)
    mean, used = np.bincount(slot, means, slots) / days.clip(1), int((days > 0).sum())
    degrees = len(cells) - used
    if degrees < _MIN_DEGREES:
        return np.zeros(slots)
    within, between = ((means - mean[slot]) ** 2).sum() / degrees, days @ mean**2 / used
    if between <= within * (1 + _SIGNIFICANCE * math.sqrt(2 / used + 2 / degrees)) + 1e-12:
        return np.zeros(slots)
    variance = (between - within) * used / len(cells)
    return mean * days * variance / (days * variance + within + 1e-300)
