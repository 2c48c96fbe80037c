import numpy as np
import pandas as pd
import pytest

from leakkit import OptionError
from leakkit.network.calendar import WEEK, model_seconds
from tests.towns import LOOP, town


def hours(first, count=3):
    return pd.date_range(first, periods=count, freq="h")


def test_time_counts_from_the_monday_before_the_first_row():
    assert model_seconds(town(LOOP), hours("2018-10-07 23:00")).tolist() == [WEEK - 3600, WEEK, WEEK + 3600]
    assert model_seconds(town(LOOP), hours("1999-01-04")).tolist() == [0, 3600, 7200]
    assert len(model_seconds(town(LOOP), hours("1999-01-04", 0))) == 0


def test_time_0_is_at_the_start_clock_time():
    net = town(LOOP, "[TIMES]\nStart ClockTime 6 am\n")
    assert model_seconds(net, hours("2024-01-01 06:00"))[0] == 0
    assert model_seconds(net, hours("2024-01-01 05:00"))[0] == WEEK - 3600


@pytest.mark.parametrize("length", [5, 11, 1009])
def test_a_rows_demand_does_not_depend_on_the_other_rows(length):
    net = town(LOOP.replace("day 0.5 1 1.5 1", "\n".join(f"day {at + 1}" for at in range(length))))
    rows = pd.date_range("2023-03-02", periods=400, freq="7h")
    whole = net.demands_at(model_seconds(net, rows))
    for first in (30, 111, 399):
        np.testing.assert_array_equal(net.demands_at(model_seconds(net, rows[first:])), whole[first:])


def test_an_origin_replaces_the_monday():
    assert model_seconds(town(LOOP), hours("2024-03-06 01:00"), "2024-02-01")[0] == 34 * 86400 + 3600
    assert model_seconds(town(LOOP), hours("2024-03-06 01:00"), "2024-03-07")[0] == 6 * 86400 + 3600
    with pytest.raises(OptionError, match="pattern-origin"):
        model_seconds(town(LOOP), hours("2024-03-06"), "05/10/2018")
