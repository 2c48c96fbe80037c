"""The integrals over leak sizes, against quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate

from leakkit.localisation.bayes.sizes import LeakPositions, SizePrior, Tangents, integrate_size, integrate_sizes

PLAIN = SimpleNamespace(precision=np.ones((1, 3)), log_norm=np.zeros(1))
NO_ERRORS = np.zeros((3, 1, 0))


@pytest.mark.parametrize("size", [-2, 0, 0.5, 3, 40])
def test_the_integral_over_one_size_matches_quadrature(size):
    jacobian, prior = np.array([1.0, 2.0, -1.0]), SizePrior(0.1, 100)
    intercept = size * jacobian + [0.3, 0, 0.3]
    tangents = Tangents(intercept[:, None], jacobian[:, None, None], np.ones((1, 1)), NO_ERRORS)

    def likelihood(log_size):
        return np.exp(-0.5 * np.sum((intercept - np.exp(log_size) * jacobian) ** 2)) / np.log(1000)

    exact = integrate.quad(likelihood, np.log(0.1), np.log(100), points=[np.log(max(size, 0.11))], epsabs=0)[0]
    assert integrate_size(PLAIN, tangents, prior, LeakPositions(np.zeros((3, 1, 2)), np.array([500.0])))[0][
        0
    ] == pytest.approx(np.log(exact), abs=0.01)


def test_the_integral_over_two_sizes_matches_quadrature():
    jacobian, prior = np.array([[3.0, 1.0], [1.0, 4.0], [-2.0, 1.0]]), SizePrior(0.1, 100)
    intercept = jacobian @ [4, 6] + 0.2
    logs = np.linspace(0.5, 2.5, 400)
    sizes = np.exp(np.array(np.meshgrid(logs, logs)).reshape(2, -1))
    exact = (
        np.exp(-0.5 * ((intercept[:, None] - jacobian @ sizes) ** 2).sum(axis=0)).sum()
        * (np.diff(logs)[0] / np.log(1000)) ** 2
    )
    found = integrate_sizes(
        PLAIN, Tangents(intercept[:, None], jacobian[:, None], np.ones((1, 2)), np.zeros((3, 1, 2))), prior
    )[0][0]
    assert found == pytest.approx(np.log(exact), abs=0.02)


@pytest.mark.parametrize("sharpness", [0.5, 5, 80])
@pytest.mark.parametrize("along", [-0.7, -0.33, 0.21, 0.66])
def test_a_leak_anywhere_along_a_pipe_gets_its_evidence_however_sharp_the_readings(sharpness, along):
    middle, prior, length = np.array([200.0, 0, 0]), SizePrior(0.1, 100), 2000.0
    to_ends = sharpness * np.array([[0, 0], [-1.0, 0.8], [0, 0.6]])

    def signature(at):
        return middle[:, None] + to_ends @ np.array([(-at).clip(0), at.clip(0)])

    intercept, sizes = signature(np.array([along])), np.linspace(0.95, 1.05, 201)
    left = intercept[..., None] - signature(np.linspace(-1, 1, 2001))[..., None] * sizes
    each = np.trapezoid(np.exp(-0.5 * (left**2).sum(axis=0)) / sizes, sizes) / np.log(1000)
    tangents = Tangents(intercept, middle[:, None, None], np.ones((1, 1)), NO_ERRORS)
    found = integrate_size(PLAIN, tangents, prior, LeakPositions(to_ends[:, None], np.array([length])))[0][0]
    assert found == pytest.approx(np.log(0.9 * each.mean() + 0.1 * each[1000]), abs=0.15)
