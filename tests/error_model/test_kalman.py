"""The filter and its smoother, against the dense covariance of all hours."""

import numpy as np
import pytest

from leakkit.error_model.kalman import Filtered
from leakkit.error_model.series import Part, StateSpaceModel

HOURS, DECAY = 30, np.array([1.0, 0.8, 1.0])


def problem(seed):
    rng = np.random.default_rng(seed)
    values, jumps = rng.normal(size=(1, HOURS)), 4.0 * (np.arange(HOURS) == 12)
    values[0, [3, 17]] = np.nan
    return values, rng.normal(size=(HOURS, 3)), rng.uniform(0.1, 1, (3, 1, 3)), jumps, rng.uniform(0.5, 1, (1, HOURS))


def covariance(design, variances, jumps, noise):
    lag = np.arange(HOURS)[:, None] - np.arange(HOURS)
    total = np.diag(noise[0])
    for state, (first, step, jump) in enumerate(variances[:, 0].T):
        effect = design[:, [state]] * np.where(lag >= 0, DECAY[state] ** lag.clip(0), 0)
        total = total + effect * (np.r_[first, np.full(HOURS - 1, step)] + jump * jumps) @ effect.T
    return total


@pytest.mark.parametrize("seed", range(3))
def test_innovations_are_the_readings_whitened_by_their_covariance(seed):
    values, design, variances, jumps, noise = problem(seed)
    filtered, read = Filtered.of(values, design, DECAY, variances, jumps, noise, np.inf), np.isfinite(values[0])
    dense = covariance(design, variances, jumps, noise)[np.ix_(read, read)]
    lower, step = np.linalg.cholesky(dense), 1.0 * (np.arange(HOURS) >= 9)
    np.testing.assert_allclose(filtered.innovations[0, read], np.linalg.solve(lower, values[0, read]))
    columns = step[None, 5:, None].copy()
    filtered.whiten(columns, 5)
    np.testing.assert_allclose(
        np.r_[np.zeros(5), columns.ravel()][read], np.linalg.solve(lower, step[read]), atol=1e-12
    )
    first, _, own = filtered.disturbances(np.ones(HOURS))
    score, precision = np.linalg.solve(dense, values[0, read]), np.linalg.inv(dense)
    np.testing.assert_allclose(own[:, 0, read], [score**2, precision.diagonal()])
    np.testing.assert_allclose(
        first[:, 0, 0], [(design[read, 0] @ score) ** 2, design[read, 0] @ precision @ design[read, 0]]
    )


def test_the_sizes_of_noise_and_of_wander_are_learnt():
    rng, hours = np.random.default_rng(0), 1500
    values = rng.normal(0, 3, (8, hours)) + np.cumsum(rng.normal(0, 2 / 24**0.5, (8, hours)), axis=1)
    series, scales = (
        StateSpaceModel([Part(np.ones((hours, 1)), 10.0, walk_std=1.0)], np.ones((hours, 1))),
        np.zeros((8, 2)),
    )
    for _ in range(15):
        scales = series.learnt(series.filtered(values, scales, np.zeros(hours), 0.0), scales, hours)
    np.testing.assert_allclose(np.exp(scales.mean(axis=0) / 2), [2, 3], rtol=0.15)
