"""The default detector's arithmetic, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate, stats

from leakkit.detection.sequential.alarm_level import alarm_level
from leakkit.detection.sequential.hours import Collector
from leakkit.detection.sequential.regression import contrasts
from leakkit.detection.sequential.scanning import log_odds


def test_hours_of_a_straight_line_and_of_a_status():
    times = np.arange(0, 3 * 3600 + 1, 600.0)
    status = np.where(np.isin(times, (0, 4200)), times == 0, np.nan)
    numbers, (mean, rate, _) = Collector.empty(2).add(times, np.c_[2 * times, status], np.array(["level", "status"]))
    assert numbers.tolist() == [0, 1, 2]
    np.testing.assert_allclose(mean, [[3600, 1], [10800, 0.5], [18000, 0]])
    np.testing.assert_allclose(rate[:, 0], 2)


def test_contrasts_are_regression_coefficients_whatever_the_gaps():
    rng = np.random.default_rng(0)
    design, values, profiles = rng.normal(size=(3, 40, 3))
    weight = rng.uniform(0.5, 2, 40)
    values[:7, 1] = np.nan
    size, information, _ = contrasts(design, values, weight, profiles, np.ones(40))
    for profile, series in np.ndindex(3, 3):
        seen = np.isfinite(values[:, series])
        both = (np.c_[design, profiles[:, profile]] * np.sqrt(weight)[:, None])[seen]
        expected = np.linalg.lstsq(both, (values[:, series] * np.sqrt(weight))[seen])[0][-1]
        assert size[profile, series] == pytest.approx(expected, abs=1e-6)
        assert 1 / information[profile, series] == pytest.approx(np.linalg.inv(both.T @ both)[-1, -1], rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_log_odds_are_the_integral_over_sizes(seed):
    residual, signature = np.random.default_rng(seed).normal(size=(2, 3))
    noise = stats.multivariate_normal(cov=np.eye(3) + 0.5)
    total = integrate.quad(lambda size: noise.pdf(residual - size * signature) * stats.halfnorm.pdf(size, 0, 2), 0, 30)
    weighted = np.linalg.solve(noise.cov, signature)
    assert log_odds(weighted @ residual, weighted @ signature, 2) == pytest.approx(
        np.log(total[0] / noise.pdf(residual))
    )


WIDE = pytest.mark.xfail(strict=True, reason="a year's peaks move the tail's scale too little from its prior")


@pytest.mark.parametrize(
    ("peaks", "asked"),
    [
        *((peaks, asked) for peaks in (stats.expon(2, 1), stats.gumbel_r(2, 1)) for asked in (1, 4)),
        (stats.gamma(3), 4),
        pytest.param(stats.gamma(3), 1, marks=WIDE),
        pytest.param(stats.expon(3, 1.5), 1, marks=WIDE),
        pytest.param(stats.expon(3, 1.5), 4, marks=WIDE),
    ],
)
def test_the_alarm_level_is_exceeded_about_as_often_as_was_asked(peaks, asked):
    """Each of 200 towns sets its level from a year of daily peaks, and then runs for ten more."""
    past, future = np.split(peaks.rvs((200, 11 * 365), random_state=0), [365], axis=1)
    levels = np.array([alarm_level(year.tolist(), asked) for year in past])
    assert asked / 2 < (future > levels[:, None]).mean() * 365 < 2 * asked
