import numpy as np
import pytest

from leakkit.error_model.covariance import CovarianceSum, Term, cholesky, inverse

GROUPS, GAUGES = 5, 4


def terms_and_matrices(random):
    """Narrow and wide terms, lasting or not, some of them 0 in the first groups. Factor 3 has no term."""
    lasting = np.exp(-np.abs(np.subtract.outer(*[np.arange(GROUPS)] * 2)))
    terms, matrices = [], np.zeros((4, GROUPS * GAUGES, GROUPS * GAUGES))
    for columns in (1, 7, 90):
        for correlation in (None, lasting):
            for first in (0, 2 * GAUGES):
                design, factor = random.normal(size=(GROUPS * GAUGES, columns)), int(random.integers(3))
                design[:first] = 0
                blocks = 1 if correlation is None else np.kron(correlation, np.ones((GAUGES, GAUGES)))
                matrices[factor] += design @ design.T * blocks
                terms.append(Term(factor, design, correlation))
    return terms, matrices


@pytest.mark.parametrize("seed", range(5))
def test_the_sums_are_those_of_the_whole_matrices(seed):
    random = np.random.default_rng(seed)
    terms, matrices = terms_and_matrices(random)
    found, factors, vector = CovarianceSum(terms), random.uniform(size=4), random.normal(size=GROUPS * GAUGES)
    wanted, symmetric = np.arange(4) != seed, np.cov(random.normal(size=(GROUPS * GAUGES, 30)))
    np.testing.assert_allclose(found.total(factors * wanted), np.tensordot(factors * wanted, matrices, 1), atol=1e-10)
    np.testing.assert_allclose(found.quadratic_forms(vector, wanted), matrices @ vector @ vector * wanted)
    np.testing.assert_allclose(found.traces(symmetric, wanted), np.einsum("kii", matrices @ symmetric) * wanted)


def test_the_inverse_is_numpys():
    matrix = np.cov(np.random.default_rng(0).normal(size=(12, 40)))
    np.testing.assert_allclose(inverse(matrix), np.linalg.inv(matrix), atol=1e-10)


def test_a_matrix_whose_noise_is_lost_in_rounding_still_has_a_factor():
    matrix = np.full((6, 6), 1e20) + np.eye(6)
    factor = cholesky(matrix)
    np.testing.assert_allclose(factor @ factor.T, matrix)
