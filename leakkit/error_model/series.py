"""The error model of hourly series: a sum of parts that each last for their own time, with variances that are learnt.

`zone_parts` and `gauge_parts` hold the errors of lasting.py in the form that a Kalman filter takes; docs/guides/detection.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.error_model.kalman import Filtered
from leakkit.error_model.scales import FIXED, MAX_SCALE, NARROW, USUAL, WIDE, mackay_step

DAY, WEEK = 24, 168  # hours
# Our estimates, which benchmarks/detect_inflows.py and monitor.py measure together.
_HOURS, _DAYS = 4, 2 * DAY  # the memory of errors that pass
_MEMORY = 3 * WEEK  # after which an hour counts 1/e as much for the variances
_LARGEST_INNOVATION = 3.0  # standard deviations that one counts as at most, as under Student's t
_MIN_SCALE = -9.0  # 1% of the expected deviation
_LEAST_DRIFT = -2.0  # the same for what drifts: a few weeks cannot show that nothing ever does
# At a change, as shares of it: the jump of what its signature describes, of the head loss, and of the rest.
FREE_JUMP, _LOAD_JUMP, _SIDE_JUMP = 3.0, 0.5, 0.05
_SEASON_KNOTS = 2 * WEEK  # hours between changes of the season's trend
_HABITS, _HABIT_DAYS = 3, 7  # patterns by which days differ, and the days with which those count half
_SLIP_WEEKS = 3  # of readings with which an hour of the week counts half for itself
_WEEK_KNOTS = 3  # hours between the knots of the weekly profile
_HARMONICS, _CURVED = 3, 3  # of a gauge's daily cycle; and the features in which its model error may be quadratic


@dataclass(frozen=True, eq=False)
class Part:
    """Independent states with one learnt scale. Each has a column of `loadings` (hours × states)."""

    loadings: Array
    std: Array | float  # at first, or for ever if it has a `memory`; a number, or series × states
    memory: float = np.inf  # hours
    wander: Array | float = 0.0  # the deviation of a random walk after one day; then the scale is that of the walk
    scale_std: float = USUAL
    min_scale: float = _MIN_SCALE
    is_alternating: bool = False  # whether it changes its sign each hour
    jump: Array | float = 0.0  # the deviation of a sudden change, as a share of the change's size


@dataclass(frozen=True, eq=False)
class Series:
    """Series that have the same parts. `noises` (hours × k) are the expected variances of their white noise."""

    parts: Sequence[Part]
    noises: Array
    noise_sizes: Array | float = 1.0  # series × k: factors on those
    alike: int = 0  # so many of the first `noises` are expected to be of one size

    @property
    def count(self) -> int:
        """The scales that each series has."""
        return len(self.parts) + self.noises.shape[1]

    def with_part(self, part: Part) -> "Series":
        return replace(self, parts=[*self.parts, part])

    def filtered(
        self, values: Array, scales: Array, jumps: Array, extra_noise: Array | float, trust: Array | float = 1.0
    ) -> Filtered:
        """`values` is series × hours, and `jumps` is the size of a sudden change at each hour.

        With less `trust` in the scales, an innovation must be larger to count as an outlier.
        """
        loadings = np.column_stack([one.loadings for one in self.parts])
        decay, initial, step = self._variances(scales)
        noise = np.exp(scales[:, len(self.parts) :]) * self.noise_sizes @ self.noises.T + extra_noise
        jump = np.concatenate([one.jump * np.ones(one.loadings.shape[1]) for one in self.parts])
        variances = np.array([initial, step, np.broadcast_to(jump**2, step.shape)])
        return Filtered.of(
            values, loadings, decay, variances, jumps**2, noise, _LARGEST_INNOVATION / float(trust) ** 0.5
        )

    def learnt(self, filtered: Filtered, scales: Array, hours: int) -> Array:
        """`scales` after one update from the first `hours`; equation 7 in docs/methods/error-model.md."""
        importance = np.exp(np.arange(1 - hours, 1) / _MEMORY)
        first, steps, noise = filtered.disturbances(importance)
        _, initial, step = self._variances(scales)
        owner = self._owner
        is_constant = np.array([not np.any(one.wander) and one.memory == np.inf for one in self.parts])[owner]
        by_state = first * initial * is_constant + steps * step
        by_noise = (noise * importance) @ self.noises[:hours] * np.exp(scales[:, len(self.parts) :]) * self.noise_sizes
        observed, expected = np.concatenate([by_state @ np.eye(len(self.parts))[owner], by_noise], axis=-1).clip(0)
        std = np.r_[[one.scale_std for one in self.parts], np.full(self.noises.shape[1], WIDE)]
        # The same part of all series is a family, and so are the noises that are alike. Each first moves as a whole.
        family = np.arange(self.count)
        family[len(self.parts) : len(self.parts) + self.alike] = len(self.parts)
        related, is_free = family[:, None] == family, std > 0
        mean, std = related @ scales.mean(axis=0) / related.sum(axis=1), np.where(is_free, std, 1)
        move = mackay_step(mean, related @ observed.sum(axis=0), related @ expected.sum(axis=0), 0.0, 2 * std) - mean
        within = mackay_step(
            scales + move, observed, expected * np.exp(move), mean + move, NARROW if self.alike else USUAL
        )
        lowest = np.r_[[one.min_scale for one in self.parts], np.full(self.noises.shape[1], _MIN_SCALE)]
        is_alone = related.sum(axis=1) * len(scales) == 1
        return np.where(is_alone, scales + move, within).clip(lowest, MAX_SCALE) * is_free

    @property
    def _owner(self) -> Array:
        return np.repeat(np.arange(len(self.parts)), [one.loadings.shape[1] for one in self.parts])

    def _variances(self, scales: Array) -> tuple[Array, Array, Array]:
        """Each state's decay in an hour, and by series its initial variance and that of its hourly step."""
        owner, factor = self._owner, np.exp(scales[:, self._owner])
        memory = np.array([one.memory for one in self.parts])[owner]
        shapes = [(len(scales), one.loadings.shape[1]) for one in self.parts]
        std, wander = (
            np.hstack([np.full(shape, getattr(one, name)) for one, shape in zip(self.parts, shapes, strict=True)])
            for name in ("std", "wander")
        )
        decay, initial = np.exp(-1 / memory), std**2 * np.where(wander > 0, 1, factor)
        decay *= np.array([-1 if one.is_alternating else 1 for one in self.parts])[owner]
        return decay, initial, initial * (1 - decay**2) + wander**2 / DAY * factor


