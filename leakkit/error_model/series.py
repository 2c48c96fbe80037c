"""The error model of hourly series, as a state-space model whose variances are learnt from the readings.

A series is a sum of parts, each of which lasts for its own time. `zone_model` and `gauge_model` list the parts. They
are the errors of lasting.py in the form that a Kalman filter takes; see docs/methods/detection.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.error_model.kalman import Filtered
from leakkit.error_model.scales import FIXED, MAX_SCALE, NARROW, USUAL, WIDE, mackay_step

DAY, WEEK = 24, 168  # hours
# Our estimates, which benchmarks/detect_inflows.py and monitor.py measure together:
_SHORT_MEMORY, _LONG_MEMORY = 4, 2 * DAY  # hours in which the two kinds of passing error decay to 1/e
_LEARNING_MEMORY = 3 * WEEK  # hours after which a reading counts 1/e as much in learning the variances
_MAX_INNOVATION_STDS = 3.0  # a larger innovation is clipped to this, much as Student's t would discount it
_MIN_SCALE = -9.0  # the lowest log factor on a variance, which leaves 1% of the expected standard deviation
_MIN_DRIFT_SCALE = -2.0  # the same for a drift, since a few weeks cannot show that nothing ever drifts
# How far a state may jump at a known change, as a multiple of the change's size:
FREE_JUMP = 3.0  # a state that the change's signature describes
_LOAD_JUMP = 0.5  # the head loss, which follows the square of the demand
_MINOR_JUMP = 0.05  # other states that describe the network
_SEASON_KNOT_HOURS = 2 * WEEK  # between changes in the slope of the seasonal trend
_WEEK_KNOT_HOURS = 3  # between the knots of the weekly profile
_DAILY_PATTERNS = 3  # principal components of the ways in which days differ from the usual day
_PATTERN_PRIOR_DAYS = 7  # of readings, with which those components get half their weight
_SHIFT_PRIOR_WEEKS = 3  # of readings, with which an hour of the week gets half its own mean in `_day_shifts`
_GAUGE_HARMONICS = 3  # of a gauge's daily cycle
_QUADRATIC_FEATURES = 3  # the leading features, in which the model's error at a gauge may be quadratic


@dataclass(frozen=True, eq=False)
class Part:
    """A group of independent states that share one learnt scale, which is the log of a factor on their variance."""

    loadings: Array  # hours × states: what a unit of each state adds to the series
    std: Array | float  # initial, and also stationary if `memory` is finite; a number, or series × states
    memory: float = np.inf  # hours in which a state decays to 1/e
    walk_std: Array | float = 0.0  # of a random walk after one day. If it is set, the scale applies to it, not `std`
    scale_std: float = USUAL  # of the prior on the scale
    min_scale: float = _MIN_SCALE
    is_alternating: bool = False  # whether it changes its sign each hour
    jump: Array | float = 0.0  # the standard deviation of its jump at a known change, over that change's size


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """The model of several series that have the same parts and white noise; equation 6 in docs/methods/detection.md."""

    parts: Sequence[Part]
    noises: Array  # hours × k: the expected variances of k white noises, each with a scale of its own
    noise_sizes: Array | float = 1.0  # series × k: factors on those
    alike: int = 0  # the number of leading `noises` that are expected to have much the same scale

    @property
    def count(self) -> int:
        """The number of scales that each series has."""
        return len(self.parts) + self.noises.shape[1]

    def with_part(self, part: Part) -> "StateSpaceModel":
        return replace(self, parts=[*self.parts, part])

    def filtered(
        self, values: Array, scales: Array, jumps: Array, extra_noise: Array | float, confidence: Array | float = 1.0
    ) -> Filtered:
        """Run the Kalman filter; equations 8 and 11 in docs/methods/detection.md.

        Args:
            values: Series × hours, with NaN for gaps.
            scales: Series × `count`.
            jumps: For each hour, the size of a known sudden change, or 0.
            extra_noise: A variance that is added to the white noise.
            confidence: From 0 to 1. While the scales rest on few hours, an innovation must be larger to be clipped.
        """
        loadings = np.column_stack([one.loadings for one in self.parts])
        decay, initial, step = self._variances(scales)
        noise = np.exp(scales[:, len(self.parts) :]) * self.noise_sizes @ self.noises.T + extra_noise
        jump = np.concatenate([one.jump * np.ones(one.loadings.shape[1]) for one in self.parts])
        variances = np.array([initial, step, np.broadcast_to(jump**2, step.shape)])
        return Filtered.of(
            values, loadings, decay, variances, jumps**2, noise, _MAX_INNOVATION_STDS / float(confidence) ** 0.5
        )

    def learnt(self, filtered: Filtered, scales: Array, hours: int) -> Array:
        """`scales` after one `mackay_step` on the first `hours`; equation 13 in docs/methods/detection.md."""
        importance = np.exp(np.arange(1 - hours, 1) / _LEARNING_MEMORY)
        first, steps, noise = filtered.disturbances(importance)
        _, initial, step = self._variances(scales)
        owner = self._owner
        is_constant = np.array([not np.any(one.walk_std) and one.memory == np.inf for one in self.parts])[owner]
        by_state = first * initial * is_constant + steps * step
        by_noise = (noise * importance) @ self.noises[:hours] * np.exp(scales[:, len(self.parts) :]) * self.noise_sizes
        observed, expected = np.concatenate([by_state @ np.eye(len(self.parts))[owner], by_noise], axis=-1).clip(0)
        std = np.r_[[one.scale_std for one in self.parts], np.full(self.noises.shape[1], WIDE)]
        # A family is one part in all series, or all the noises that are alike. Its mean scale is updated first, and
        # then each member's scale about that mean.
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
        """For each state, the position of its part."""
        return np.repeat(np.arange(len(self.parts)), [one.loadings.shape[1] for one in self.parts])

    def _variances(self, scales: Array) -> tuple[Array, Array, Array]:
        """Each state's decay in an hour, its initial variance and the variance of its hourly step.

        This is equation 7 in docs/methods/detection.md. The variances are series × states.
        """
        owner, factor = self._owner, np.exp(scales[:, self._owner])
        memory = np.array([one.memory for one in self.parts])[owner]
        shapes = [(len(scales), one.loadings.shape[1]) for one in self.parts]
        std, walk_std = (
            np.hstack([np.full(shape, getattr(one, name)) for one, shape in zip(self.parts, shapes, strict=True)])
            for name in ("std", "walk_std")
        )
        decay, initial = np.exp(-1 / memory), std**2 * np.where(walk_std > 0, 1, factor)
        decay *= np.array([-1 if one.is_alternating else 1 for one in self.parts])[owner]
        return decay, initial, initial * (1 - decay**2) + walk_std**2 / DAY * factor


@dataclass(frozen=True, eq=False)
class Calendar:
    """The time of week of each hour, and whether it is a public holiday."""

    week_hour: Array  # from Monday 00:00 by the local clock
    is_holiday: Array

    @property
    def hour(self) -> Array:
        return self.week_hour % DAY

    @property
    def is_day_off(self) -> Array:
        return (self.week_hour >= 5 * DAY) | self.is_holiday


def zone_model(
    calendar: Calendar, past: Array, jumps: Array, pattern: Array, inputs: Array, blur: Array
) -> StateSpaceModel:
    """The model of a zone's total. Flows are in multiples of the zone's mean.

    Args:
        calendar: Of all hours.
        past: The total in the hours that may be learnt from.
        jumps: Which of those hours had a known sudden change.
        pattern: The demand that the network's own patterns give, for all hours.
        inputs: Hours × standardised boundary values, such as tank levels and pump flows.
        blur: For each hour, the variance that comes from not knowing when a pump switched.
    """
    hour, is_off = calendar.hour, calendar.is_day_off
    one, hours = np.ones((len(hour), 1)), np.eye(DAY)[hour]
    past = _without_steps(calendar, past, jumps)
    working, resting = _daily_shapes(calendar, past)
    shape = np.where(is_off, resting[hour], working[hour])[:, None]
    # Old leaks are part of the night flow, and do not rise and fall with the customers.
    above_night = shape - min(working.min(), resting.min())
    apart = (calendar.week_hour[:, None] - np.arange(0, WEEK, _WEEK_KNOT_HOURS) + WEEK / 2) % WEEK - WEEK / 2
    trends = (np.arange(len(hour))[:, None] - np.arange(0, len(past), _SEASON_KNOT_HOURS)).clip(0) / _SEASON_KNOT_HOURS
    spread, deviations = _daily_deviations(hour, past - shape[: len(past), 0])
    parts = [
        *(Part(spread[hour, None], 0.5, memory) for memory in (1, _SHORT_MEMORY)),
        *(Part(deviations[hour], 0.5, memory) for memory in (DAY / 2, _LONG_MEMORY)),
        Part(one, 3.0, walk_std=0.003, min_scale=_MIN_DRIFT_SCALE, jump=FREE_JUMP),
        Part(one, 0.01, _LONG_MEMORY),
        Part(one, 0.02, _SHORT_MEMORY),
        # The error of a level adds to one hour's balance what it takes from the next.
        Part(one, 0.02, 1.0, is_alternating=True),
        Part(one, 0.02, 3.0, is_alternating=True),
        *(Part(loading, 0.0, walk_std=0.01) for loading in (shape, above_night)),
        *(Part(loading, 0.03, memory) for loading in (shape, above_night) for memory in (_SHORT_MEMORY, _LONG_MEMORY)),
        Part(shape * trends, 0.02),
        Part(hours, 0.5, walk_std=0.004, jump=_MINOR_JUMP),
        Part(hours * is_off[:, None] * shape, 0.15),
        Part((1 - np.abs(apart) / _WEEK_KNOT_HOURS).clip(0) * ~calendar.is_holiday[:, None], 0.03),
        # Any day may be partly of the other type, as a bridge day is. Or the whole week may slip by a day.
        Part((resting - working)[hour, None], 0.2, DAY / 2),
        Part(_day_shifts(calendar, past, working, resting), 0.25, DAY, min_scale=0.0),
        Part(
            np.c_[shape, above_night, (resting - working)[hour]] * calendar.is_holiday[:, None],
            0.15,
            _SHORT_MEMORY,
            0,
            FIXED,
        ),
        Part(pattern[:, None], 1.0, scale_std=FIXED),
        Part(inputs, 0.02, scale_std=WIDE),
    ]
    noise = 0.03**2 * (0.3 + 0.7 * shape**2) * (1 + 3 * calendar.is_holiday[:, None])
    return StateSpaceModel(parts, np.c_[hours * noise, blur], alike=DAY)


def gauge_model(
    calendar: Calendar, load: Array, features: Array, terms: int, blur: Array, own: Array
) -> StateSpaceModel:
    """The model of what is left at the gauges, in multiples of their expected noise.

    Args:
        calendar: Of all hours.
        load: Each hour's demand over the mean demand.
        features: Hours × standardised, uncorrelated descriptions of the hydraulic state.
        terms: The number of terms in a signature: a constant, and one for each of the first features.
        blur: For each hour, the variance that comes from not knowing when a pump switched.
        own: The sensors' own noise in each series, which also sets how fast they are expected to drift.
    """
    one, load = np.ones((len(load), 1)), load[:, None]
    cycle, curved = daily_cycle(calendar.hour, _GAUGE_HARMONICS), features[:, :_QUADRATIC_FEATURES]
    products = [curved[:, at : at + 1] * curved[:, at:] for at in range(curved.shape[1])]
    parts = [
        Part(one, 100.0, walk_std=0.5 * own[:, None], min_scale=_MIN_DRIFT_SCALE, jump=FREE_JUMP),
        Part(one, 0.5, _SHORT_MEMORY),
        Part(one, 0.3, _LONG_MEMORY),
        Part(load**2, 0.5, _SHORT_MEMORY),
        Part(load**2, 0.3, _LONG_MEMORY),
        Part(load**2, 30.0, walk_std=0.05, min_scale=2 * _MIN_DRIFT_SCALE, jump=_LOAD_JUMP),
        Part(
            features,
            10.0,
            scale_std=WIDE,
            jump=np.where(np.arange(features.shape[1]) < terms - 1, FREE_JUMP, _MINOR_JUMP),
        ),
        Part(np.column_stack([features[:, :1] ** 3, *products]), 1.0, scale_std=WIDE, jump=_MINOR_JUMP),
        Part(cycle, 1.0, scale_std=WIDE),
        Part(np.c_[one, load**2] * calendar.is_day_off[:, None], 0.5, scale_std=WIDE),
    ]
    return StateSpaceModel(parts, np.c_[one, 0.5 * load**4, blur], np.c_[own**2, np.ones((len(own), 2))])


def daily_cycle(hours: Array, harmonics: int) -> Array:
    """Hours × the sines, and then the cosines."""
    angle = 2 * np.pi / DAY * np.outer(hours % DAY, np.arange(1, harmonics + 1))
    return np.c_[np.sin(angle), np.cos(angle)]


def _without_steps(calendar: Calendar, past: Array, jumps: Array) -> Array:
    """`past` with the stretches between `jumps` moved to one level.

    That level is the lowest that lasted a day, because leaks only add to the flow.
    """
    working, resting = _daily_shapes(calendar, past)
    excess = past - np.where(calendar.is_day_off, resting[calendar.hour], working[calendar.hour])[: len(past)]
    stretch, is_read = np.cumsum(jumps), np.isfinite(past)
    counts, totals = np.bincount(stretch, is_read), np.bincount(stretch, np.nan_to_num(excess))
    level = totals / counts.clip(1)
    return past - level[stretch] + level[counts >= min(DAY, counts.max())].min()


def _day_shifts(calendar: Calendar, past: Array, working: Array, resting: Array) -> Array:
    """Hours × 2: how the use would change if the weekly profile came a day late, or a day early."""
    is_read, usual = np.isfinite(past), np.r_[np.tile(working, 5), np.tile(resting, 2)]
    cell = calendar.week_hour[: len(past)][is_read]
    excess = np.bincount(cell, past[is_read] - usual[cell], WEEK) / (
        np.bincount(cell, minlength=WEEK) + _SHIFT_PRIOR_WEEKS
    )
    week = usual + sum(np.roll(excess, hours) for hours in (-1, 0, 1)) / 3
    return np.column_stack([np.roll(week, hours) - week for hours in (DAY, -DAY)])[calendar.week_hour]


def _daily_deviations(hour: Array, excess: Array) -> tuple[Array, Array]:
    """How days differ from the usual day, from the `excess` over it.

    Returns the standard deviation of each hour of the day, and the main patterns (24 × k), such as watering at dusk.
    """
    days = np.pad(excess, (-len(excess) % DAY, 0), constant_values=np.nan).reshape(-1, DAY)
    days = np.nan_to_num(
        days - np.nansum(days, axis=1, keepdims=True) / np.isfinite(days).sum(axis=1, keepdims=True).clip(1)
    )
    days = np.roll(days, hour[len(excess) - 1] + 1, axis=1)
    weight = np.exp(np.arange(1 - len(days), 1) * DAY / _LEARNING_MEMORY) * days.any(axis=1)
    limit = 4 * np.quantile(np.abs(days), 0.75, axis=0)
    days = days.clip(-limit, limit)
    covariance = (days.T * weight) @ days / (weight.sum() + 1e-9)
    confidence = weight.sum() / (weight.sum() + _PATTERN_PRIOR_DAYS)
    spread = np.sqrt(confidence * covariance.diagonal() + (1 - confidence) * covariance.diagonal().mean())
    variance, axes = np.linalg.eigh(covariance)
    return spread, confidence * axes[:, -_DAILY_PATTERNS:] * np.sqrt(variance[-_DAILY_PATTERNS:].clip(0))


def _daily_shapes(calendar: Calendar, past: Array) -> tuple[Array, Array]:
    """The mean of each hour of a working day and of a day off. An hour that was never read is like the others."""
    is_read = np.isfinite(past)
    cell = (calendar.hour + DAY * calendar.is_day_off)[: len(past)][is_read]
    counts, totals = (np.bincount(cell, one, 2 * DAY).reshape(2, DAY) for one in (None, past[is_read]))
    usual = np.where(counts.any(axis=0), totals.sum(axis=0) / counts.sum(axis=0).clip(1), 1.0)
    working, resting = (totals + usual) / (counts + 1)
    return working, resting
