import numpy as np
import pytest
from scipy import stats

from leakkit.localisation.bayes.signature_errors import STEPS, largest_steps
from leakkit.localisation.bayes.sizes import _less_signature_errors, _products


def test_a_branch_has_a_step_of_its_own():
    signature = np.array([-0.4, -1.0, -0.4, -3.0, 7.0])[None, :, None]
    steps = largest_steps(signature, np.array([True] * 4 + [False]))[0, :, 0].T
    expected = [[0, 0, 0, -2, 0], [0, -0.6, 0, -0.6, 0], [-0.4] * 4 + [0], [0] * 5]
    np.testing.assert_allclose(steps, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_steps_of_a_few_sensors_add_up_to_their_signature(seed):
    signatures = np.random.default_rng(seed).normal(size=(3, STEPS, 6))
    np.testing.assert_allclose(largest_steps(signatures, np.ones(STEPS, dtype=bool)).sum(axis=-1), signatures)


@pytest.mark.parametrize("seed", range(3))
def test_errors_of_a_signature_are_integrated_out_exactly(seed):
    random, size = np.random.default_rng(seed), np.array([0.7])
    vectors, weights = random.normal(size=(9, 1, 3 + STEPS)), random.uniform(0.2, 1, (1, 9))
    products, cost = _less_signature_errors(_products(vectors, weights), 3, size, size)
    residual, errors = vectors[:, 0, 0] - size * vectors[:, 0, 1], size * vectors[:, 0, 3:]
    dense = stats.multivariate_normal(cov=np.diag(1 / weights[0]) + errors @ errors.T).logpdf(residual)
    factors = np.r_[1, -size, 0]
    found = 0.5 * np.log(weights / (2 * np.pi)).sum() - 0.5 * factors @ products[0, 0] @ factors - cost[0, 0]
    assert found == pytest.approx(dense)


def test_a_step_in_pipes_that_lose_much_head_anyway_is_better_known():
    signature = np.array([[[-1.0], [-3.0]]])  # a sensor on the main, and one on a branch that carries nothing
    steps = largest_steps(signature, np.ones(2, dtype=bool), np.array([[-15.0, -15.0]]))[0, :, 0].T
    np.testing.assert_allclose(steps[:2], [[0, -2], [-0.25, -0.25]])
