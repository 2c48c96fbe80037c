"""A rise in one zone that is an equal fall in another: a boundary valve was opened, or a meter between them is off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from leakkit._types import Array
from leakkit.districts.averages import mean, robust_std
from leakkit.districts.hours import DAY, Clock
from leakkit.districts.nights import Nights

_YEAR_HOURS = 8766
# Our estimates:
_SPAN_HOURS = 3 * DAY  # on each side of a rise, in which the zones are compared
_MIN_HOURS = 4  # of readings that each side must have
_UNEQUAL_SHARE = 0.15  # of the rise, by which the fall may differ beyond what noise explains
_MAX_UNEQUAL_SHARE = 0.4  # of the rise, by which the fall may differ in all
_MIN_FALL_STDS = 3  # the smallest fall, in standard deviations of the zone's ordinary steps
_DEGREES_OF_FREEDOM = 4  # of Student's t for those ordinary steps
_RESOLUTION_HOURS, _MAX_HOURS_APART = 1, 12  # between the rise and the fall: the least that counts, and the most
_FALLS_A_YEAR = 1.0  # of a given size, that repairs cause in a zone
_MAX_COINCIDENCE = 0.01  # the chance that a leak meets with such a fall, up to which the rise counts as a transfer


@dataclass(frozen=True)
class Match:
    other: int  # the zone whose inflow fell
    flow: float  # m³/s
    is_sure: bool


class InflowSteps:
    """Each zone's hourly inflow less its daily shape. Steady hours, such as those of the night, weigh most."""

    def __init__(self, flows: Sequence[Array], clock: Clock) -> None:
        self._excess, self._weight = np.zeros((2, len(flows), len(clock)), np.float32)
        cell = np.asarray(clock.wall.hour + DAY * (clock.wall.day_of_week - 4).to_numpy().clip(0))
        for at, flow in enumerate(flows):
            above_night = pd.Series(flow - clock.each_hour(Nights.of(flow, clock).minimum))
            shape = above_night.groupby(cell).transform("median").to_numpy()
            spread = (above_night - shape).abs().groupby(cell % DAY).transform("median").to_numpy()
            weight = 1 / (1 + np.nan_to_num(spread / (mean(spread) or 1)) ** 2)
            self._excess[at], self._weight[at] = np.nan_to_num(flow - shape), weight * np.isfinite(flow - shape)

    def matching_fall(
        self, zone: int, start: int, end: int, neighbours: Sequence[int], possible_neighbours: Sequence[int]
    ) -> Match | None:
        """The zone that lost what `zone` gained between the hours `start` and `end`, if there is one.

        Among many `possible_neighbours` a fall can coincide by chance, so there it must be clearer. These are
        equations 15 and 16 in docs/methods/night-flow.md.
        """
        zones = np.array([zone, *neighbours, *possible_neighbours])
        first, last = max(start - _SPAN_HOURS, 0), min(start + _SPAN_HOURS, end, self._excess.shape[1])
        before, after = self._mean(zones, first, start), self._mean(zones, start, last)
        step, matches = after - before, []
        rise, unequal = step[0], np.abs(step + step[0])
        for at in np.flatnonzero(unequal < _MAX_UNEQUAL_SHARE * rise).tolist():
            own, other = (self._usual_step(zones[one], last - start, first, last) for one in (0, at))
            onsets = [self._onset(zones[one], first, last, before[one], step[one]) for one in (0, at)]
            apart = max(abs(onsets[0] - onsets[1]), _RESOLUTION_HOURS)
            is_equal = unequal[at] <= _UNEQUAL_SHARE * rise + 2 * np.hypot(own, other)
            if is_equal and -step[at] > _MIN_FALL_STDS * other and apart <= _MAX_HOURS_APART:
                # Falls of this size in an hour: from repairs, and from the customers' ordinary wander.
                rate = (
                    _FALLS_A_YEAR / _YEAR_HOURS
                    + special.stdtr(_DEGREES_OF_FREEDOM, step[at] / max(other, 1e-12)) / _SPAN_HOURS
                )
                rivals = len(neighbours) if at <= len(neighbours) else len(zones) - 1
                matches.append((rivals * rate * (2 * apart + 1), unequal[at], at))
        if not matches:
            return None
        chance, _, at = min(matches)
        return Match(int(zones[at]), float(rise - step[at]) / 2, bool(chance <= _MAX_COINCIDENCE))

    def _mean(self, zones: Array, first: int, last: int) -> Array:
        weight = self._weight[zones, first:last]
        total = np.where((weight > 0).sum(axis=1) >= _MIN_HOURS, weight.sum(axis=1), np.nan)
        return (weight * self._excess[zones, first:last]).sum(axis=1) / total

    def _usual_step(self, zone: int, length: int, first: int, last: int) -> float:
        """The standard deviation of a step of `length` hours, at all times but those from `first` to `last`."""
        weight = self._weight[zone].astype(float)
        weight[first:last] = 0
        sums, totals = (np.r_[0, np.cumsum(one)] for one in (weight * self._excess[zone], weight))
        starts = np.arange(DAY, len(weight) - length, DAY // 4)
        edges = np.array([(starts - _SPAN_HOURS).clip(0), starts, starts + length])
        weights = np.diff(totals[edges], axis=0)
        before, after = np.diff(sums[edges], axis=0) / np.where(weights > 0, weights, np.nan)
        return robust_std(after - before)

    def _onset(self, zone: int, first: int, last: int, before: float, step: float) -> int:
        """The hour at which the step fits best."""
        progress = ((self._excess[zone, first:last] - before) / step).clip(0, 1)
        return int(np.argmin(np.cumsum(self._weight[zone, first:last] * (progress - 0.5))))
