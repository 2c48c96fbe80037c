"""How leakage follows pressure: the night-day factor, the exponent N1, and the saving from a lower pressure."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from leakkit._types import Array
from leakkit.districts.averages import mean, median
from leakkit.districts.hours import DAY, Clock
from leakkit.districts.nights import MEDIAN_STD_FACTOR, WEEK_DAYS, Nights, night_std

# Our estimates:
_MIN_DAY_SHARE = 0.9  # of the hours that a logger usually reads, for a day to have a night-day factor
_MIN_LOG_CHANGE = 0.05  # of the night pressure, from which N1 is fitted; customers alone move it by less
_N1_RANGE = (0.2, 3.0)  # outside which the flow has changed for another reason. Field tests give 0.5 to 2.8


@dataclass(frozen=True, eq=False)
class Pressures:
    """A zone's pressures, in m at its average height."""

    night: Array  # for each day, in the hour of its minimum flow
    days: Array  # the latest whole days × 24
    their_nights: Array  # the night pressure of each of those days

    @classmethod
    def of(cls, hourly: Array, nights: Nights, clock: Clock, average: float) -> Self:
        """If the zone's `average` pressure is known, the logger is taken to differ from it only by its height."""
        by_hour = clock.by_day(hourly)
        counts = np.isfinite(by_hour).sum(axis=1)
        is_whole = counts >= max(_MIN_DAY_SHARE * np.quantile(counts[counts > 0].tolist() or [0], 0.75), DAY / 3)
        days = np.flatnonzero(is_whole & np.isfinite(nights.at_minimum(by_hour)))
        # The logger may go on after the flow meter has failed.
        earlier = days[days <= nights.latest.max(initial=0)]
        days = (earlier if len(earlier) else days)[-WEEK_DAYS:]
        by_hour = (by_hour + np.nan_to_num(average - mean(by_hour[days]))).clip(0)
        night = nights.at_minimum(by_hour)
        night = np.where(night > 0, night, np.nan)
        days = days[np.isfinite(night[days])]
        return cls(night, by_hour[days], night[days])

    @property
    def is_logged(self) -> bool:
        return bool(len(self.days))

    def night_day_factor(self, n1: Array | float, reduction: float = 0.0) -> Array:
        """The night-day factor in hours, for each `n1`; equation 4 in docs/methods/night-flow.md.

        With a `reduction` in m, the day's pressures are so much lower, but the night pressure that they are divided by
        is not.
        """
        ratios = (self.days - reduction).clip(0) / self.their_nights[:, None]
        return np.median(DAY * np.nanmean(ratios ** np.asarray(n1)[..., None, None], axis=-1), axis=-1)


def fit_n1(leakage: Array, pressure: Array) -> tuple[float, float]:
    """N1 and its standard error, from each night's leakage and pressure; NaN if the pressure never changed.

    Leaks come and go, so only nights within a week of each other are compared. N1 is the weighted median of their
    slopes in logarithms, after Theil and Sen; equation 8 in docs/methods/night-flow.md.
    """
    is_known = (leakage > 0) & (pressure > 0)
    x, y = (np.log(np.where(is_known, values, np.nan)) for values in (pressure, leakage))
    first, lag = np.divmod(np.arange(len(x) * WEEK_DAYS), WEEK_DAYS)
    first, second = (days[first + lag + 1 < len(x)] for days in (first, first + lag + 1))
    run, rise = x[second] - x[first], y[second] - y[first]
    is_change = np.abs(run) >= _MIN_LOG_CHANGE
    # Where more flow comes with less pressure, a burst has drawn the pressure down.
    is_burst = is_change & (rise * run < 0) & (np.abs(rise) > 3 * np.sqrt(2) * night_std(y))
    used = is_change & ~is_burst
    if not used.any():
        return np.nan, np.nan
    slopes, weights = rise[used] / run[used], run[used] ** 2
    order = np.argsort(slopes)
    n1 = float(slopes[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])
    if not _N1_RANGE[0] <= n1 <= _N1_RANGE[1]:
        return np.nan, np.nan
    # The slope is a sum over nights, each of which enters several pairs.
    influence = np.bincount(second[used], run[used], len(x)) - np.bincount(first[used], run[used], len(x))
    near = np.convolve(influence != 0, np.ones(2 * WEEK_DAYS + 1), "full")[WEEK_DAYS:-WEEK_DAYS] > 0
    noise = max(night_std((y - n1 * x)[near]), median(np.abs(rise[used] - n1 * run[used])))
    return n1, float(MEDIAN_STD_FACTOR * noise * np.linalg.norm(influence) / weights.sum())
