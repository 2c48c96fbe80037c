"""The algebra of the joint fit, against dense normal densities and brute force."""

import numpy as np
import pytest
from scipy import stats

from leakkit.detection.sequential.joint_fit import best_pair
from leakkit.detection.sequential.likelihood import JointLikelihood, Likelihood
from leakkit.detection.sequential.trajectories import Timeline

SHAPE = SERIES, PIECES, TERMS = 3, 4, 2
SIZE = SERIES * PIECES * TERMS


def observed(seed):
    """Readings of an effect with noise of unit variance, through a design for each series."""
    random = np.random.default_rng(seed)
    designs, values = random.normal(size=(SERIES, 12, PIECES * TERMS)), random.normal(size=(SERIES, 12, 1))
    whole = np.einsum("cd,ctn->ctdn", np.eye(SERIES), designs).reshape(-1, SIZE)
    likelihood = JointLikelihood((designs.mT @ values).reshape(SHAPE), designs.mT @ designs, np.zeros((SERIES, 8, 0)))
    return random, whole, values.ravel(), likelihood


@pytest.mark.parametrize("seed", range(3))
def test_effects_and_errors_give_the_normal_density(seed):
    random, design, values, likelihood = observed(seed)
    known, own, shared = random.normal(size=SHAPE), random.normal(size=(*SHAPE, 2)), random.normal(size=(*SHAPE, 3))
    signatures, moves = random.normal(size=(SERIES, TERMS, 5)), random.normal(size=(2, PIECES))
    apart = np.einsum("cd,cpmk->cpmdk", np.eye(SERIES), own).reshape(SIZE, -1)
    errors = design @ np.c_[apart, shared.reshape(SIZE, -1)]
    covariance, left = np.eye(len(values)) + errors @ errors.T, values - design @ known.ravel()

    def log_odds(effect):
        given = stats.multivariate_normal(design @ effect.ravel(), covariance).logpdf(left)
        return given - stats.norm.logpdf(values).sum()

    found, likeliest = likelihood.less(known).with_errors(own, shared)
    assert found.constant == pytest.approx(log_odds(np.zeros(SHAPE)))
    np.testing.assert_allclose(likeliest, (errors.T @ np.linalg.solve(covariance, left))[-3:])
    first, second = (signatures[:, None, :, at] * moves[at][:, None] for at in (0, 1))
    assert found.less(first).constant == pytest.approx(log_odds(first))
    score, information = found.project(signatures, moves)
    assert found.constant + score[1, 1] - information[1, 1] / 2 == pytest.approx(log_odds(second))
    score, information = found.along(moves).project(signatures[..., :2].transpose(2, 0, 1).reshape(-1, 1))
    assert found.constant + score[0] - information[0] / 2 == pytest.approx(log_odds(first + second))


def test_the_freedom_of_a_jump_is_taken_away_again():
    random, _, _, likelihood = observed(0)
    std = random.uniform(0, 2, SHAPE) * (np.arange(PIECES) == 1)[:, None]
    free = likelihood.with_errors(
        std[..., None] * np.eye(PIECES * TERMS).reshape(PIECES, TERMS, -1), std[..., None][..., :0]
    )[0]
    found = JointLikelihood.without_errors(free.score, free.blocks, std)
    np.testing.assert_allclose(found.score, likelihood.score, atol=1e-6)
    np.testing.assert_allclose(found.blocks, likelihood.blocks, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_pair_has_the_largest_integral_over_both_sizes(seed):
    random, rates, sizes = np.random.default_rng(seed), np.array([0.5, 0.3, 0.2]), np.linspace(0, 8, 201)
    design, columns = random.normal(size=(12, 8)), random.normal(size=(2, 4, 3))
    first, second = design[:, :4] @ columns[0], design[:, 4:] @ columns[1]
    values, density = 2 * first[:, seed] + 1.5 * second[:, 1] + random.normal(size=12), stats.halfnorm(0, 2).pdf(sizes)
    effects = sizes[:, None, None] * first.T[:, None, None, None] + sizes[:, None] * second.T[:, None, None]
    integrals = np.exp(-0.5 * ((values - effects) ** 2).sum(axis=-1)) @ density @ density * np.outer(rates, rates)
    pair, found = best_pair(Likelihood(values @ design, design.T @ design), columns, rates, 2.0)
    assert tuple(pair) == np.unravel_index(integrals.argmax(), (3, 3)) == (seed, 1)
    own = np.c_[first[:, seed], second[:, 1]]
    np.testing.assert_allclose(found, np.linalg.solve(own.T @ own + np.eye(2) / 4, values @ own))


@pytest.mark.parametrize("seed", range(5))
def test_every_course_rises_to_its_peak_and_stops_only_at_its_fall(seed):
    random = np.random.default_rng(seed)
    last = 1000 + int(random.integers(30, 2000))
    rise, fall = random.choice(np.arange(1001, last), 2, replace=False).tolist()
    line, hours = Timeline.of(1000, last, [rise], [fall], [np.array([1003, 1025])]), np.arange(990, last)
    trajectories = line.trajectories()
    flows = trajectories.flow[:, :1] + np.diff(trajectories.flow) @ line.columns(hours).T
    has_stopped = (trajectories.fall[:, None] > 0) & (hours >= fall)
    assert np.abs(flows[has_stopped]).max() < 1e-12 and np.isfinite(trajectories.log_rate).all()
    assert (np.diff(flows)[~has_stopped[:, 1:]] > -1e-12).all()
    np.testing.assert_allclose(flows.max(axis=1), 1)
    np.testing.assert_array_equal(flows[(trajectories.rise > 0) & (trajectories.fall == 0)], [hours >= rise])
