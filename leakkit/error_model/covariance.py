"""A sum of fixed covariances, each with a factor of its own; equation 5 in docs/methods/error-model.md."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from leakkit._types import Array

_MAX_COLUMNS = 48  # up to which multiplying a design out each time is quicker than reading the product from memory


class Term:
    """design @ design.T, with the block of each two groups multiplied by their `correlation`."""

    def __init__(self, factor: int, design: Array, correlation: Array | None = None) -> None:
        """`factor` is the number of the factor on it, and `design` is (groups · gauges) × causes."""
        is_used = design.any(axis=0)
        self.factor, self.correlation, self.is_wide = factor, correlation, is_used.sum() > _MAX_COLUMNS
        self.design = design[:, is_used & ~self.is_wide]
        if self.is_wide:
            # A shift is 0 in the reference groups, which come first.
            first = next(row for row, values in enumerate(design) if values.any()) if correlation is None else 0
            self.rows = slice(first, None)
            self.product = _correlated(design[self.rows] @ design[self.rows].T, correlation)


class CovarianceSum:
    """Keeps each wide term as its product, and multiplies the narrow ones out when they are needed."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._size, self._wide = len(terms[0].design), [one for one in terms if one.is_wide]
        alike: dict[int, list[Term]] = {}
        for term in (one for one in terms if not one.is_wide):
            alike.setdefault(id(term.correlation), []).append(term)
        # Narrow terms with the same correlation stand side by side, with the factor of each column.
        self._narrow = [
            (
                np.concatenate([np.full(one.design.shape[1], one.factor) for one in same]),
                np.hstack([one.design for one in same]),
                same[0].correlation,
            )
            for same in alike.values()
        ]

    def total(self, factors: Array) -> Array:
        # A new array of this size costs more to get than to fill, so one serves for all the terms.
        total, spare = np.zeros((self._size, self._size)), np.empty((self._size, self._size))
        for at, design, correlation in self._narrow:
            scaled = (design * np.sqrt(factors[at]))[:, factors[at] > 0]
            if scaled.size:
                total += _correlated(np.matmul(scaled, scaled.T, out=spare), correlation)
        for one in (one for one in self._wide if factors[one.factor]):
            if one.rows.start:
                total[one.rows, one.rows] += np.multiply(
                    one.product, factors[one.factor], out=spare[one.rows, one.rows]
                )
            else:
                linalg.blas.daxpy(one.product.ravel(), total.ravel(), a=factors[one.factor])
        return total

    def quadratic_forms(self, vector: Array, wanted: Array) -> Array:
        """For the sum K of each `wanted` factor's terms, vector·K·vector. It is 0 for the other factors."""
        forms = np.zeros(len(wanted))
        for at, design, correlation in self._columns(wanted):
            mixing = np.ones((1, 1)) if correlation is None else correlation
            by_group = (vector[:, None] * design).reshape(len(mixing), -1, len(at)).sum(axis=1)
            forms += np.bincount(at, (mixing @ by_group * by_group).sum(axis=0), len(wanted))
        for one in (one for one in self._wide if wanted[one.factor]):
            forms[one.factor] += vector[one.rows] @ one.product @ vector[one.rows]
        return forms

    def traces(self, matrix: Array, wanted: Array) -> Array:
        """The same for the trace of K times a symmetric `matrix`."""
        traces, spare = np.zeros(len(wanted)), np.empty_like(matrix)
        for at, design, correlation in self._columns(wanted):
            weighted = matrix if correlation is None else _correlated(matrix, correlation, spare)
            traces += np.bincount(at, (weighted @ design * design).sum(axis=0), len(wanted))
        for one in (one for one in self._wide if wanted[one.factor]):
            traces[one.factor] += np.einsum("ij,ij", matrix[one.rows, one.rows], one.product)
        return traces

    def _columns(self, wanted: Array) -> Iterator[tuple[Array, Array, Array | None]]:
        for at, design, correlation in self._narrow:
            if wanted[at].any():
                yield at[wanted[at]], design[:, wanted[at]], correlation


def _correlated(matrix: Array, correlation: Array | None, out: Array | None = None) -> Array:
    """`matrix` with its blocks multiplied, in place or in `out`."""
    if correlation is None:
        return matrix
    shape, out = (len(correlation), -1, len(matrix)), matrix if out is None else out
    factors = np.repeat(correlation, len(matrix) // len(correlation), axis=1)[:, None]
    np.multiply(matrix.reshape(shape), factors, out=out.reshape(shape))
    return out


def cholesky(covariance: Array) -> Array:
    """The lower Cholesky factor. If rounding makes the matrix indefinite, its diagonal is raised until it is not."""
    ridge = 1e-15
    while True:
        padded = covariance.copy().T  # in LAPACK's order
        padded[np.diag_indices_from(padded)] *= 1 + ridge
        factor, failed = linalg.lapack.dpotrf(padded, lower=True, overwrite_a=True)
        if not failed or ridge > 1:
            return factor
        ridge *= 100


def inverse(covariance: Array) -> Array:
    lower = linalg.lapack.dpotri(cholesky(covariance), lower=True, overwrite_c=True)[0]
    both = np.add(lower, lower.T, order="C")
    both[np.diag_indices_from(both)] /= 2
    return both