@dataclass(frozen=True, eq=False)
class Calendar:
    """A value for each hour."""

    week_hour: Array  # from Monday 00:00 by the local clock
    is_holiday: Array

    @property
    def hour(self) -> Array:
        return self.week_hour % DAY

    @property
    def is_day_off(self) -> Array:
        return (self.week_hour >= 5 * DAY) | self.is_holiday


def zone_parts(calendar: Calendar, past: Array, jumps: Array, pattern: Array, inputs: Array, blur: Array) -> Series:
    """The model of a zone's use. All is in multiples of its mean: the `past` use so far, and the model's `pattern`."""
    hour, is_off = calendar.hour, calendar.is_day_off
    one, hours = np.ones((len(hour), 1)), np.eye(DAY)[hour]
    past = _levelled(calendar, past, jumps)
    working, resting = _daily_shapes(calendar, past)
    shape = np.where(is_off, resting[hour], working[hour])[:, None]
    # Old leaks are part of the night flow, and do not rise and fall with the customers.
    awake = shape - min(working.min(), resting.min())
    apart = (calendar.week_hour[:, None] - np.arange(0, WEEK, _WEEK_KNOTS) + WEEK / 2) % WEEK - WEEK / 2
    trends = (np.arange(len(hour))[:, None] - np.arange(0, len(past), _SEASON_KNOTS)).clip(0) / _SEASON_KNOTS
    spread, habits = _habits(hour, past - shape[: len(past), 0])
    parts = [
        *(Part(spread[hour, None], 0.5, memory) for memory in (1, _HOURS)),
        *(Part(habits[hour], 0.5, memory) for memory in (DAY / 2, _DAYS)),
        Part(one, 3.0, wander=0.003, min_scale=_LEAST_DRIFT, jump=FREE_JUMP),
        Part(one, 0.01, _DAYS),
        Part(one, 0.02, _HOURS),
        # The error of a level adds to one hour's balance what it takes from the next.
        Part(one, 0.02, 1.0, is_alternating=True),
        Part(one, 0.02, 3.0, is_alternating=True),
        *(Part(loading, 0.0, wander=0.01) for loading in (shape, awake)),
        *(Part(loading, 0.03, memory) for loading in (shape, awake) for memory in (_HOURS, _DAYS)),
        Part(shape * trends, 0.02),
        Part(hours, 0.5, wander=0.004, jump=_SIDE_JUMP),
        Part(hours * is_off[:, None] * shape, 0.15),
        Part((1 - np.abs(apart) / _WEEK_KNOTS).clip(0) * ~calendar.is_holiday[:, None], 0.03),
        # Any day may be partly of the other type, as a bridge day is. Or the whole week may slip by a day.
        Part((resting - working)[hour, None], 0.2, DAY / 2),
        Part(_slips(calendar, past, working, resting), 0.25, DAY, min_scale=0.0),
        Part(np.c_[shape, awake, (resting - working)[hour]] * calendar.is_holiday[:, None], 0.15, _HOURS, 0, FIXED),
        Part(pattern[:, None], 1.0, scale_std=FIXED),
        Part(inputs, 0.02, scale_std=WIDE),
    ]
    noise = 0.03**2 * (0.3 + 0.7 * shape**2) * (1 + 3 * calendar.is_holiday[:, None])
    return Series(parts, np.c_[hours * noise, blur], alike=DAY)


