"""The changes that are known: what each is, where it may be, and its size over time. Times are hours since 1970."""

from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import DISMISSED, END, LEAK, REPAIR
from leakkit.error_model.series import DAY

# Our estimates:
_LEAK_DOUBT_HOURS, _OTHER_DOUBT_HOURS = 14 * DAY, 4 * DAY  # for which a burst, and any other step, is weighed again
_REPAIR_FINAL_HOURS = 21 * DAY  # after which a fall in losses is taken to be for good
_TRANSIENT_HOURS = 4 * DAY  # a leak that nobody knew of is seldom repaired sooner, so a shorter rise is a use
_MAX_RECURRING_HOURS = 12  # the longest use that may recur each day, such as watering
_RECURRENCE_MEMORY_HOURS = 21 * DAY  # after which the filter has learnt such a use
_RECURRENCE_SLACK_HOURS = 3  # by which it may begin earlier or end later
_MIN_GROWTH_PER_HOUR = 1 / (120 * DAY)  # as a share of its size, below which a change counts as steady


@dataclass(eq=False)
class Ramp:
    """From `start`, a size rises by `rate` each hour. Until it is fitted again, that may be wrong by `std`."""

    start: float
    rate: float
    std: float


@dataclass(frozen=True)
class Jump:
    """How far the series moved at a sudden change: the largest move of the gauges', and of the zones'.

    The filter lets all of them jump by about this much, whatever the change is taken to be. So a wrong explanation
    leaves nothing behind that could pass for another change.
    """

    gauges: float
    zones: float


@dataclass(frozen=True)
class Alarm:
    """A loss as it was when it was confirmed. It uses no later reading, and never changes."""

    start: int
    told: int  # the hour at which it was confirmed
    flow: float
    growing: bool
    sensor: str  # the one that shows it most clearly


@dataclass(eq=False)
class Change:
    """A known change. Its size is a step plus ramps: in m³/s for a leak, and below 0 for a repair."""

    kind: str  # one of those in causes.py
    start: int
    detected: int
    causes: Array  # those that it may be, the likeliest first
    probabilities: Array
    factors: Array  # for each of those causes, the factor on the size
    misfit: float  # the share by which its signature proves to be wrong
    log_odds: float = 0.0  # against no change, when it was last weighed
    step: float = 0.0
    jump: Jump | None = None  # None for a gradual change
    ramps: list[Ramp] = field(default_factory=list)
    is_listed: bool = False  # whether the utility has listed it, so that its time and cause are not in doubt
    undoes: int | None = None  # for an end: the position of the change that it ends
    placed_since: int = 0  # the hour since which every joint fit has given it much the same place and flow
    alarm: Alarm | None = None
    end: int | None = None  # the hour at which it stopped
    ended: int | None = None  # when that became known, or when a loss proved to be something else

    @property
    def is_loss(self) -> bool:
        """Whether it is a leak that has been confirmed."""
        return self.kind == LEAK and self.alarm is not None

    @property
    def confirmed_start(self) -> int:
        """`start`, unless a later fit has put that after the alarm."""
        return self.alarm.start if self.alarm and self.start >= self.alarm.told else self.start

    @property
    def is_transient(self) -> bool:
        """Whether it stopped so soon that it was most likely no leak."""
        return self.end is not None and self.end - self.start < _TRANSIENT_HOURS

    def may_recur_as(self, start: int, now: int) -> bool:
        """Whether it was a short use, such as watering, and a step from `start` to `now` keeps to its time of day."""
        if (
            self.end is None
            or self.end - self.start > _MAX_RECURRING_HOURS
            or not 0 < start - self.end < _RECURRENCE_MEMORY_HOURS
        ):
            return False
        since = (start - self.start + _RECURRENCE_SLACK_HOURS) % DAY - _RECURRENCE_SLACK_HOURS
        return self.kind == LEAK and since + now - start <= self.end - self.start + _RECURRENCE_SLACK_HOURS

    def elapsed(self, hours: Array | float, ramp: Ramp) -> Array:
        """The hours for which `ramp` has risen by the end of each of `hours`."""
        return (np.minimum(np.add(hours, 1.0), np.inf if self.end is None else self.end) - ramp.start).clip(0)

    def grown(self, hours: Array | float) -> Array:
        """What the ramps have added by each of `hours`. It stays after the end, which is a change of its own."""
        return sum((one.rate * self.elapsed(hours, one) for one in self.ramps), np.zeros(np.shape(hours)))

    def reached(self, hours: Array | float) -> Array:
        """The size at each of `hours`, if it had not ended."""
        return self.step * np.greater_equal(hours, self.start) + self.grown(hours)

    def size_at(self, hours: Array | float) -> Array:
        return self.reached(hours) * np.less(hours, np.inf if self.end is None else self.end)

    @property
    def growth(self) -> float:
        """By how much its size last rose in an hour."""
        return sum(one.rate for one in self.ramps)

    def moves_after(self, hour: int) -> bool:
        """Whether its ramps add anything after `hour`."""
        is_over = self.end is not None and self.end <= hour
        return not is_over and (abs(self.growth) > 1e-15 or any(one.start > hour for one in self.ramps))

    def can_change(self, now: int) -> bool:
        """Whether it may yet end or grow. An old leak that was repaired does not come back."""
        is_final = self.kind in (END, DISMISSED) or (self.kind == REPAIR and now - self.start > _REPAIR_FINAL_HOURS)
        return self.end is None and not self.is_listed and not is_final

    def has_outgrown(self, now: int) -> bool:
        """Whether it has grown by more than its first step, or had no step."""
        return self.jump is None or bool(abs(self.grown(now)) > abs(self.step))

    def is_growing(self, now: int) -> bool:
        return self.end is None and abs(self.growth) > _MIN_GROWTH_PER_HOUR * abs(float(self.size_at(now)))

    def is_in_doubt(self, now: int) -> bool:
        """Whether more readings can still tell what it is, or where."""
        is_young = now - self.detected < (
            _LEAK_DOUBT_HOURS if self.kind == LEAK and self.end is None else _OTHER_DOUBT_HOURS
        )
        return (
            self.kind != DISMISSED
            and (is_young or self.is_growing(now))
            and (not self.is_listed or self.undoes is not None)
        )
