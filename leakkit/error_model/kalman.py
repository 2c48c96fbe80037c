"""Kalman filters for series that share one design, and what their variances should be; docs/guides/detection.md.

Series c reads design[t] · x[t] + noise at hour t, and each state follows x[t + 1] = decay · x[t] + a normal step.

The states × states matrices are updated once in a block of hours, by one matrix product, which is faster than hour by
hour. Within a block each state is counted without its decay so far (`faded`), so that it only takes steps.
"""

from dataclasses import dataclass

import numpy as np

from leakkit._compile import compiled
from leakkit._types import Array

# A change that nobody has found must not pass for wander. So in learning, a step's square counts as at most so many
# variances, which leaves this share of a normal variance.
_LARGEST_STEP, _KEPT_SHARE = 4.0, 0.9205
_BLOCK = 16  # hours
_V, _M, _T = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"


@dataclass(frozen=True, eq=False)
class Filtered:
    design: Array  # hours × states
    decay: Array
    gain: Array  # series × hours × states
    weight: Array  # series × hours: one over the innovation's standard deviation; 0 without a reading
    innovations: Array  # series × hours, times their weight

    @classmethod
    def of(
        cls, values: Array, design: Array, decay: Array, variances: Array, jumps: Array, noise: Array, largest: float
    ) -> "Filtered":
        """`values` has NaN for gaps, and `noise` is their variance. No innovation counts as over `largest` deviations.

        `variances` (3 × series × states) are those of the first state, of each step, and of a jump that is added before
        each hour, times that hour's factor in `jumps`.
        """
        design, gain = _dense(design), np.zeros((*values.shape, len(decay)))
        weight, innovations = np.zeros(values.shape), np.zeros(values.shape)
        given = np.nan_to_num(values), design, decay, variances, jumps, np.where(np.isnan(values), 0, noise)
        run = compiled(_filter, f"void({_M}, {_M}, {_V}, {_T}, {_V}, {_M}, f8, {_T}, {_M}, {_M})")
        run(*map(_dense, given), largest, gain, weight, innovations)
        return cls(design, _dense(decay), gain, weight, innovations)

    def whiten(self, columns: Array, first: int) -> None:
        """Turn `columns` (series × hours from `first` × k) into what they would add to the innovations, in place."""
        run = compiled(_whiten, f"void({_M}, {_V}, {_T}, {_M}, i8, {_T})")
        run(self.design, self.decay, self.gain, self.weight, first, columns)

    def disturbances(self, importance: Array) -> tuple[Array, Array, Array]:
        """The squared scores of the initial states, the steps and the noise, each beside its expected value.

        They come from the first len(`importance`) hours, by the disturbance smoother (Durbin and Koopman, 2012, 4.5
        and 7.3). The steps' are summed over the hours, with `importance` as weights.
        """
        series, states = len(self.weight), len(self.decay)
        found = np.zeros((2, series, states)), np.zeros((2, series, states)), np.zeros((2, series, len(importance)))
        run = compiled(_smooth, f"void({_M}, {_V}, {_T}, {_M}, {_M}, {_V}, {_T}, {_T}, {_T})")
        run(self.design, self.decay, self.gain, self.weight, self.innovations, _dense(importance), *found)
        return found


def _dense(values: Array) -> Array:
    return np.require(values, float, ["C", "W"])


def _filter(
    values: Array,
    design: Array,
    decay: Array,
    variances: Array,
    jumps: Array,
    noise: Array,
    largest: float,
    gain: Array,
    weight: Array,
    innovations: Array,
) -> None:
    size = len(decay)
    loadings, shared, gains = np.zeros((_BLOCK, size)), np.zeros((_BLOCK, size)), np.zeros((_BLOCK, size))
    faded, learnt = np.ones((_BLOCK + 1, size)), np.zeros((size, size))
    for k in range(_BLOCK):
        faded[k + 1] = faded[k] * decay
    widening = faded**-2
    for series in range(len(values)):
        mean, covariance, added = np.zeros(size), np.diag(variances[0, series]), np.zeros(size)
        for first in range(0, len(design), _BLOCK):
            hours = min(_BLOCK, len(design) - first)
            for k in range(hours):
                t, innovation, explained = first + k, values[series, first + k], 0.0
                for i in range(size):
                    loadings[k, i], gains[k, i] = design[t, i] * faded[k, i], 0.0
                    added[i] += jumps[t] * variances[2, series, i] * widening[k, i]
                    shared[k, i] = added[i] * loadings[k, i]
                    added[i] += variances[1, series, i] * widening[k + 1, i]
                if noise[series, t] <= 0:
                    continue
                for i in range(size):
                    loading = loadings[k, i]
                    if loading != 0:
                        innovation -= loading * mean[i]
                        for j in range(size):
                            shared[k, j] += loading * covariance[i, j]
                for earlier in range(k):
                    known = 0.0
                    for j in range(size):
                        known += shared[earlier, j] * loadings[k, j]
                    for j in range(size):
                        shared[k, j] -= known * gains[earlier, j]
                for j in range(size):
                    explained += loadings[k, j] * shared[k, j]
                precision = 1 / max(noise[series, t] + max(explained, 0.0), (innovation / largest) ** 2)
                weight[series, t], innovations[series, t] = precision**0.5, innovation * precision**0.5
                for i in range(size):
                    gains[k, i] = shared[k, i] * precision
                    gain[series, t, i] = gains[k, i] * faded[k, i]
                    mean[i] += gains[k, i] * innovation
            np.dot(gains.T, shared, learnt)
            for i in range(size):
                kept = faded[hours, i]
                mean[i] *= kept
                covariance[i, i] += added[i]
                added[i] = 0.0
                for j in range(size):
                    covariance[i, j] = (covariance[i, j] - learnt[i, j]) * kept * faded[hours, j]


