"""The default detector's arithmetic, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate, stats

from leakkit.detection.sequential.alarm_level import alarm_level
from leakkit.detection.sequential.hours import Collector
from leakkit.detection.sequential.regression import contrasts
from leakkit.detection.sequential.window import window_evidence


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


def test_window_evidence_is_the_integral_over_sites_and_sizes():
    rng = np.random.default_rng(1)
    residuals, (signatures, shared) = rng.normal(size=(2, 2)), rng.normal(size=(2, 2, 2, 3))
    residuals[1, 1], row = np.nan, np.array([[1, 0.5], [0.5, 2]])
    common = shared.reshape(4, 3)
    noise = stats.multivariate_normal(cov=(np.kron(np.eye(2), row) + common @ common.T)[:3, :3])
    seen = residuals.ravel()[:3]

    def likelihood(size, site):
        return noise.pdf(seen - size * site) * stats.halfnorm.pdf(size, scale=2)

    total = np.mean([integrate.quad(likelihood, 0, 30, (site,))[0] for site in signatures.reshape(4, 3)[:3].T])
    found = window_evidence(residuals, signatures, np.array([row, row]), size=2, shared=shared)
    assert found == pytest.approx(np.log(total / noise.pdf(seen)))


@pytest.mark.parametrize("tail", [0.9, 1.8])
def test_the_alarm_level_follows_the_tail_of_the_past(tail):
    peaks = stats.expon(3, tail)
    level = alarm_level(peaks.ppf(np.linspace(0, 1, 3650, endpoint=False)).tolist(), 2)
    assert 365 * peaks.sf(level) == pytest.approx(2.5, rel=0.25)
