"""What normal looks like, from the past weeks: each channel's weekly habit, and its noise over hours and days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.conditioning import Channels, Layout
from leakkit.detection.sequential.regression import residuals
from leakkit.detection.sequential.signatures import Signatures

SPANS = (1, 6, 24)  # hours over which noise is learnt
_WEEK = 168
_MOST_AXES = 20
_CURVED = 3  # axes along which the model's error may also be quadratic
_ZONE_NOISE = (0.05, 0.04, 0.03)  # expected of a zone's mean demand over each span, as a share of it
_SURE = 4.5  # standard deviations at which the doubt about a variance is allowed for


@dataclass(eq=False)
class Baseline:
    centre: Array
    axes: Array  # from the state to standard, uncorrelated regressors
    habit: Array  # hour of the week × channels
    variance: Array  # hour of the day × (all gauges, each zone), relative
    blurring: Array  # the weight of `Channels.blur` in each of those
    noise: Array  # spans × channels × channels: the covariance of a mean over the span, times the span
    load: float  # the mean at which that was learnt
    seen: Array  # whether a weekday and a weekend have been seen

    def features(self, rows: Channels) -> Array:
        straight = (rows.state - self.centre) @ self.axes
        curved = min(_CURVED, straight.shape[1])
        products = [straight[:, one : one + 1] * straight[:, one:curved] for one in range(curved)]
        return np.column_stack([straight, *products])

    def weights(self, rows: Channels) -> Array:
        """Rows × (all gauges, each zone)."""
        return 1 / (self.variance[rows.week_hour % 24] + self.blurring * _blur(rows))

    def shapes(self, rows: Channels) -> Array:
        """Each zone's usual demand in each row."""
        return rows.pattern + self.habit[rows.week_hour, self.habit.shape[1] - rows.pattern.shape[1] :]


def steps(rows: Channels, breaks: Sequence[int]) -> Array:
    """A regressor for each sudden change among the rows."""
    inside = [hour for hour in breaks if rows.number[0] < hour <= rows.number[-1]]
    return 1.0 * (rows.number[:, None] >= np.array(inside, dtype=int))


def scaled_steps(sudden: Array, features: Array) -> Array:
    """A leak's effect on the gauges depends on the state, so each change also has slopes and a curvature."""
    ways = np.c_[np.ones(len(features)), features[:, :_CURVED], features[:, :1] ** 2]
    return (sudden[:, :, None] * ways[:, None]).reshape(len(features), -1)


