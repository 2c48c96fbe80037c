import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leakkit
from tests.detection.hourly import scada

LINE = """[RESERVOIRS]
R 60
[JUNCTIONS]
A 0 0
B 0 20
[PIPES]
1 R A 1000 200 120
2 A B 1000 200 120
[OPTIONS]
UNITS LPS
"""


@pytest.fixture
def line(tmp_path):
    (tmp_path / "line.inp").write_text(LINE)
    return leakkit.load(tmp_path / "line.inp")


def test_false_positives_on_a_line_have_a_closed_form(line):
    """B falls by its own threshold when its demand is 3 L/s high, and by A's drop when the loss is half of that."""
    found = leakkit.threshold_ratios(line, ["A"], leak_flow=0.003, count=20_000)
    half = ((23**1.852 + 20**1.852) / 2) ** (1 / 1.852) - 20
    assert found.false_positives.loc["B"].tolist() == pytest.approx(stats.norm.sf([3 / 6, half / 6]), abs=0.01)
    assert found.any_sensor.tolist() == pytest.approx([stats.norm.sf(0.5)] * 2, abs=0.01)
    drop = leakkit.solve(line).pressure - leakkit.solve(line, leaks=leakkit.Leak(junction="B", flow=0.003)).pressure
    assert found.thresholds.loc["B"].tolist() == pytest.approx([drop["B"], drop["A"]], abs=1e-4)


def test_two_sided_false_positives_add_the_other_tail(line):
    """Head loss goes with demand to the power 1.852, so the demand that raises B by its threshold is known too."""
    one, two = (leakkit.threshold_ratios(line, "B", leak_flow=0.003, two_sided=sides) for sides in (False, True))
    low = (2 * 20**1.852 - 23**1.852) ** (1 / 1.852)
    upper, lower = stats.norm.sf(23, 20, 6), stats.norm.cdf(low, 20, 6)
    assert [one.any_sensor["own"], two.any_sensor["own"]] == pytest.approx([upper, upper + lower], abs=0.008)
    assert two.false_positives.loc["B", "own"] == two.any_sensor["own"]
    assert two.thresholds.equals(one.thresholds)
    assert (one.two_sided, two.two_sided) == (False, True)
    assert ("one-sided" in repr(one), "two-sided" in repr(two)) == (True, True)


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_rise_alarms_only_if_the_test_is_two_sided(line, two_sided):
    """A plain loop over rows that are two days apart, so that each exceedance is an alarm of its own."""

    def pressure(demand_lps):
        return 60 - 10.667 * 2000 * (demand_lps / 1e3 / 120) ** 1.852 / 0.2**4.871

    readings = pressure(pd.Series([20, 12, 24, 17, 22, 16.0], pd.date_range("2024", periods=6, freq="2D")))
    expected = []
    for time, reading in readings.items():
        residual = pressure(20) - reading
        if (abs(residual) if two_sided else residual) >= pressure(20) - pressure(23):
            expected.append(time)
    data = leakkit.Scada.from_si(readings.to_frame("B"), line)
    found = leakkit.detect(line, data, method="threshold", two_sided=two_sided)
    assert found.events["detected"].tolist() == expected
    assert len(expected) == (3 if two_sided else 1)
    assert found.details["two_sided"] is two_sided
    assert any(f"is {'two' if two_sided else 'one'}-sided" in note for note in found.notes)


def test_two_sided_is_true_or_false(line):
    with pytest.raises(leakkit.OptionError, match="two_sided must be true or false"):
        leakkit.threshold_ratios(line, "B", leak_flow=0.003, two_sided="no")


def test_an_emitter_gives_its_flow(line):
    found = leakkit.threshold_ratios(line, "B", leak_coefficient=4e-4, count=10)
    state = leakkit.solve(line, leaks=leakkit.Leak(junction="B", coefficient=4e-4))
    assert found.leak_flow["B"] == pytest.approx(state.leaks["B"], rel=1e-4)


@pytest.mark.parametrize("thresholds", ["own", "fleet"])
def test_with_the_models_own_demands_only_a_leak_alarms(net3, thresholds):
    data = scada(net3, 2, cv=0, leaks=leakkit.Leak(junction="141", flow=0.004, start=30 * 3600))
    found = leakkit.detect(net3, data, method="threshold", thresholds=thresholds)
    assert found.events[["detected", "sensor"]].to_numpy().tolist() == [
        [pd.Timestamp("2024-01-02 06:00"), "pressure:141"]
    ]
    assert np.abs(found.evidence["leak"].iloc[:30]).max() < 0.05
    assert found.evidence["leak"].iloc[30] == pytest.approx(4 / 3, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_demand_alone_alarms_whenever_it_is_a_leaks_worth_high(line, seed):
    """The pressures follow from the Hazen-Williams formula. A new alarm needs a day without an exceedance."""
    demand = pd.Series(np.random.default_rng(seed).integers(14, 25, 60) + 0.5, pd.date_range("2024", None, 60, "8h"))
    pressure = 60 - 10.667 * 2000 * (demand / 1e3 / 120) ** 1.852 / 0.2**4.871
    found = leakkit.detect(line, leakkit.Scada.from_si(pressure.to_frame("B"), line), method="threshold")
    high = demand > 20 + 3
    assert found.details["sensors"]["exceeded"].item() == pytest.approx(high.mean())
    after_a_quiet_day = high & (high.rolling("24h", closed="both").sum() == 1)
    assert found.events["detected"].tolist() == demand.index[after_a_quiet_day].tolist()


def test_the_result_knows_its_json(line):
    times = pd.date_range("2024", periods=3, freq="h", name="time")
    data = leakkit.Scada.from_si(pd.DataFrame({"B": [55.0, 50.0, 55.0]}, times), line)
    content = leakkit.detect(line, data, method="threshold").to_dict()
    assert json.loads(json.dumps(content, allow_nan=False)) == content
    assert content["events"] == [
        {"start": None, "detected": "2024-01-01T01:00:00", "flow_lps": None, "growing": None, "sensor": "pressure:B"}
    ]


def test_needs_one_size(line):
    with pytest.raises(leakkit.OptionError, match="one of leak_flow and leak_coefficient"):
        leakkit.threshold_ratios(line, "B")
