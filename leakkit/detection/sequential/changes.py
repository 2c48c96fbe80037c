"""How the channels have changed within a window, for several shapes of change, and how well each cause fits that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.baseline import SPANS, WEEKEND, Baseline, scaled_steps, steps
from leakkit.detection.sequential.conditioning import Channels
from leakkit.detection.sequential.regression import contrasts, nuisance_contrasts
from leakkit.detection.sequential.signatures import Signatures

_WEEK = 168
# Our estimates, which benchmarks/detect_years.py and detect_false_alarms.py measure together.
_SEASONAL_CHANGE = 0.03  # the change of demand that a week may bring, as a share of it
# What may drift in a week, whatever the past has shown: a pressure sensor (m), and local demand (a share of all).
_SENSOR_DRIFT = 0.002
_DEMAND_DRIFT = 0.002
_NEW_DAY_TYPE_STD = 0.1  # how far a first weekend or weekday may differ from the model, as a share of the demand
_TREND_HOURS = 96  # that a short window needs before a trend is fitted


@dataclass(frozen=True, eq=False)
class Changes:
    """A row for each shape of change."""

    size: Array  # in each channel, by now
    covariance: Array
    load: Array

    def __getitem__(self, shapes: Array | list[int]) -> "Changes":
        return Changes(self.size[shapes], self.covariance[shapes], self.load[shapes])

    def widened(self, covariance: Array) -> "Changes":
        return Changes(self.size, self.covariance + covariance, self.load)

    def signatures(self, model: Signatures, causes: Array | slice) -> Array:
        """Shapes × channels × causes."""
        return model.mean[:, causes] + model.slope[:, causes] * self.load[:, None, None]

    def fits(self, signatures: Array) -> tuple[Array, Array]:
        """The score and the information of each cause, as shapes × causes. Their ratio is its size."""
        weighed = np.linalg.inv(self.covariance) @ signatures
        return (self.size[:, None] @ weighed)[:, 0], np.einsum("jck,jck->jk", weighed, signatures) + 1e-30


class Window:
    """Some hours up to now. A short one looks for sudden changes on top of a trend, and a long one for slow ones."""

    def __init__(
        self, rows: Channels, now: int, points: Sequence[int], baseline: Baseline, model: Signatures, *, slow: bool
    ) -> None:
        """`points` are the change points that are known."""
        self.rows, self.age, self.slow = rows, now + 1 - rows.number, slow
        self._baseline, self._model, self._gauges = baseline, model, len(model.noise)
        features, sudden = baseline.features(rows), steps(rows, points)
        time, self._shapes = self.age[:, None] / self.age[0], baseline.shapes(rows)
        self._size = np.maximum(self._shapes.mean(axis=0), 0.01 * model.total)
        # In the first days a trend would take all that there is to compare with.
        trend = time ** np.arange(1 if slow or self.age[0] < _TREND_HOURS else 2)
        interactions = (trend[:, :, None] * features[:, None, :2]).reshape(len(rows), -1)
        self._design = np.c_[trend, interactions, features[:, 2:], scaled_steps(sudden, features)]
        self._own, self._season = np.c_[trend, sudden], time ** np.arange(3) if slow else trend
        self._weights = baseline.weights(rows)

    def steps(self, ages: Array) -> Array:
        return 1.0 * (self.age[:, None] <= ages)

    def ramps(self, ages: Array) -> Array:
        return (1 - (self.age[:, None] - 1) / ages).clip(0)

    def changes(self, profiles: Array, spans: Array) -> Changes:
        """For `profiles` (rows × shapes), with the noise of means over `spans` hours."""
        rows, gauges, loads = self.rows, self._gauges, self._model.loads
        size, information = np.empty((2, len(spans), rows.values.shape[1]))
        residual = rows.values[:, :gauges] - self._baseline.weekly_profile[rows.week_hour, :gauges]
        weight = self._weights[:, 0]
        size[:, :gauges], information[:, :gauges], load = contrasts(self._design, residual, weight, profiles, rows.load)
        noise = self._noise(spans)
        for zone, shape in enumerate((self._shapes / self._size).T[:, :, None]):
            at = gauges + zone
            # More demand is more of the pattern, while a leak runs by day and night alike.
            season = (_SEASONAL_CHANGE * self._size[zone]) ** 2 * spans / _WEEK if self.slow else 1e-30
            series = np.c_[self._own, self._season * shape], rows.values[:, at], self._weights[:, 1 + zone]
            precision = noise[:, at, at] / season
            size[:, at], information[:, at] = nuisance_contrasts(*series, profiles, profiles * shape, precision)
        # A gauge with gaps shares the error of the others, and has more of its own.
        common = information.copy()
        common[:, :gauges] = information[:, :gauges].max(axis=1, keepdims=True)
        covariance = noise / np.sqrt(common[:, :, None] * common[:, None])
        diagonal = np.einsum("jii->ji", covariance)
        diagonal *= 2 * common / information - 1
        return Changes(size, covariance + self.drift(spans), load.clip(loads[0], loads[2]) - loads[1])

    def drift(self, spans: Array) -> Array:
        """The covariance of what may change over `spans` hours although the past has not shown it."""
        model, gauges = self._model, self._gauges
        covariance = np.zeros((len(spans), len(model.mean), len(model.mean)))
        if self.slow:
            local = model.mean[:, model.sites] * (_DEMAND_DRIFT * model.total)
            weekly = local @ local.T / local.shape[1] + np.diag(_SENSOR_DRIFT**2 * model.is_pressure)
            covariance += weekly * (spans / _WEEK)[:, None, None]
        if not self._baseline.day_types_seen[(self.rows.week_hour[-48:] >= WEEKEND) * 1].all():
            covariance[:, gauges:, gauges:] += np.diag((_NEW_DAY_TYPE_STD * self._size) ** 2)
        return covariance

    def _noise(self, spans: Array) -> Array:
        """Between the spans that were learnt, and beyond them as if some noise lasted for days."""
        shares = np.array([np.interp(np.log(spans), np.log(SPANS), one) for one in np.eye(len(SPANS))])
        # Noise rises with demand, and that of pressures faster.
        busier = max(1.0, self.rows.load[-_WEEK:].mean() / max(self._baseline.load, 0.1)) ** 3
        return np.tensordot((busier * shares * (spans / SPANS[-1]).clip(1, 8) ** 0.3).T, self._baseline.noise, 1)
