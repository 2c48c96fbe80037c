"""Fast errors: those that each row draws anew, such as demand noise and sensor noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.error_model.scales import MAX_SCALE, mackay_step

_ROWS_TO_LEARN_FROM = 400  # they give a standard deviation to 1 / √(2 × 400), or 3.5%
_CELLS_AT_ONCE = 512  # a memory budget
# Our estimates:
_ROUNDS = 4  # updates of the scales in one step
_MIN_SCALE = -6.0  # a twentieth of the expected deviation
_MIN_FAMILY = 3  # errors from which a family's scales have a common mean
_FAMILY_SCALE_STD, _LONE_SCALE_STD = 1.2, 2.5  # of a scale about its family's mean, and about 0 if it has none
_FAMILY_SHRINKAGE = 0.15  # the weight, in members, that draws a family's mean toward 0
_ROW_MISFIT_LIMIT = (2.5, 20.0, 0.05)  # a, b and c of equation 10 in docs/methods/error-model.md
_OUTLIER_SCORE_RATIO = 5.0  # times a gauge's median score, which is 3.4 standard deviations
_MIN_ROWS_TO_WEIGH, _MIN_ROWS_FOR_OUTLIERS = 4, 6  # fewer give no reliable median


@dataclass(frozen=True, eq=False)
class FastErrors:
    """The fast errors at each state.

    A single error, such as one sensor's noise, has a scale of its own. A pool is many errors that share one scale, such
    as the noise of all domestic demands.
    """

    single: Array  # states × gauges × errors: the sensitivities
    std: Array  # states × errors, as expected
    unknown_std: Array  # of each error in rows that do not measure it
    pooled: Array  # states × pools × gauges × gauges: the covariances, as expected

    def covariance(self, state: Array, unknown: Array, scales: Array) -> tuple[Array, Array]:
        """For each of some rows: the covariance of its readings, and the variance of each single error.

        See equation 2 in docs/methods/error-model.md.
        """
        factors, count, single = np.exp(scales), self.single.shape[-1], self.single[state]
        variance = np.where(unknown, self.unknown_std**2, self.std[state] ** 2 * factors[:count])
        pooled = np.einsum("p,spij->sij", factors[count:], self.pooled)[state]
        return (single * variance[:, None]) @ single.mT + pooled, variance


class RowErrors:
    """The fast errors of all rows. Those with the same state and gaps form a cell, which has one precision matrix."""

    def __init__(self, errors: FastErrors, state: Array, seen: Array, unknown: Array) -> None:
        self.errors, self.state, self.seen, self.unknown = errors, state, seen, unknown
        # Sorting one string of bytes for each row is far quicker than np.unique along an axis.
        keys = np.c_[state.astype(">u4")[:, None].view(np.uint8), np.packbits(np.c_[seen, unknown], axis=1)]
        keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
        _, self._first, self._cell = np.unique(keys, return_index=True, return_inverse=True)
        self._members = np.split(np.argsort(self._cell, kind="stable"), np.cumsum(np.bincount(self._cell))[:-1])

    def information(self, scales: Array, residual: Array, weight: Array) -> tuple[Array, Array]:
        """For each state, the weighted sums of its rows' precisions and of their scores (precision × residual)."""
        states, gauges = self.errors.single.shape[:2]
        total, score = np.zeros((states, gauges, gauges)), np.zeros((states, gauges))
        for state, rows, precision, _ in self._cells(scales):
            total[state] += weight[rows].sum() * precision
            score[state] += precision @ (weight[rows] @ residual[rows])
        return total, score

    def estimates(self, scales: Array, residual: Array) -> tuple[Array, Array]:
        """Each row's most probable single errors, and its score; equation 9 in docs/methods/error-model.md."""
        single, score = np.zeros(self.unknown.shape), np.zeros(residual.shape)
        for state, rows, precision, variance in self._cells(scales):
            score[rows] = residual[rows] @ precision
            single[rows] = score[rows] @ self.errors.single[state] * variance
        return single, score

    def learn(self, scales: Array, residual: Array, weight: Array, family: Array, free: float) -> Array:
        """Better scales. `free` is the share of the degrees of freedom that the slow errors leave.

        See equation 7 in docs/methods/error-model.md.
        """
        rows = np.unique(np.linspace(0, len(residual) - 1, _ROWS_TO_LEARN_FROM).astype(int))
        cells, cell = np.unique(self._cell[rows], return_inverse=True)
        first, cell_weight = self._first[cells], np.eye(len(cells))[cell].T * weight[rows]
        squares = np.tensordot(cell_weight, residual[rows, :, None] * residual[rows, None], 1)
        single, pooled = self.errors.single[self.state[first]], self.errors.pooled[self.state[first]]
        members = np.bincount(family)[family]
        is_family = members >= _MIN_FAMILY
        for _ in range(_ROUNDS):
            precision, variance = self._precision(first, scales)
            observed, expected = (
                np.r_[
                    (((one @ single) * single).sum(axis=1) * variance * ~self.unknown[first]).sum(axis=0),
                    np.einsum("cpij,cij->p", pooled, one) * np.exp(scales[single.shape[-1] :]),
                ].clip(0)
                for one in (precision @ squares @ precision, precision * cell_weight.sum(axis=1)[:, None, None])
            )
            mean = np.bincount(family, scales)[family] / (members + _FAMILY_SHRINKAGE) * is_family
            std = np.where(is_family, _FAMILY_SCALE_STD, _LONE_SCALE_STD)
            scales = mackay_step(scales, observed, expected * free, mean, std).clip(_MIN_SCALE, MAX_SCALE)
        return scales

    def _cells(self, scales: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Each cell's state, rows, precision and variances of single errors."""
        for start in range(0, len(self._first), _CELLS_AT_ONCE):
            rows = self._first[start : start + _CELLS_AT_ONCE]
            yield from zip(self.state[rows], self._members[start:], *self._precision(rows, scales), strict=False)

    def _precision(self, rows: Array, scales: Array) -> tuple[Array, Array]:
        """The inverse covariances of `rows`, which are 0 for gaps, and the variances of their single errors."""
        covariance, variance = self.errors.covariance(self.state[rows], self.unknown[rows], scales)
        seen, std = self.seen[rows], np.sqrt(np.einsum("tii->ti", covariance))
        to_unit = (seen[:, :, None] & seen[:, None, :]) / (std[:, :, None] * std[:, None, :])
        ridge = np.eye(seen.shape[1]) * np.where(seen, 1e-12, 1.0)[:, None]
        return np.linalg.inv(covariance * to_unit + ridge) * to_unit, variance


def robust_weights(chi2: Array, counts: Array, period: Array) -> Array:
    """Weights that fade out the rows that fit far worse than the others of their period.

    See equation 10 in docs/methods/error-model.md.
    """
    weight, misfit = np.ones(len(chi2)), chi2 / np.maximum(counts, 1)
    a, b, c = _ROW_MISFIT_LIMIT
    for one in np.unique(period):
        rows = (period == one) & (counts > 0)
        if rows.sum() >= _MIN_ROWS_TO_WEIGH:
            limit = np.median(misfit[rows]) * (a + b / counts[rows]) + c
            weight[rows] = np.minimum(1, limit / np.maximum(misfit[rows], 1e-300)) ** 2
    return weight


def outliers(score: Array, seen: Array) -> Array:
    """Single readings that disagree with the rest of their row far more than that gauge usually does."""
    size = np.ma.masked_array(np.abs(score), ~seen)
    is_far = size > _OUTLIER_SCORE_RATIO * np.ma.median(size, axis=0)
    return (is_far & (seen.sum(axis=0) >= _MIN_ROWS_FOR_OUTLIERS)).filled(False)
