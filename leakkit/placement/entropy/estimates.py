"""Two estimates of the mutual information between readings and a leak's size. Values are its negative, in nats."""

from collections.abc import Sequence

import numpy as np

from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.network.sensors import Sensor
from leakkit.placement.entropy.samples import Prior, Samples

_DIFFERENCE_SHARE = 0.02  # of the nominal leak: the width of a central difference; our estimate
_VALUES_AT_ONCE, _GAINS_AT_ONCE = 2_000_000, 200_000  # memory budgets
_MIN_LOG_RATIO = -60  # of two likelihoods; the exponential of less is near the limit of single precision
SIMULATED_READINGS = 100  # simulated readings for each pipe: a time budget


class AsymptoticEstimate:
    """For a normal posterior the information is ½ ln(1 + Σ gain), where a sensor's gain is its (signal / error)².

    These are equations 4 and 5 in docs/methods/entropy-placement.md.
    """

    def __init__(
        self, prior: Prior, sensors: Sequence[Sensor], pipes: Array, samples: Samples, share: float, constant: bool
    ) -> None:
        self._weight = np.tile(samples.weight, len(pipes)) / len(pipes)
        self._gain = np.empty((len(sensors), len(self._weight)), dtype=np.float32)
        step, done = _DIFFERENCE_SHARE * prior.problem.leak_flow, 0
        blocks = min(self._gain.size // _VALUES_AT_ONCE + 1, len(pipes))
        for some in tracked("Solving leaks", np.array_split(pipes, blocks), blocks):
            less, more = (prior.readings(sensors, some, samples, side * step / 2) for side in (-1, 1))
            errors = prior.errors(sensors, (less + more) / 2, samples.weight, share, constant)
            gain = np.nan_to_num((more - less) / step * prior.flow_std / errors).reshape(-1, len(sensors)) ** 2
            self._gain[:, done : (done := done + len(gain))] = gain.T

    def value(self, layout: Sequence[int]) -> float:
        return float(-np.log1p(self._total(layout)) @ self._weight / 2)

    def values_after(self, layout: Sequence[int], sites: Array, sign: int) -> Array:
        """The value with each of `sites` added (`sign` 1) or taken away (-1)."""
        total, found = self._total(layout), []
        scale, weight = (sign / (1 + total)).astype(np.float32), self._weight.astype(np.float32)
        for some in np.array_split(sites, min(len(sites) * len(total) // _GAINS_AT_ONCE + 1, len(sites))):
            ratio = self._gain[some] * scale
            # Single precision cannot take a sensor away from a total that is nearly all its own.
            lost = np.flatnonzero(ratio.min(axis=1) < -0.999) if sign < 0 else np.zeros(0, dtype=int)
            ratio[lost] = 0
            change = (np.log1p(ratio) @ weight).astype(float)
            for at in lost:
                change[at] = np.log(np.maximum(1 + total - self._gain[some[at]], 1) / (1 + total)) @ self._weight
            found.append(change)
        return -(np.log1p(total) @ self._weight + np.concatenate(found)) / 2

    def _total(self, layout: Sequence[int]) -> Array:
        return self._gain[list(layout)].sum(axis=0, dtype=float)


class SamplingEstimate:
    """For any posterior: the mean log ratio of simulated readings' likelihood under their true size to their evidence.

    This is equation 7 in docs/methods/entropy-placement.md.
    """

    def __init__(
        self, prior: Prior, sensors: Sequence[Sensor], pipes: Array, samples: Samples, share: float, constant: bool
    ) -> None:
        readings = prior.readings(sensors, pipes, samples)
        errors = np.broadcast_to(prior.errors(sensors, readings, samples.weight, share, constant), readings.shape)
        # Sensors × (pipe and demands) × sizes. A sensor with a gap among the sizes says nothing about them.
        shape = (-1, len(samples.flow) // len(samples.demand), len(sensors))
        readings, errors = (np.ascontiguousarray(one.reshape(shape).transpose(2, 0, 1)) for one in (readings, errors))
        gaps = np.isnan(readings).any(axis=2)
        readings[gaps], errors[gaps] = 0.0, 1.0
        self._readings, self._errors = readings - readings[..., :1], errors
        by_size = np.argsort(samples.flow[: shape[1]])
        self._true_sizes = np.tile(by_size[np.arange(1, SIMULATED_READINGS, 2) * len(by_size) // SIMULATED_READINGS], 2)
        noise = [_antithetic_noise(one, readings.shape[1], prior.problem.seed) for one in sensors]
        self._measured = self._readings[..., self._true_sizes] + errors[..., self._true_sizes] * noise
        self._cases = range(readings.shape[1])  # each pipe under each draw of demands

    def value(self, layout: Sequence[int]) -> float:
        return float(np.mean([self._negated_information(self._log_likelihood(layout, case)) for case in self._cases]))

    def values_after(self, layout: Sequence[int], sites: Array, sign: int) -> Array:
        total = np.zeros(len(sites))
        for case in self._cases:
            before = self._log_likelihood(layout, case)
            total += [
                self._negated_information(before + sign * self._log_likelihood([site], case)) for site in sites.tolist()
            ]
        return total / len(self._cases)

    def _log_likelihood(self, layout: Sequence[int], case: int) -> Array:
        """Simulated readings × leak sizes; equation 6 in docs/methods/entropy-placement.md, as one matrix product."""
        measured, model, errors = (one[list(layout), case] for one in (self._measured, self._readings, self._errors))
        left = np.vstack([measured**2, measured, np.ones((1, measured.shape[1]))])
        rest = -(np.log(errors) + (model / errors) ** 2 / 2).sum(axis=0)
        return left.T @ np.vstack([-0.5 / errors**2, model / errors**2, rest])

    def _negated_information(self, log_likelihood: Array) -> float:
        top, own = log_likelihood.max(axis=1), log_likelihood[np.arange(SIMULATED_READINGS), self._true_sizes]
        relative = np.maximum(log_likelihood - top[:, None], _MIN_LOG_RATIO, dtype=np.float32)
        return float(np.mean(top + np.log(np.exp(relative, out=relative).mean(axis=1)) - own))


def _antithetic_noise(sensor: Sensor, cases: int, seed: int) -> Array:
    """Normal noise in opposite pairs, scaled to a variance of exactly 1.

    Without that, the search would pick the sensors whose noise happened to be low.
    """
    half = np.random.default_rng([seed, 6, sensor.on_link, sensor.index]).standard_normal(
        (cases, SIMULATED_READINGS // 2)
    )
    return np.hstack([half, -half]) / np.sqrt(np.mean(half**2, axis=1, keepdims=True))
