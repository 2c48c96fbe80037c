"""The default detector's arithmetic, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from leakkit.detection.sequential import growth
from leakkit.detection.sequential.alarm_level import tail_level
from leakkit.detection.sequential.attribution import Likelihood
from leakkit.detection.sequential.changes import Change, Ramp
from leakkit.detection.sequential.evidence import of_any_size, of_normal_size
from leakkit.detection.sequential.hours import Collector
from leakkit.detection.sequential.splitting import _best_pair


def test_hours_of_a_straight_line_and_of_a_status():
    times = np.arange(0, 3 * 3600 + 1, 600.0)
    status = np.where(np.isin(times, (0, 4200)), times == 0, np.nan)
    numbers, (mean, rate, _) = Collector.empty(2).add(times, np.c_[2 * times, status], np.array(["level", "status"]))
    assert numbers.tolist() == [0, 1, 2]
    np.testing.assert_allclose(mean, [[3600, 1], [10800, 0.5], [18000, 0]])
    np.testing.assert_allclose(rate[:, 0], 2)


@pytest.mark.parametrize("seed", range(3))
def test_bayes_factors_are_the_integral_over_sizes(seed):
    residual, signature = np.random.default_rng(seed).normal(size=(2, 3))
    noise = stats.multivariate_normal(cov=np.eye(3) + 0.5)
    weighted = np.linalg.solve(noise.cov, signature)

    def integral(prior, scale=1):
        def density(size):
            return np.exp(noise.logpdf(scale * (residual - size * signature)) - noise.logpdf(scale * residual)) * prior(
                size
            )

        return np.log(integrate.quad(density, -30, 30, points=[0])[0])

    score, information = weighted @ residual, weighted @ signature
    assert of_normal_size(score, information, -1, 4) == pytest.approx(integral(stats.norm(-1, 2).pdf))
    assert of_any_size(score, information, 0.5) == pytest.approx(integral(stats.halfcauchy(0, 0.5).pdf), abs=0.7)


def test_errors_of_a_signature_are_integrated_out_and_taken_away_again():
    rng = np.random.default_rng(0)
    residual, signature, std = rng.normal(size=4), rng.normal(size=4), rng.uniform(0.5, 2, 4)
    plain, wide = np.eye(4) + 0.5, np.eye(4) + 0.5 + np.diag(std**2)
    seen = Likelihood(np.linalg.solve(plain, residual), np.linalg.inv(plain))
    widened = seen.with_errors(np.diag(std))
    score, information = widened.of(signature[:, None])
    expected = stats.multivariate_normal(signature, wide).logpdf(residual) - stats.multivariate_normal(
        cov=plain
    ).logpdf(residual)
    assert widened.constant + score[0] - information[0] / 2 == pytest.approx(expected)
    np.testing.assert_allclose(widened.without_errors(std).information, seen.information, atol=1e-7)


@pytest.mark.parametrize("asked", [1, 4])
@pytest.mark.parametrize("peaks", [stats.expon(2, 1), stats.gumbel_r(2, 1), stats.gamma(3), stats.expon(3, 1.5)])
def test_the_alarm_level_is_exceeded_about_as_often_as_was_asked(peaks, asked):
    """Each of 200 towns sets its level from a year of daily peaks, and then runs for ten more."""
    past, future = np.split(peaks.rvs((200, 11 * 365), random_state=0), [365], axis=1)
    levels = np.array([tail_level(year.tolist(), asked) for year in past])
    assert asked / 2 < (future > levels[:, None]).mean() * 365 < 2 * asked


def change(kind, start, **others):
    return Change(kind, start, start, np.zeros(1, dtype=int), np.ones(1), np.ones(1), 0.1, **others)


def test_no_leak_grows_at_the_cost_of_a_flow_below_zero():
    leaks = [change("leak", 0, ramps=[Ramp(0, 0.0, 1.0)]) for _ in range(2)]
    design, seen = np.array([[1.0, 1.0], [1.0, 0.5]]), np.array([1.0, 2.0])
    assert np.linalg.solve(design, seen).min() < 0
    found = growth.rates([(one, one.ramps[0]) for one in leaks], design.T @ design, design.T @ seen, 9)
    np.testing.assert_allclose([rate for _, rate in found], optimize.nnls(design, seen)[0], atol=1e-12)


def test_a_repair_shows_how_large_a_leak_had_grown():
    leak = change("leak", 0, ramps=[Ramp(0, 0.01, 1.0)], end=100)
    ramps = [(leak, leak.ramps[0])]
    ((_, rate),) = growth.rates(ramps, *growth.prior(ramps, [leak, change("end", 100, step=-3.0, undoes=0)]), 150)
    assert 100 * rate == pytest.approx(3, rel=1e-3)


def test_the_odds_of_two_leaks_are_the_integral_over_both_sizes():
    random = np.random.default_rng(0)
    columns, rates, sizes = random.normal(size=(12, 3)), np.array([0.5, 0.3, 0.2]), np.linspace(0, 8, 801)
    seen = columns @ [2, 0, 1.5] + random.normal(size=12)
    density, total = stats.halfnorm(0, 2).pdf(sizes) * sizes[1], 0
    for first, second in ((0, 1), (0, 2), (1, 2)):
        effect = sizes[:, None, None] * columns[:, first] + sizes[:, None] * columns[:, second]
        ratio = np.exp(effect @ seen - 0.5 * (effect**2).sum(axis=-1))
        total += 2 * rates[first] * rates[second] * density @ ratio @ density
    odds, pair, _ = _best_pair(Likelihood(seen, np.eye(12)), columns, rates, 2.0)
    assert (odds, pair.tolist()) == (pytest.approx(np.log(total), abs=0.05), [0, 2])