def learn(rows: Channels, breaks: Sequence[int], layout: Layout, model: Signatures) -> Baseline:
    """`rows` must all have a value. Known changes and slow drifts are taken out, so that leaks are not noise."""
    gauges, zones = layout.gauges, rows.pattern.shape[1]
    size = np.maximum(rows.pattern.mean(axis=0), 0.01 * model.total)
    baseline = Baseline(
        *_axes(rows.state, layout.importance, min(_MOST_AXES, len(rows) // 8)),
        np.zeros((_WEEK, gauges + zones)),
        np.ones((24, 1 + zones)),
        np.zeros(1 + zones),
        np.zeros((len(SPANS), gauges + zones, gauges + zones)),
        float(rows.load.mean()),
        np.bincount(rows.week_hour >= 120, minlength=2) >= 20,
    )
    drift, sudden, features = _hats(rows.number), steps(rows, breaks), baseline.features(rows)
    design = np.c_[drift, drift * features[:, :1].sum(axis=1, keepdims=True), features, scaled_steps(sudden, features)]
    lower = np.linalg.cholesky(model.noise)
    floor = np.linalg.solve(lower, np.diag(np.sqrt(model.floor)))
    for _ in range(2):
        weights, shapes, habit = baseline.weights(rows), baseline.shapes(rows), baseline.habit[rows.week_hour]
        left = np.empty_like(rows.values)
        left[:, :gauges] = residuals(design, rows.values[:, :gauges] - habit[:, :gauges], weights[:, 0])
        for zone in range(zones):
            own = np.c_[drift, drift * shapes[:, zone : zone + 1] / size[zone], sudden]
            left[:, gauges + zone] = residuals(own, rows.values[:, gauges + zone, None], weights[:, 1 + zone])[:, 0]
        baseline.habit, left = _habit(left + habit, rows.week_hour, weights[:, np.r_[[0] * gauges, 1 : zones + 1]])
        white = np.linalg.solve(lower, np.nan_to_num(left[:, :gauges]).T).T
        _weigh_hours(
            baseline, rows, np.c_[_distances(white, floor), left[:, gauges:] ** 2], np.c_[rows.load, shapes / size]
        )
    slow = drift.shape[1] + sudden.shape[1]
    weights = baseline.weights(rows)
    leaks = np.linalg.solve(lower, model.mean[:gauges, model.sites])
    relative = _gauge_noise(rows, white, weights[:, 0], (leaks, floor), design.shape[1], slow)
    baseline.noise[:, :gauges, :gauges] = lower @ relative @ lower.T
    baseline.noise[:, gauges:, gauges:] = _zone_noise(rows, left[:, gauges:], weights[:, 1:], size, slow)
    # The first days have not yet shown all the states that the network can be in.
    baseline.noise[:, :gauges, :gauges] *= 1 + _WEEK / len(rows)
    return baseline


def _axes(state: Array, importance: Array, most: int) -> tuple[Array, Array]:
    centre = state.mean(axis=0)
    scaled = (state - centre) * importance
    variance, directions = np.linalg.eigh(scaled.T @ scaled / len(state))
    kept = np.flatnonzero(variance > max(1e-6 * variance[-1], 1e-12))[::-1][:most]
    return centre, importance[:, None] * directions[:, kept] / np.sqrt(variance[kept])


def _hats(hours: Array) -> Array:
    """Straight pieces of about a week."""
    pieces = round((hours[-1] - hours[0]) / _WEEK)
    place = (hours - hours[0]) / max(hours[-1] - hours[0], 1) * pieces
    return (1 - np.abs(place[:, None] - np.arange(pieces + 1))).clip(0)


def _habit(values: Array, week_hour: Array, weights: Array) -> tuple[Array, Array]:
    """Means by hour of the day, of the weekday or weekend, and of the week, each shrunk as far as it is noise.

    Also what each row leaves when the means are taken without it, as they are for a row to come.
    """
    week, habit = np.arange(_WEEK), np.zeros((_WEEK, values.shape[1]))
    weights, inside = weights * np.isfinite(values), np.nan_to_num(values)
    outside = values.copy()
    for cells in (week % 24, week % 24 + 24 * (week >= 120), week):
        cell = cells[week_hour]
        member = 1.0 * (np.arange(cells.max() + 1)[:, None] == cell)
        weighed = weights * inside
        mass, total = member @ weights, member @ weighed
        # Products of different rows of a cell hold what they share, and none of their noise.
        pairs = (mass**2).sum(axis=0) - (weights**2).sum(axis=0)
        shared = ((total**2).sum(axis=0) - (weighed**2).sum(axis=0)).clip(0) / np.maximum(pairs, 1e-9) * (pairs > 1e-9)
        noise = (weighed * inside).sum(axis=0) / np.maximum((weights > 0).sum(axis=0), 1)
        noise = np.maximum(noise - shared * weights.mean(axis=0), 0.01 * noise)
        stiffness = (noise + 1e-30) / (shared + 1e-40)
        means = total / (mass + stiffness)
        outside -= (total[cell] - weighed) / (mass[cell] - weights + stiffness)
        habit, inside = habit + means[cells], inside - means[cell]
    return habit, outside


def _distances(white: Array, floor: Array) -> Array:
    covariance = white.T @ white / len(white) + floor @ floor.T
    ridge = (np.median(covariance.diagonal()) + 1e-12) * (white.shape[1] / len(white) + 0.01)
    return (white @ np.linalg.inv(covariance + ridge * np.eye(len(covariance))) * white).sum(axis=1)


def _blur(rows: Channels) -> Array:
    return np.c_[rows.blur.sum(axis=1), rows.blur]


def _weigh_hours(baseline: Baseline, rows: Channels, squares: Array, loads: Array) -> None:
    """Noise by the hour of the day. At first it is taken to grow with demand."""
    member, blur = 1.0 * (np.arange(24)[:, None] == rows.week_hour % 24), _blur(rows)
    spread = blur - blur.mean(axis=0)
    slope = ((spread * squares).sum(axis=0) / ((spread**2).sum(axis=0) + 1e-40)).clip(0)
    slope[1:] = slope[1:].clip(0.5, 2)
    calm = 1.0 * (slope * blur <= np.median(squares, axis=0) + slope * np.median(blur, axis=0))
    squares = np.minimum(squares, 10 * np.quantile(squares, 0.75, axis=0))
    level = (squares * calm).sum(axis=0) / calm.sum(axis=0) + 1e-30
    expected = 0.3 + 0.7 * (member @ loads**2 + 0.01) / (member.sum(axis=1, keepdims=True) + 0.01)
    near = member + (np.roll(member, 1, axis=0) + np.roll(member, -1, axis=0)) / 2
    variance = (near @ (squares * calm) / level + 10 * expected / expected.mean(axis=0)) / (near @ calm + 10)
    baseline.variance, baseline.blurring = variance.clip(0.1), slope / level
    # A switch disturbs a few gauges, so it matters more to those than to all together.
    baseline.blurring[0] *= max(1, (rows.values.shape[1] - rows.blur.shape[1]) / 3)


def _blocks(rows: Channels, values: Array, weights: Array, span: int) -> Array:
    """Weighted sums over `span` hours, scaled so that white noise has the same variance for any span."""
    starts = np.flatnonzero(np.diff((rows.number - rows.number[-1] - 1) // span, prepend=-np.inf))
    full = np.diff(starts, append=len(rows)) >= span / 3
    return (np.add.reduceat(values * weights, starts) / np.sqrt(np.add.reduceat(weights, starts)))[full]


def _doubt(freedom: float) -> float:
    """The factor on a variance that gives Student's t the tail of a normal distribution."""
    return float(np.expm1(_SURE**2 / freedom) * freedom / _SURE**2)


def _gauge_noise(
    rows: Channels, white: Array, weight: Array, known: tuple[Array, Array], fitted: int, slow: int
) -> Array:
    """Relative to the model's. Each span starts from the one before it, and needs many blocks to change its shape."""
    size, found, prior = white.shape[1], list[Array](), np.eye(white.shape[1])
    for span in SPANS:
        blocks = _blocks(rows, white, weight[:, None], span)
        freedom = len(blocks) - slow - (fitted - slow) / span
        if freedom < 2:
            prior = 2 * prior
            found.append(2 * found[-1] if found else prior)
            continue
        lower = np.linalg.cholesky(prior)
        blocks, (sites, floor) = np.linalg.solve(lower, blocks.T).T, (np.linalg.solve(lower, one) for one in known)
        length = np.linalg.norm(blocks, axis=1)
        blocks *= np.minimum(1, (2 + 4 / np.sqrt(size)) * np.median(length) / (length + 1e-300))[:, None]
        sample, mass = blocks.T @ blocks / freedom, freedom + size + 2
        level = max(np.median(sample.diagonal()), 1e-4 if span == 1 else 0.8) ** (freedom / (freedom + 2))
        blend = (freedom * sample + (size + 2) * level * np.eye(size)) / mass
        blend += floor @ floor.T * (span == 1)
        prior = lower @ blend @ lower.T
        found.append(prior * _optimism(blocks, sites, np.linalg.inv(blend), freedom, mass) * _doubt(2 * freedom + 6))
    return np.array(found)


def _optimism(blocks: Array, sites: Array, precision: Array, freedom: float, mass: float) -> float:
    """How much noisier a leak's test is on a block that was left out than the learnt covariance says."""
    pulled = blocks @ precision
    leverage = ((pulled * blocks).sum(axis=1) / mass).clip(max=0.9)
    met = ((pulled @ sites / (1 - leverage[:, None])) ** 2).sum(axis=0) / freedom
    return max(float(np.mean(met / ((precision @ sites * sites).sum(axis=0) + 1e-300))), 1.0)


def _zone_noise(rows: Channels, left: Array, weights: Array, size: Array, slow: int) -> Array:
    found, zones = [], len(size)
    scaled = left * np.sqrt(weights) / (np.sqrt((left**2 * weights).sum(axis=0)) + 1e-30)
    together = 0.8 * len(rows) / (len(rows) + 4 * zones)
    correlation = together * scaled.T @ scaled
    correlation[np.diag_indices(zones)] = 1
    variance, before = size**2, 1.0
    for span, share in zip(SPANS, _ZONE_NOISE, strict=True):
        blocks = _blocks(rows, left, weights, span)
        freedom = max(len(blocks) - slow - 1, 0)
        expected, before = variance * span * share**2 / before, span * share**2
        variance = expected
        if freedom:
            sample = (blocks**2).sum(axis=0) / freedom + (1e-4 * size) ** 2
            variance = np.maximum(sample, expected * (sample / expected) ** (freedom / (freedom + 2)))
        found.append(correlation * np.sqrt(np.outer(variance, variance)) * _doubt(freedom + 6))
    return np.array(found)
