import itertools
import math

import numpy as np
import pytest

from leakkit import OptionError
from leakkit.detection.published.sign.schedule import Schedule
from leakkit.detection.published.sign.statistics import critical_count, exact_level, p_value, runs_z


def test_nine_of_ten_below_the_median():
    assert round(float(p_value(9, 10)), 4) == 0.0107


@pytest.mark.parametrize("pairs", [0, 1, 7, 45])
def test_p_value_is_the_binomial_tail(pairs):
    tails = [sum(math.comb(pairs, k) for k in range(x, pairs + 1)) / 2**pairs for x in range(pairs + 2)]
    assert p_value(np.arange(pairs + 2), pairs) == pytest.approx(tails)


def test_exact_levels():
    assert (critical_count(10, 0.01), exact_level(10, 0.01)) == (10, pytest.approx(1 / 1024))
    assert (critical_count(10, 0.1), exact_level(10, 0.1)) == (8, pytest.approx(56 / 1024))
    assert exact_level(6, 0.01) == 0


def test_runs_statistic_is_standardised_over_all_orders():
    values = [runs_z(np.isin(np.arange(11), ones)) for ones in itertools.combinations(range(11), 4)]
    assert (np.mean(values), np.std(values)) == pytest.approx((0, 1), abs=1e-12)
    assert runs_z(np.arange(40) < 20) < -5
    assert np.isnan(runs_z(np.ones(9, dtype=bool)))


@pytest.mark.parametrize(("interval", "starts"), [(1, [1, 2, 3, 4, 5]), (2, [1, 3, 5]), (3, [1, 4])])
def test_table_5_3(interval, starts):
    schedule = Schedule.of((1, 6), interval, 9)
    assert (schedule.first + schedule.offsets).tolist() == starts
    assert schedule.n_pairs == 9 * len(starts)


def test_a_night_may_pass_midnight():
    assert Schedule.of((22, 4), 2, 1).offsets.tolist() == [0, 2, 4]
    assert Schedule.of((0, 24), 1, 1).n_pairs == 24


@pytest.mark.parametrize("hours", [(3, 3), (1, 25), (1.5, 6), (1, 2, 3), 5, "16"])
def test_refuses_other_hours(hours):
    with pytest.raises(OptionError, match="hours"):
        Schedule.of(hours)
