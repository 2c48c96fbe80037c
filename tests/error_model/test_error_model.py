"""The parts of the error model, against dense linear algebra, optimisation and EPANET."""

import numpy as np
import pytest
from scipy import optimize, stats

from leakkit.error_model.fast import FastErrors, RowErrors, robust_weights
from leakkit.error_model.slow import Groups, SlowErrors, Source


def test_groups_give_the_posterior_of_all_rows():
    random = np.random.default_rng(1)
    states, gauges, causes = 3, 4, 6
    state, seen = np.arange(12) % states, random.random((12, gauges)) > 0.2
    single, jacobian = random.normal(size=(states, gauges, 7)), random.normal(size=(states, gauges, causes))
    fast = FastErrors(single, np.ones((states, 7)), np.zeros(7), np.zeros((states, 0, gauges, gauges)))
    residual = random.normal(size=(12, gauges)) * seen
    precision, score = RowErrors(fast, state, seen, np.zeros((12, 7), bool)).information(
        np.zeros(7), residual, np.ones(12)
    )
    groups = Groups(precision, np.arange(states))
    slow = SlowErrors(groups, {"cause": jacobian}, [Source("cause", "cause", np.full((1, causes), 0.5))])
    design = 0.5 * jacobian[state].reshape(-1, causes)[seen.ravel()]
    noise = np.einsum("tu,tik,ujk->tiuj", np.eye(12), single[state], single[state]).reshape(48, 48)
    dense = design.T @ np.linalg.solve(design @ design.T + noise[seen.ravel()][:, seen.ravel()], residual[seen])
    np.testing.assert_allclose(slow.estimates({}, groups.of_score(score))[0]["cause"], dense, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_slow_scales_are_those_that_an_optimiser_finds(seed):
    random, gauges = np.random.default_rng(seed), 40
    designs = {name: random.normal(size=(1, gauges, 12)) for name in "ab"}
    means = 3 * designs["a"][0] @ random.normal(size=12) + 0.5 * designs["b"][0] @ random.normal(size=12)
    means += 2 * random.normal(size=gauges)
    sources = [Source(name, name, np.ones((1, 12)), scale_std=2.0) for name in "ab"]
    slow = SlowErrors(Groups(np.eye(gauges)[None], np.zeros(1, int)), designs, sources)

    def log_posterior(scales):
        parts = [np.eye(gauges), *(one[0] @ one[0].T for one in designs.values())]
        covariance = np.tensordot(np.exp(scales), parts, 1)
        return stats.multivariate_normal(cov=covariance).logpdf(means) + stats.norm.logpdf(scales, 0, [1, 2, 2]).sum()

    best = optimize.minimize(lambda scales: -log_posterior(scales), np.zeros(3)).x
    learnt = slow.learn({}, means, 100)
    np.testing.assert_allclose(list(learnt.values()), best, atol=1e-3)
    gain = slow.log_evidence(learnt, means) - slow.log_evidence({}, means)
    assert gain == pytest.approx(log_posterior(best) - log_posterior(np.zeros(3)), abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_fast_scales_are_learnt(seed):
    random, gauges, rows = np.random.default_rng(seed), 5, 400
    pooled = np.ones((gauges, gauges))[None, None]
    fast = FastErrors(np.eye(gauges)[None], np.ones((1, gauges)), np.zeros(gauges), pooled)
    truth = np.array([0.3, 0.3, 0.3, 0.3, 3.0, 20.0])
    residual = random.multivariate_normal(np.zeros(gauges), np.diag(truth[:-1]) + truth[-1] * pooled[0, 0], rows)
    table = RowErrors(fast, np.zeros(rows, int), np.ones((rows, gauges), bool), np.zeros((rows, gauges), bool))
    learnt = np.zeros(6)
    for _ in range(6):
        learnt = table.learn(learnt, residual, np.ones(rows), np.array([0, 0, 0, 0, 0, 1]), 1.0)
    np.testing.assert_allclose(learnt, np.log(truth), atol=0.5)


def test_only_outlying_rows_fade():
    chi2 = np.r_[stats.chi2(30).ppf(np.linspace(0.01, 0.99, 40)), 3000]
    weight = robust_weights(chi2, np.full(41, 30), np.zeros(41))
    assert (weight[:-1] == 1).all()
    assert weight[-1] < 0.01
