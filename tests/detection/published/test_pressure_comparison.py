import pytest
from scipy import stats

import leakkit
from tests.detection.hourly import scada

FORK = """[RESERVOIRS]
R 60
[JUNCTIONS]
A 0 0
B 0 20
C 0 20
[PIPES]
1 R A 1000 250 120
2 A B 1000 200 120
3 A C 1000 200 120
[OPTIONS]
UNITS LPS
"""


def test_with_the_total_known_a_leak_moves_demand_from_one_branch_to_the_other(tmp_path):
    (tmp_path / "fork.inp").write_text(FORK)
    net, leak = leakkit.load(tmp_path / "fork.inp"), leakkit.Leak(junction="B", flow=0.006)
    found = leakkit.compare_pressures(net, leak, count=4000)
    wet, dry = leakkit.solve(net, leaks=leak), leakkit.solve(net, demands={"B": 0.023, "C": 0.023})
    assert found.summary["median_with_leak"].tolist() == pytest.approx(wet.pressure[:3].tolist(), abs=0.08)
    assert found.summary["median_without_leak"].tolist() == pytest.approx(dry.pressure[:3].tolist(), abs=0.08)
    assert found.with_leak["A"].std() < 1e-4
    test = stats.ttest_ind(found.with_leak["B"], found.without_leak["B"])
    assert found.summary.loc["B", ["t", "p_value"]].tolist() == pytest.approx([test.statistic, test.pvalue])
    assert found.summary.loc["B", "t"] < -10 < 10 < found.summary.loc["C", "t"]
    bins = found.histogram("B", bins=12)
    assert (len(bins), *bins[["with_leak", "without_leak"]].sum()) == (12, 4000, 4000)
    assert bins["low"] @ bins["with_leak"] < bins["low"] @ bins["without_leak"]


def test_on_a_step_of_readings(net3):
    leak = leakkit.Leak(junction="141", flow=0.015)
    data = scada(net3, 1, cv=0.1, leaks=leak)
    found = leakkit.compare_pressures(net3, leak, "141", scada=data, at="2024-01-01 02:00", count=100, demand_cv=0.1)
    assert found.summary.loc["141", "p_value"] < 1e-6
    assert found.summary.loc["141", "t"] < 0
    assert found.leak_flow == pytest.approx(0.015)


def test_refusals(net3):
    with pytest.raises(leakkit.OptionError, match="no start"):
        leakkit.compare_pressures(net3, leakkit.Leak(junction="141", flow=0.01, start=5))
    with pytest.raises(leakkit.OptionError, match="both scada and at"):
        leakkit.compare_pressures(net3, leakkit.Leak(junction="141", flow=0.01), at="2024-01-01")


def test_the_histogram_of_a_pressure_that_a_valve_holds_has_one_full_bin(ltown):
    found = leakkit.compare_pressures(ltown, leakkit.Leak(junction="n100", flow=0.002), "n300", count=30)
    bins = found.histogram("n300", bins=3)
    assert bins["with_leak"].tolist() == bins["without_leak"].tolist() == [0, 30, 0]
    assert bins["low"][1] < 40 < bins["high"][1]
