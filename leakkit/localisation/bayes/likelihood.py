"""The likelihood of the change from the reference rows to the suspect ones, with heavy tails."""

import copy
from collections.abc import Mapping

import numpy as np
from scipy import linalg, special

from leakkit._types import Array
from leakkit.error_model.covariance import cholesky
from leakkit.error_model.fit import Linearisation

# A shift that is no leak may be far larger than the one that was learnt. Each explanation is averaged over these log
# factors on its variance, so one that fits badly is not believed just because the others fit worse. Our estimate.
_SHIFT_SCALES = np.array([-2, -1, 0, 1, 2, 3, 4, 5.5, 7, 9, 11])
_MAX_SMALL_SHIFT_SCALE = 4  # beyond it, diffuse leakage changes by over 1% of the demand
_SHIFT_LOG_PRIOR = special.log_softmax(-np.abs(_SHIFT_SCALES))
_RELEARN_ROUNDS = 4  # a budget of time


class Likelihood:
    """The suspect groups' means, given the reference ones, in coordinates in which their errors are independent.

    See equations 2 and 3 in docs/methods/bayes.md.

    Args:
        linear: The linearised fit.
        states: The suspect states.
        scales: Those of the slow errors.
        omitted: The scales whose errors are no part of the covariance, because each explanation brings its own.

    Attributes:
        residual: What the fitted leaks leave, in those coordinates.
        precision: Shift scales × coordinates: the inverse variances.
        log_norm: For each shift scale, its log prior and the terms of the log likelihood that no residual changes.
    """

    def __init__(self, linear: Linearisation, states: Array, scales: Mapping[str, float], omitted: set[str]) -> None:
        self._linear, self._states, self._scales, self._omitted = linear, states, scales, omitted
        slow, self._n_gauges = linear.slow, linear.prediction.readings.shape[1]
        factor = cholesky(slow.covariance(scales, without=slow.shifts | omitted))
        # The reference groups come first, so the rest of the factor describes the suspect ones given those.
        self._first = first = int(linear.groups.group[states].min()) * self._n_gauges
        whiten = linalg.lapack.dtrtri(factor[first:, first:], lower=True)[0]
        shifts = slow.covariance(scales, without=set(slow.names) - slow.shifts)[first:, first:]
        variance, axes = np.linalg.eigh(whiten @ shifts @ whiten.T)
        self._transform, white = axes.T @ whiten, linalg.solve_triangular(factor, linear.means, lower=True)
        self._inverse_transform = factor[first:, first:] @ axes
        self.residual = axes.T @ white[first:]
        self.precision = 1 / (1 + np.exp(_SHIFT_SCALES)[:, None] * variance.clip(0))
        common = -0.5 * white[:first] @ white[:first] - np.log(factor.diagonal()).sum()
        self.log_norm = common + 0.5 * np.log(self.precision).sum(axis=1) + _SHIFT_LOG_PRIOR

    def without_large_shifts(self) -> "Likelihood":
        """A copy in which no shift is large enough to stand in for a leak."""
        other, small = copy.copy(self), _SHIFT_SCALES <= _MAX_SMALL_SHIFT_SCALE
        other.precision, other.log_norm = self.precision[small], self.log_norm[small]
        return other

    def needs_large_shift(self, residual: Array) -> bool:
        """Whether `residual` is likeliest under one of the shifts that `without_large_shifts` leaves out."""
        return bool(_SHIFT_SCALES[self._likeliest_shift(residual)] > _MAX_SMALL_SHIFT_SCALE)

    def project(self, values: Array) -> Array:
        """From suspect states × gauges × k to coordinates × k."""
        return self._transform @ self._linear.groups.of(values, self._states)[self._first :]

    def residual_after(self, changes: Array) -> Array:
        """Coordinates × k: the residual that is left by each of k `changes` to the fitted readings.

        See equation 4 in docs/methods/bayes.md.
        """
        return self.residual[:, None] - self.project(changes)

    def log_evidence(self, residual: Array) -> float:
        """The log likelihood of one residual, averaged over the shift scales; equation 6 in docs/methods/bayes.md."""
        return float(special.logsumexp(self._log_terms(residual)))

    def likeliest_precision(self, residual: Array) -> Array:
        """The row of `precision` that suits `residual` best."""
        return self.precision[self._likeliest_shift(residual)]

    def less_errors(self, residual: Array, errors: Array) -> Array:
        """`residual` less the most probable sum of the columns of `errors`, whose factors have unit variance."""
        left = residual
        for _ in range(2):  # the shift's scale depends on what is left
            weighted = errors.T * self.likeliest_precision(left)
            left = residual - errors @ np.linalg.solve(weighted @ errors + np.eye(len(weighted)), weighted @ residual)
        return left

    def misfit(self, residual: Array) -> float:
        """The size of a residual, as a multiple of the noise; equation 16 in docs/methods/bayes.md."""
        # A lasting change shows in as many directions as there are gauges; in the others there is only noise.
        return float(np.mean(residual[-self._n_gauges :] ** 2) ** 0.5)

    def relearning_gain(self, residual: Array) -> float:
        """What the log evidence of an explanation that leaves `residual` gains if the scales are learnt for it."""
        slow, means = self._linear.slow, self._linear.means.copy()
        means[self._first :] += self._inverse_transform @ (residual - self.residual)
        scales = slow.learn(self._scales, means, _RELEARN_ROUNDS, self._omitted)
        return slow.log_evidence(scales, means, self._omitted) - self.log_evidence(residual)

    def _likeliest_shift(self, residual: Array) -> int:
        return int(np.argmax(self._log_terms(residual)))

    def _log_terms(self, residual: Array) -> Array:
        """The log likelihood plus the log prior of each shift scale; equation 5 in docs/methods/bayes.md."""
        return self.log_norm - 0.5 * self.precision @ residual**2