def _whiten(design: Array, decay: Array, gain: Array, weight: Array, first: int, columns: Array) -> None:
    count = columns.shape[2]
    mean, left = np.zeros((len(decay), count)), np.zeros(count)
    for series in range(len(columns)):
        for i in range(len(decay)):
            for k in range(count):
                mean[i, k] = 0.0
        begun = 0
        for row in range(columns.shape[1]):
            t = first + row
            for k in range(begun, count):  # a column is 0 until its change starts, and costs nothing so long
                begun = k + 1 if columns[series, row, k] != 0 else begun
            for k in range(begun):
                left[k] = columns[series, row, k]
            for i in range(len(decay)):
                loading = design[t, i]
                if loading != 0:
                    for k in range(begun):
                        left[k] -= loading * mean[i, k]
            for i in range(len(decay)):
                own, kept = gain[series, t, i], decay[i]
                for k in range(begun):
                    mean[i, k] = kept * (mean[i, k] + own * left[k])
            for k in range(begun):
                columns[series, row, k] = left[k] * weight[series, t]


def _smooth(
    design: Array,
    decay: Array,
    gain: Array,
    weight: Array,
    innovations: Array,
    importance: Array,
    initial: Array,
    steps: Array,
    noise: Array,
) -> None:
    size = len(decay)
    loadings, shared, gains = np.zeros((_BLOCK, size)), np.zeros((_BLOCK, size)), np.zeros((_BLOCK, size))
    faded, half = np.ones((_BLOCK + 1, size)), np.zeros((size, size))
    for k in range(_BLOCK):
        faded[k + 1] = faded[k] * decay
    lasting = importance**0.6  # a random walk shows its size only slowly, so its past counts for longer
    for series in range(len(weight)):
        score, information, diagonal = np.zeros(size), np.zeros((size, size)), np.zeros(size)
        for last in range(len(importance) - 1, -1, -_BLOCK):
            hours = min(_BLOCK, last + 1)
            for k in range(_BLOCK):
                t, is_read = max(last - k, 0), k < hours and weight[series, last - k] > 0
                for i in range(size):
                    gains[k, i] = gain[series, t, i] * faded[k + 1, i] * is_read
                    loadings[k, i] = design[t, i] / faded[k + 1, i] * is_read
            np.dot(gains, information, shared)
            for i in range(size):
                diagonal[i] = information[i, i]
            for k in range(hours):
                t = last - k
                own, expected = innovations[series, t] * weight[series, t], weight[series, t] ** 2
                for i in range(size):
                    counts = (importance[t] if decay[i] < 1 else lasting[t]) * faded[k, i] ** 2
                    steps[0, series, i] += counts * min(score[i] ** 2, _LARGEST_STEP * diagonal[i]) / _KEPT_SHARE
                    steps[1, series, i] += counts * diagonal[i]
                if weight[series, t] <= 0:
                    continue
                for later in range(k):
                    along, across = 0.0, 0.0
                    for j in range(size):
                        along += shared[later, j] * gains[k, j]
                        across += loadings[later, j] * gains[k, j]
                    for j in range(size):
                        shared[k, j] -= along * loadings[later, j] + across * shared[later, j]
                for i in range(size):
                    own -= gains[k, i] * score[i]
                    expected += gains[k, i] * shared[k, i]
                noise[0, series, t], noise[1, series, t] = own**2, expected
                for i in range(size):
                    shared[k, i] -= 0.5 * expected * loadings[k, i]
                    score[i] += loadings[k, i] * own
                    diagonal[i] -= 2 * loadings[k, i] * shared[k, i]
            np.dot(loadings.T, shared, half)
            for i in range(size):
                kept = faded[hours, i]
                score[i] *= kept
                for j in range(size):
                    information[i, j] = (information[i, j] - half[i, j] - half[j, i]) * kept * faded[hours, j]
        for i in range(size):
            initial[0, series, i], initial[1, series, i] = score[i] ** 2, information[i, i]
