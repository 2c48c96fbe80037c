"""Kalman filters for series that share one design, and the smoother from which their variances are learnt.

At hour t a series reads design[t] · x[t] + noise, and each state follows x[t + 1] = decay · x[t] + a normal step.

The states × states matrices are updated once for each block of hours, by one matrix product, which is faster than
updating them hour by hour. Within a block each state is divided by its decay so far (`decayed`), so that it only takes
steps.
"""

from dataclasses import dataclass

import numpy as np

from leakkit._compile import compiled
from leakkit._types import Array

# A change that has not been found must not be learnt as a random walk. So in learning, the square of a state's step
# counts as at most this many variances (our estimate). Clipping a normal variable so leaves this share of its variance.
_MAX_STEP_VARIANCES, _CLIPPED_VARIANCE_SHARE = 4.0, 0.9205
_BLOCK_HOURS = 16  # affects only the speed
_VECTOR, _MATRIX, _CUBE = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"


@dataclass(frozen=True, eq=False)
class Filtered:
    """The gains and the standardised innovations of a run of the filter."""

    design: Array  # hours × states
    decay: Array
    gain: Array  # series × hours × states
    weight: Array  # series × hours: one over the innovation's standard deviation; 0 without a reading
    innovations: Array  # series × hours, times their weight

    @classmethod
    def of(
        cls, values: Array, design: Array, decay: Array, variances: Array, jumps: Array, noise: Array, largest: float
    ) -> "Filtered":
        """Filter `values` (series × hours, with NaN for gaps), whose white noise has the variance `noise`.

        `variances` (3 × series × states) are those of the initial state, of each hourly step, and of a jump. The jump's
        variance is added before each hour, times that hour's factor in `jumps`. An innovation of more than `largest`
        standard deviations is clipped.
        """
        design, gain = _dense(design), np.zeros((*values.shape, len(decay)))
        weight, innovations = np.zeros(values.shape), np.zeros(values.shape)
        given = np.nan_to_num(values), design, decay, variances, jumps, np.where(np.isnan(values), 0, noise)
        run = compiled(
            _filter,
            f"void({_MATRIX}, {_MATRIX}, {_VECTOR}, {_CUBE}, {_VECTOR}, {_MATRIX}, f8, {_CUBE}, {_MATRIX}, {_MATRIX})",
        )
        run(*map(_dense, given), largest, gain, weight, innovations)
        return cls(design, _dense(decay), gain, weight, innovations)

    def whiten(self, columns: Array, first: int) -> None:
        """Replace `columns` (series × hours from `first` × k) by what they would add to the innovations."""
        run = compiled(_whiten, f"void({_MATRIX}, {_VECTOR}, {_CUBE}, {_MATRIX}, i8, {_CUBE})")
        run(self.design, self.decay, self.gain, self.weight, first, columns)

    def disturbances(self, importance: Array) -> tuple[Array, Array, Array]:
        """The squared scores of the initial states, the steps and the noise, each beside its expected value.

        They come from the first len(`importance`) hours, by the disturbance smoother (Durbin and Koopman, 2012, 4.5
        and 7.3). The steps' are summed over the hours, with `importance` as weights.
        """
        series, states = len(self.weight), len(self.decay)
        found = np.zeros((2, series, states)), np.zeros((2, series, states)), np.zeros((2, series, len(importance)))
        run = compiled(
            _smooth, f"void({_MATRIX}, {_VECTOR}, {_CUBE}, {_MATRIX}, {_MATRIX}, {_VECTOR}, {_CUBE}, {_CUBE}, {_CUBE})"
        )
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
    """The clipped filter, which fills the last three arrays; equations 9 and 10 in docs/methods/detection.md."""
    size = len(decay)
    loadings, shared, gains = (
        np.zeros((_BLOCK_HOURS, size)),
        np.zeros((_BLOCK_HOURS, size)),
        np.zeros((_BLOCK_HOURS, size)),
    )
    decayed, learnt = np.ones((_BLOCK_HOURS + 1, size)), np.zeros((size, size))
    for k in range(_BLOCK_HOURS):
        decayed[k + 1] = decayed[k] * decay
    widening = decayed**-2
    for series in range(len(values)):
        mean, covariance, added = np.zeros(size), np.diag(variances[0, series]), np.zeros(size)
        for first in range(0, len(design), _BLOCK_HOURS):
            hours = min(_BLOCK_HOURS, len(design) - first)
            for k in range(hours):
                t, innovation, explained = first + k, values[series, first + k], 0.0
                for i in range(size):
                    loadings[k, i], gains[k, i] = design[t, i] * decayed[k, i], 0.0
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
                    gain[series, t, i] = gains[k, i] * decayed[k, i]
                    mean[i] += gains[k, i] * innovation
            np.dot(gains.T, shared, learnt)
            for i in range(size):
                kept = decayed[hours, i]
                mean[i] *= kept
                covariance[i, i] += added[i]
                added[i] = 0.0
                for j in range(size):
                    covariance[i, j] = (covariance[i, j] - learnt[i, j]) * kept * decayed[hours, j]


def _whiten(design: Array, decay: Array, gain: Array, weight: Array, first: int, columns: Array) -> None:
    """Pass `columns` through the filter's gains, in place; equation 12 in docs/methods/detection.md."""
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
    """The backward pass of the disturbance smoother, into the last three arrays; see `Filtered.disturbances`."""
    size = len(decay)
    loadings, shared, gains = (
        np.zeros((_BLOCK_HOURS, size)),
        np.zeros((_BLOCK_HOURS, size)),
        np.zeros((_BLOCK_HOURS, size)),
    )
    decayed, half = np.ones((_BLOCK_HOURS + 1, size)), np.zeros((size, size))
    for k in range(_BLOCK_HOURS):
        decayed[k + 1] = decayed[k] * decay
    lasting = importance**0.6  # a random walk shows its size only slowly, so its past counts for longer
    for series in range(len(weight)):
        score, information, diagonal = np.zeros(size), np.zeros((size, size)), np.zeros(size)
        for last in range(len(importance) - 1, -1, -_BLOCK_HOURS):
            hours = min(_BLOCK_HOURS, last + 1)
            for k in range(_BLOCK_HOURS):
                t, is_read = max(last - k, 0), k < hours and weight[series, last - k] > 0
                for i in range(size):
                    gains[k, i] = gain[series, t, i] * decayed[k + 1, i] * is_read
                    loadings[k, i] = design[t, i] / decayed[k + 1, i] * is_read
            np.dot(gains, information, shared)
            for i in range(size):
                diagonal[i] = information[i, i]
            for k in range(hours):
                t = last - k
                own, expected = innovations[series, t] * weight[series, t], weight[series, t] ** 2
                for i in range(size):
                    counts = (importance[t] if decay[i] < 1 else lasting[t]) * decayed[k, i] ** 2
                    steps[0, series, i] += (
                        counts * min(score[i] ** 2, _MAX_STEP_VARIANCES * diagonal[i]) / _CLIPPED_VARIANCE_SHARE
                    )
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
                kept = decayed[hours, i]
                score[i] *= kept
                for j in range(size):
                    information[i, j] = (information[i, j] - half[i, j] - half[j, i]) * kept * decayed[hours, j]
        for i in range(size):
            initial[0, series, i], initial[1, series, i] = score[i] ** 2, information[i, i]
