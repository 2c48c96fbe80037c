"""Fast errors: what differs from row to row, such as demand noise and sensor noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.error_model.scales import mackay_step

_ROWS_TO_LEARN_FROM = 400
_CELLS_AT_ONCE = 512
_FLOOR = -6.0  # a twentieth of the expected deviation
_WILD = 5.0  # times the median, or 3.4 standard deviations
_OUTLIER = 2.5  # times the median row's χ², with more room when a row has few readings


@dataclass(frozen=True, eq=False)
class FastErrors:
    """The covariance of a row's readings in each state, up to scales.

    Single errors (a sensor's noise, a class's demand) have a scale each. Pooled ones (the noise of all junctions of
    a kind) share one.
    """

    single: Array  # states × gauges × errors, for an error of 1
    deviation: Array  # states × errors, as expected
    guessed: Array  # the deviation of each error in rows that do not measure it
    pooled: Array  # states × pools × gauges × gauges, as expected

    def covariance(self, state: Array, unknown: Array, log_variance: Array) -> tuple[Array, Array]:
        """For each of some rows: the covariance, and the variance of each single error."""
        scale, count = np.exp(log_variance), self.single.shape[-1]
        variance = np.where(unknown, self.guessed**2, self.deviation[state] ** 2 * scale[:count])
        single = self.single[state]
        pooled = np.einsum("p,spij->sij", scale[count:], self.pooled)[state]
        return (single * variance[:, None]) @ single.transpose(0, 2, 1) + pooled, variance


class Rows:
    """Residuals of rows, with those that share a state and their gaps handled together as a cell."""

    def __init__(self, state: Array, seen: Array, unknown: Array) -> None:
        self.state, self.seen, self.unknown = state, seen, unknown
        keys = np.c_[state.astype(">u4")[:, None].view(np.uint8), np.packbits(np.c_[seen, unknown], axis=1)]
        keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
        _, self._first, self._cell = np.unique(keys, return_index=True, return_inverse=True)
        self._members = np.split(np.argsort(self._cell, kind="stable"), np.cumsum(np.bincount(self._cell))[:-1])

    def cells(self, errors: FastErrors, log_variance: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Each cell's state, rows, precision (0 for gaps) and variances of single errors."""
        for start in range(0, len(self._first), _CELLS_AT_ONCE):
            rows = self._first[start : start + _CELLS_AT_ONCE]
            covariance, variance = errors.covariance(self.state[rows], self.unknown[rows], log_variance)
            precision = _inverse(covariance, self.seen[rows])
            yield from zip(self.state[rows], self._members[start:], precision, variance, strict=False)

    def information(
        self, errors: FastErrors, log_variance: Array, residual: Array, weight: Array
    ) -> tuple[Array, Array]:
        """For each state, the sum of its rows' precisions and of their precision-weighted residuals."""
        states, gauges = errors.single.shape[:2]
        total, pull = np.zeros((states, gauges, gauges)), np.zeros((states, gauges))
        for state, rows, precision, _ in self.cells(errors, log_variance):
            total[state] += weight[rows].sum() * precision
            pull[state] += precision @ (weight[rows] @ residual[rows])
        return total, pull

    def estimates(self, errors: FastErrors, log_variance: Array, residual: Array) -> tuple[Array, Array]:
        """The most probable single errors of each row, and its residual weighed by its precision."""
        single, pull = np.zeros(self.unknown.shape), np.zeros(residual.shape)
        for state, rows, precision, variance in self.cells(errors, log_variance):
            pull[rows] = residual[rows] @ precision
            single[rows] = pull[rows] @ errors.single[state] * variance
        return single, pull

    def learn(
        self, errors: FastErrors, log_variance: Array, residual: Array, weight: Array, family: Array, free: float
    ) -> Array:
        """Better log variances. `free` is the share of the rows' variance that slow errors have not absorbed."""
        rows = np.unique(np.linspace(0, len(residual) - 1, _ROWS_TO_LEARN_FROM).astype(int))
        cells, cell = np.unique(self._cell[rows], return_inverse=True)
        first, count = self._first[cells], errors.single.shape[-1]
        state, unknown, single = self.state[first], self.unknown[first], errors.single[self.state[first]]
        counted = np.eye(len(cells))[cell].T * np.minimum(weight[rows], 1.0)
        squares = counted @ (residual[rows, :, None] * residual[rows, None]).reshape(len(rows), -1)
        squares, number = squares.reshape(len(cells), residual.shape[1], -1), counted.sum(axis=1)[:, None, None]
        pooled = errors.pooled[state].reshape(len(cells), errors.pooled.shape[1], squares[0].size)
        for _ in range(4):
            covariance, variance = errors.covariance(state, unknown, log_variance)
            precision = _inverse(covariance, self.seen[first])
            used, expected = (
                np.r_[
                    (((one @ single) * single).sum(axis=1) * variance * ~unknown).sum(axis=0),
                    np.einsum("cpk,ck->p", pooled, one.reshape(len(cells), -1)) * np.exp(log_variance[count:]),
                ].clip(0)
                for one in (precision @ squares @ precision, precision * number)
            )
            # One of a family is drawn toward the rest, and the family toward what was expected.
            members = np.bincount(family)[family]
            centre = np.bincount(family, log_variance)[family] / (members + 0.15) * (members > 2)
            spread = np.where(members > 2, 1.2, 2.5)
            log_variance = mackay_step(log_variance, used, expected * free, centre, spread).clip(_FLOOR, 16)
        return log_variance


def robust_weights(chi2: Array, counts: Array, period: Array) -> Array:
    """Weights that fade out the rows that fit far worse than the others of their period."""
    weight, level = np.ones(len(chi2)), chi2 / np.maximum(counts, 1)
    for one in np.unique(period):
        rows = (period == one) & (counts > 0)
        if rows.sum() >= 4:
            limit = np.median(level[rows]) * (_OUTLIER + 20 / counts[rows]) + 0.05
            weight[rows] = np.minimum(1, limit / np.maximum(level[rows], 1e-300)) ** 2
    return weight


def wild_readings(pull: Array, seen: Array) -> Array:
    """Single readings that the rest of their row contradicts far more than it does that gauge's others."""
    size = np.ma.masked_array(np.abs(pull), ~seen)
    return ((size > _WILD * np.ma.median(size, axis=0)) & (seen.sum(axis=0) >= 6)).filled(False)


def _inverse(covariance: Array, seen: Array) -> Array:
    both = seen[:, :, None] & seen[:, None, :]
    size = np.sqrt(np.einsum("tii->ti", covariance))
    scale = both / (size[:, :, None] * size[:, None, :])
    ridge = np.eye(seen.shape[1]) * np.where(seen, 1e-12, 1.0)[:, None]
    return np.linalg.inv(covariance * scale + ridge) * scale