def gauge_parts(calendar: Calendar, load: Array, features: Array, terms: int, blur: Array, own: Array) -> Series:
    """The model of what is left at gauges, in multiples of their expected noise.

    Args:
        load: The demand over its mean.
        features: Standard, uncorrelated descriptions of each hour's state.
        terms: Those of a signature: a constant, and one for each of the first features.
        own: The noise of the sensors themselves in each series, which sets how they drift.
    """
    one, load = np.ones((len(load), 1)), load[:, None]
    cycle, curved = daily_cycle(calendar.hour, _HARMONICS), features[:, :_CURVED]
    products = [curved[:, at : at + 1] * curved[:, at:] for at in range(curved.shape[1])]
    parts = [
        Part(one, 100.0, wander=0.5 * own[:, None], min_scale=_LEAST_DRIFT, jump=FREE_JUMP),
        Part(one, 0.5, _HOURS),
        Part(one, 0.3, _DAYS),
        Part(load**2, 0.5, _HOURS),
        Part(load**2, 0.3, _DAYS),
        Part(load**2, 30.0, wander=0.05, min_scale=2 * _LEAST_DRIFT, jump=_LOAD_JUMP),
        Part(
            features,
            10.0,
            scale_std=WIDE,
            jump=np.where(np.arange(features.shape[1]) < terms - 1, FREE_JUMP, _SIDE_JUMP),
        ),
        Part(np.column_stack([features[:, :1] ** 3, *products]), 1.0, scale_std=WIDE, jump=_SIDE_JUMP),
        Part(cycle, 1.0, scale_std=WIDE),
        Part(np.c_[one, load**2] * calendar.is_day_off[:, None], 0.5, scale_std=WIDE),
    ]
    return Series(parts, np.c_[one, 0.5 * load**4, blur], np.c_[own**2, np.ones((len(own), 2))])


def daily_cycle(hours: Array, harmonics: int) -> Array:
    """Hours × the sines, and then the cosines."""
    angle = 2 * np.pi / DAY * np.outer(hours % DAY, np.arange(1, harmonics + 1))
    return np.c_[np.sin(angle), np.cos(angle)]


def _levelled(calendar: Calendar, past: Array, jumps: Array) -> Array:
    """`past` with the stretches between `jumps` at one level: the lowest that lasted a day, as leaks only add."""
    working, resting = _daily_shapes(calendar, past)
    excess = past - np.where(calendar.is_day_off, resting[calendar.hour], working[calendar.hour])[: len(past)]
    stretch, is_read = np.cumsum(jumps), np.isfinite(past)
    counts, totals = np.bincount(stretch, is_read), np.bincount(stretch, np.nan_to_num(excess))
    level = totals / counts.clip(1)
    return past - level[stretch] + level[counts >= min(DAY, counts.max())].min()


def _slips(calendar: Calendar, past: Array, working: Array, resting: Array) -> Array:
    """Hours × 2: by how much more is used at that hour a day earlier in the week, and a day later."""
    is_read, usual = np.isfinite(past), np.r_[np.tile(working, 5), np.tile(resting, 2)]
    cell = calendar.week_hour[: len(past)][is_read]
    excess = np.bincount(cell, past[is_read] - usual[cell], WEEK) / (np.bincount(cell, minlength=WEEK) + _SLIP_WEEKS)
    week = usual + sum(np.roll(excess, hours) for hours in (-1, 0, 1)) / 3
    return np.column_stack([np.roll(week, hours) - week for hours in (DAY, -DAY)])[calendar.week_hour]


def _habits(hour: Array, excess: Array) -> tuple[Array, Array]:
    """How days differ from the usual one: each hour's deviation, and the main patterns, such as watering at dusk."""
    days = np.pad(excess, (-len(excess) % DAY, 0), constant_values=np.nan).reshape(-1, DAY)
    days = np.nan_to_num(
        days - np.nansum(days, axis=1, keepdims=True) / np.isfinite(days).sum(axis=1, keepdims=True).clip(1)
    )
    days = np.roll(days, hour[len(excess) - 1] + 1, axis=1)
    weight = np.exp(np.arange(1 - len(days), 1) * DAY / _MEMORY) * days.any(axis=1)
    limit = 4 * np.quantile(np.abs(days), 0.75, axis=0)
    days = days.clip(-limit, limit)
    covariance = (days.T * weight) @ days / (weight.sum() + 1e-9)
    trust = weight.sum() / (weight.sum() + _HABIT_DAYS)
    spread = np.sqrt(trust * covariance.diagonal() + (1 - trust) * covariance.diagonal().mean())
    variance, axes = np.linalg.eigh(covariance)
    return spread, trust * axes[:, -_HABITS:] * np.sqrt(variance[-_HABITS:].clip(0))


def _daily_shapes(calendar: Calendar, past: Array) -> tuple[Array, Array]:
    """The mean of each hour of a working day and of a day off. An hour that was never read is like the others."""
    is_read = np.isfinite(past)
    cell = (calendar.hour + DAY * calendar.is_day_off)[: len(past)][is_read]
    counts, totals = (np.bincount(cell, one, 2 * DAY).reshape(2, DAY) for one in (None, past[is_read]))
    usual = np.where(counts.any(axis=0), totals.sum(axis=0) / counts.sum(axis=0).clip(1), 1.0)
    working, resting = (totals + usual) / (counts + 1)
    return working, resting
