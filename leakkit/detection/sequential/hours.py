"""Readings at any times, reduced to clock hours. An hour is closed by the first reading at or after its end."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from leakkit._types import Array

HOUR = 3600  # s
# Our estimates:
_MAX_INTERPOLATED_SECONDS = 1.5 * HOUR  # the longest step over which two readings are joined by a straight line
_HELD_SECONDS = {"status": np.inf, "setting": np.inf, "demand": 6 * HOUR}  # that a reading stands without a new one


def seconds(index: pd.DatetimeIndex) -> Array:
    """The times as seconds since 1970, in UTC if they have a zone."""
    return index.as_unit("us").asi8 / 1e6


@dataclass(eq=False)
class Rows:
    """Arrays that all have the same rows, such as one for each hour."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))

    def joined(self, later: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True)))


@dataclass(eq=False)
class Hours(Rows):
    """Hourly readings. `mean`, `rate` and `blur` are hours × sensors, with NaN where there was no reading."""

    number: Array  # of whole hours since 1970
    wall: Array  # the local clock at the hour's start, in seconds since 1970
    mean: Array
    rate: Array  # of change, per second
    blur: Array  # the range over the number of readings: how far the mean is off if the sensor switched in between

    @classmethod
    def none(cls, sensors: int) -> "Hours":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), *np.zeros((3, 0, sensors)))

    def with_sensors(self, more: int) -> "Hours":
        tables = (_widened(table, more, np.nan) for table in (self.mean, self.rate, self.blur))
        return Hours(self.number, self.wall, *tables)


@dataclass(eq=False)
class Collector:
    """Holds the readings of the open hour, and each sensor's last one before it."""

    times: Array  # seconds since 1970
    values: Array
    last_time: Array
    last_value: Array
    open_hour: int | None = None

    @classmethod
    def empty(cls, sensors: int) -> "Collector":
        return cls(np.zeros(0), np.zeros((0, sensors)), np.full(sensors, -np.inf), np.full(sensors, np.nan))

    def add_sensors(self, count: int) -> None:
        self.values, self.last_value = _widened(self.values, count, np.nan), _widened(self.last_value, count, np.nan)
        self.last_time = _widened(self.last_time, count, -np.inf)

    def add(self, times: Array, values: Array, kinds: Array) -> tuple[Array, Array]:
        """Take in readings. Returns the numbers of the hours that they close, and those hours' mean, rate and blur."""
        latest = max(self.times.max(initial=-np.inf), self.last_time.max(initial=-np.inf))
        new = (times > latest) & np.isfinite(values).any(axis=1)
        times, values = np.r_[self.times, times[new]], np.r_[self.values, values[new]]
        if not len(times):
            return np.zeros(0, dtype=np.int64), np.zeros((3, 0, len(kinds)))
        first = int(times[0] // HOUR) if self.open_hour is None else self.open_hour
        self.open_hour = int(times[-1] // HOUR)
        numbers, closed = np.arange(first, self.open_hour), times <= self.open_hour * HOUR
        table = np.full((3, len(numbers), len(kinds)), np.nan)
        for at, kind in enumerate(kinds):
            known = closed & np.isfinite(values[:, at])
            when, what = np.r_[self.last_time[at], times[known]], np.r_[self.last_value[at], values[known, at]]
            if len(numbers):
                table[:, :, at] = _reduce(when, what, numbers, kind)
            self.last_time[at], self.last_value[at] = when[-1], what[-1]
        self.times, self.values = times[~closed], values[~closed]
        return numbers, table


def _widened(values: Array, more: int, fill: float) -> Array:
    """With `more` entries along the last axis."""
    return np.concatenate([values, np.full((*values.shape[:-1], more), fill)], axis=-1)


def _reduce(times: Array, values: Array, numbers: Array, kind: str) -> Array:
    """One sensor's mean, rate and blur in each of the hours `numbers`; equation 1 in docs/methods/detection.md.

    An hour spans from the sensor's last reading before it to its last reading in it, so that water balances close.
    """
    hour = np.ceil(times[1:] / HOUR).astype(np.int64) - 1 - numbers[0]
    inside, span = hour >= 0, np.diff(times)
    hour, span, before, after = hour[inside], span[inside], values[:-1][inside], values[1:][inside]
    linked = span <= _MAX_INTERPOLATED_SECONDS
    span, before = np.where(linked, span, 1.0), np.where(linked, before, after)

    def total(terms: Array) -> Array:
        return np.bincount(hour, terms, len(numbers))

    high, low = np.full(len(numbers), -np.inf), np.full(len(numbers), np.inf)
    np.maximum.at(high, hour, np.maximum(before, after))
    np.minimum.at(low, hour, np.minimum(before, after))
    covered = total(span)
    covered = np.where(covered > 0, covered, np.nan)
    mean = total(span * (before + after) / 2) / covered
    rate = np.where(covered > HOUR / 2, total(after - before) / covered, np.nan)
    blur = np.where(np.isfinite(rate), (high - low) / total(linked * 1.0).clip(1), np.nan)
    if kind in _HELD_SECONDS:
        ends = (numbers + 1) * HOUR
        last, first = (np.searchsorted(times, edge, "right") - 1 for edge in (ends, ends - HOUR))
        mean = np.where(np.isnan(mean) & (ends - times[last] <= _HELD_SECONDS[kind]), values[last], mean)
        if kind == "status":  # an hour in which it changed fits neither state
            mean = np.where(np.abs(values[last] - values[first]) > 0, 0.5, mean)
    return np.array([mean, rate, blur])
