"""Minimum night flows, and what their history shows: the best week so far, and the rate of rise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from leakkit._types import Array
from leakkit.districts.averages import mean, median, robust_std
from leakkit.districts.hours import Clock

WEEK_DAYS, YEAR_DAYS = 7, 365.25
_NIGHT_HOURS = 6  # from midnight
MEDIAN_STD_FACTOR = 1.2533  # √(π/2): the standard error of a median of normal values, over that of their mean
# Our estimates:
_MIN_NIGHT_HOURS, _MIN_NIGHT_SHARE = 3, 2 / 3  # the hours of a night that must be read, and their share of the usual
_MIN_DAY_USE_SHARE = 1 / 3  # of the usual use above the night flow; with less, a meter or the supply has failed
_MIN_TREND_WEEKS, _MAX_TREND_WEEKS = 4, 104  # on which a rate of rise rests
_MIN_SCATTER_WEEKS = 8  # that show how much one week differs from the next


@dataclass(frozen=True, eq=False)
class Nights:
    """Each day's minimum night flow, or NaN."""

    by_hour: Array  # days × 24
    minimum: Array
    hour: Array  # of the minimum; the usual one where a night has none

    @classmethod
    def of(cls, hourly: Array, clock: Clock) -> Self:
        by_hour = clock.by_day(hourly)
        night = np.nan_to_num(by_hour[:, :_NIGHT_HOURS], nan=np.inf)
        counts = np.isfinite(night).sum(axis=1)
        is_read = counts >= np.fmax(_MIN_NIGHT_HOURS, _MIN_NIGHT_SHARE * median(counts[counts > 0]))
        hour = night.argmin(axis=1)
        usual = np.bincount(hour[is_read], minlength=1).argmax()
        return cls(by_hour, np.where(is_read, night.min(axis=1), np.nan), np.where(is_read, hour, usual))

    @property
    def latest(self) -> Array:
        """The last seven days that have a night flow."""
        return np.flatnonzero(np.isfinite(self.minimum))[-WEEK_DAYS:]

    @property
    def flow(self) -> float:
        """The night flow: the median of the last seven nights; equation 2 in docs/methods/night-flow.md."""
        return median(self.minimum[self.latest])

    @property
    def minimum_bias(self) -> float:
        """How far `flow`, as the lowest of six noisy hours, lies below the usual flow in the quietest one."""
        usual = [median(hour) for hour in self.by_hour[self.latest, :_NIGHT_HOURS].T]
        return float(np.fmax(np.fmin.reduce(usual) - self.flow, 0))

    @cached_property
    def is_usual(self) -> Array:
        """The days on which customers were seen to draw water as they usually do."""
        use = np.array([mean(day) for day in self.by_hour]) - self.minimum
        use[-1] = np.nan  # that day may have hardly begun
        return np.isfinite(self.minimum) & ~(use < _MIN_DAY_USE_SHARE * median(use))

    def at_minimum(self, by_hour: Array) -> Array:
        """Each day's value of `by_hour` (days × 24) in the hour of its minimum flow."""
        return by_hour[np.arange(len(by_hour)), self.hour]


def best_week(nightly: Array) -> tuple[float, int]:
    """The lowest median of seven nights in a row that have a value, and the last of those nights."""
    days = np.flatnonzero(np.isfinite(nightly))
    if not len(days):
        return np.nan, -1
    length = min(WEEK_DAYS, len(days))
    medians = np.median(sliding_window_view(nightly[days], length), axis=1)
    return float(medians.min()), int(days[medians.argmin() + length - 1])


def night_std(nightly: Array) -> float:
    """The standard deviation of one night, from the differences between nights, so that steps and trends drop out."""
    return float(np.nan_to_num(robust_std(np.diff(nightly[np.isfinite(nightly)])) / np.sqrt(2)))


def gap_by_chance(nightly: Array) -> float:
    """How far the best week may lie below the last by chance; equation 13 in docs/methods/night-flow.md."""
    weeks, error = _weekly(nightly), MEDIAN_STD_FACTOR * night_std(nightly) / np.sqrt(WEEK_DAYS)
    weeks = weeks[np.isfinite(weeks)]
    if len(weeks) >= _MIN_SCATTER_WEEKS:
        error = max(error, night_std(weeks))
    error *= 1 + 2 / np.sqrt(np.isfinite(nightly).sum())  # few nights show their scatter only roughly
    # The expected lowest of n normal values is about √(2 ln n) deviations down, and the last week may be two up.
    return float(error * (np.sqrt(2 * np.log(max(len(weeks), 1))) + 2))


def rate_of_rise(nightly: Array, repairs: Sequence[int]) -> float:
    """The rise in a year, as the median slope between weeks; equation 14 in docs/methods/night-flow.md.

    This is the estimator of Theil and Sen. Two weeks are not compared if one of the days `repairs` lies between them.
    """
    weeks = _weekly(nightly)[-_MAX_TREND_WEEKS:]
    ends = len(nightly) - WEEK_DAYS * np.arange(len(weeks))[::-1]
    opens, closes = (np.searchsorted(np.sort(repairs), day, "right") for day in (ends - WEEK_DAYS, ends - 1))
    first, second = np.triu_indices(len(weeks), 1)
    slopes = ((weeks[second] - weeks[first]) / (second - first))[opens[first] == closes[second]]
    is_enough = np.isfinite(slopes).sum() >= _MIN_TREND_WEEKS * (_MIN_TREND_WEEKS - 1) / 2
    return median(slopes) * YEAR_DAYS / WEEK_DAYS if is_enough else np.nan


def _weekly(nightly: Array) -> Array:
    """The medians of whole weeks that end with the last day, if most of their nights are known."""
    weeks = nightly[len(nightly) % WEEK_DAYS :].reshape(-1, WEEK_DAYS)
    return np.array([median(week) if np.isfinite(week).sum() > WEEK_DAYS / 2 else np.nan for week in weeks])
