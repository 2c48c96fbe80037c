"""The trajectories that a leak's flow may follow over a window, as straight lines between a few points in time.

A leak either bursts at a known jump, or grows from an onset to a peak. It may stop at a known fall. Times are in hours.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import END_RATE
from leakkit.detection.sequential.hours import Rows
from leakkit.error_model.series import DAY

# A budget of time: the days between points, up to each age in days. Each spacing divides the next, so points stay put.
_SPACINGS_DAYS = ((1, 4), (2, 12), (4, 36), (8, np.inf))
# Our estimates:
_GROWTH_RATE = 0.3  # of leaks that grow, relative to that of bursts
_REPAIR_RATE = 0.3  # of repairs of leaks that were never seen, relative to that of bursts
_GROWTH_HOURS = 2 * DAY, 200 * DAY  # the shortest and the longest time from onset to peak
_POWERS = (1, 2)  # of the time since the onset: for a crack that lengthens, and for a hole that widens
_EARLIER_HOURS = DAY * np.array([128, 64, 32, 16, 8, 3])  # before the window, at which an older leak may have begun


@dataclass(eq=False)
class Trajectories(Rows):
    """Possible flows over a `Timeline`, with a row for each."""

    reached: Array  # rows × points: the flow as a share of the largest, if it had not stopped
    flow: Array  # the same, with its stop
    log_rate: Array  # of its prior, relative to the rate of bursts in one day
    rise: Array  # the hour of its burst, or 0
    fall: Array  # the hour of its stop, or 0


@dataclass(frozen=True, eq=False)
class Timeline:
    """The points in time of a joint fit. Each of `rises` and `falls` has two: just before it, and just after."""

    times: Array
    rises: list[int]
    falls: list[int]

    @classmethod
    def of(cls, first: int, last: int, rises: list[int], falls: list[int], spans: Iterable[Array]) -> "Timeline":
        """Each of `spans` is a known growth's onset and peak, which get points of their own if it was fast."""
        knots = {first, last, *rises, *falls}
        for days, age in _SPACINGS_DAYS:
            grid = np.arange(last // (days * DAY), first // (days * DAY), -1) * days * DAY
            knots |= set(grid[(last - grid <= age * DAY) & (last - grid >= DAY / 2)].tolist())
        for onset, peak in spans:
            for hour in np.linspace(onset, peak, 3).round().astype(int).tolist():
                if first < hour < last and min(abs(hour - one) for one in knots) > (peak - onset) / 4:
                    knots.add(hour)
        return cls(np.sort([*knots, *{*rises, *falls}]), rises, falls)

    def is_after(self, hour: float) -> Array:
        """For each point, whether it comes after the jump in `hour`."""
        return (self.times > hour) | ((self.times == hour) & (np.diff(self.times, prepend=-1) == 0))

    def columns(self, hours: Array) -> Array:
        """Hours × pieces: the share of the change from each point to the next that has happened."""
        ages, lengths = hours[:, None] + 1.0 - self.times[:-1], np.diff(self.times)
        return (ages / lengths.clip(1)).clip(0, 1)

    def trajectories(self) -> Trajectories:
        """Every trajectory on these points, with its prior rate; equation 32 in docs/methods/detection.md."""
        first, knots = self.times[0], np.unique(self.times)
        onsets = np.r_[first - _EARLIER_HOURS, knots[:-1]]
        # Each point stands for the times that are nearest to it, and the last for all later ones.
        edges = np.r_[first, (knots[1:] + knots[:-1]) / 2, np.inf]
        chances = np.diff(np.log((edges - onsets[:, None]).clip(*_GROWTH_HOURS))) / np.ptp(np.log(_GROWTH_HOURS))
        onset, peak = np.nonzero(chances * (knots > np.maximum(onsets, first)[:, None]))
        shares = ((self.times - onsets[onset, None]) / (knots[peak] - onsets[onset])[:, None]).clip(0, 1)
        rates = chances[onset, peak] * np.gradient(onsets)[onset] / DAY * _GROWTH_RATE / len(_POWERS)
        steps = [np.ones(len(self.times)), *(self.is_after(hour) for hour in self.rises)]
        reached = np.vstack([*(shares**power for power in _POWERS), *steps])
        rates = np.r_[np.tile(rates, len(_POWERS)), _REPAIR_RATE / END_RATE, np.full(len(self.rises), 1 / DAY)]
        rise = np.r_[np.zeros(len(reached) - len(self.rises), dtype=int), np.array(self.rises, dtype=int)]
        found = running = Trajectories(reached, reached, np.log(rates), rise, 0 * rise)
        for hour in self.falls:
            after = self.is_after(hour)
            # One that still grew at its stop counts as having peaked there.
            own = running[running.reached[:, ~after][:, -1] == 1]
            log_rate = own.log_rate + np.log(END_RATE / DAY)
            found = found.joined(Trajectories(own.reached, own.reached * ~after, log_rate, own.rise, own.fall + hour))
        return found
