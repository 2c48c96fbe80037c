"""The default detector's arithmetic, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate, stats

from leakkit.detection.sequential.alarm_level import tail_level
from leakkit.detection.sequential.evidence import log_bayes_heavy_tailed, log_bayes_normal
from leakkit.detection.sequential.hours import Collector
from leakkit.detection.sequential.likelihood import Likelihood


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
    assert log_bayes_normal(score, information, -1, 4) == pytest.approx(integral(stats.norm(-1, 2).pdf))
    assert log_bayes_heavy_tailed(score, information, 0.5) == pytest.approx(
        integral(stats.halfcauchy(0, 0.5).pdf), abs=0.7
    )


def test_errors_of_a_signature_are_integrated_out_and_taken_away_again():
    rng = np.random.default_rng(0)
    residual, signature, std = rng.normal(size=4), rng.normal(size=4), rng.uniform(0.5, 2, 4)
    plain, wide = np.eye(4) + 0.5, np.eye(4) + 0.5 + np.diag(std**2)
    seen = Likelihood(np.linalg.solve(plain, residual), np.linalg.inv(plain))
    widened = seen.with_errors(np.diag(std))
    score, information = widened.project(signature[:, None])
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
