"""The conditions under which the papers' tables come out. benchmarks/paper_*.py measure them on more draws."""

import numpy as np
import pandas as pd
import pytest

import leakkit
from tests.study import EXACT, FLOW_METERS, MANOMETERS, leaky, network

AREA = [f"P-{number:02}" for number in (2, 3, 7, 8, 9, 13, 14, 18, 19, 20, 24, 25)]


def located(net, sensors, rows, method, **options):
    table = pd.DataFrame(rows, pd.date_range("2024-01-01", periods=len(rows), freq="h"), sensors)
    return leakkit.locate(net, leakkit.Scada.from_si(table, net), method=method, match_totals=False, **options)


@pytest.mark.parametrize(
    ("sensors", "a", "b", "published"),
    [
        (MANOMETERS, 0.05, 0, 26.9),
        (MANOMETERS, 0.1, 0, 30.4),
        (MANOMETERS, 0, 0.02, 38.7),
        (MANOMETERS, 0, 0.05, 61.5),
        (FLOW_METERS, 0.1, 0, 22.8),
        (FLOW_METERS, 0, 0.02, 38.9),
        (FLOW_METERS, 0, 0.05, 59.6),
    ],
)
def test_poulakis_tables_1_and_2_have_one_sided_errors(sensors, a, b, published):
    net, draws = network("poulakis"), 8

    def mean_flow(low):
        random = np.random.default_rng(0)
        true = leakkit.solve_batch(
            net,
            net.demands_at(0) * (1 + b * random.uniform(low, 1, (draws, 30))),
            roughness=net.links["roughness"].to_numpy() * (1 + a * random.uniform(low, 1, (draws, 50))),
            leaks=leakkit.Leak(pipe="P-26", flow=0.0228),
        )
        rows = pd.concat([true.pressure, true.flow], axis=1)[sensors].to_numpy()
        found = (located(net, sensors, [row], "poulakis", pipes=["P-26"]) for row in rows)
        return np.mean([one.candidates["flow"]["P-26"] for one in found]) * 1e3

    assert mean_flow(0) == pytest.approx(published, rel=0.06)
    assert mean_flow(-1) == pytest.approx(22.8, abs=max((published - 22.8) / 4, 0.5))


def test_ten_tests_average_out_the_reading_errors_of_poulakis():
    net = network("poulakis")
    exact = leaky(net, MANOMETERS, "P-26", 0.0228)
    draws = exact * np.random.default_rng(0).uniform(0.98, 1.02, (10, 10, len(exact)))
    one, ten = (sum(located(net, MANOMETERS, rows[:n], "poulakis").best == "P-26" for rows in draws) for n in (1, 10))
    assert one <= 4 < 8 <= ten


def test_the_angle_method_misses_the_exact_pipe_with_blochers_fixed_signature(ltown):
    hits = {"fixed": 0, "fitted": 0}
    for pipe in ("p158", "p369", "p628"):
        leak = leakkit.Leak(pipe=pipe, flow=0.007)
        scada = leakkit.simulate(ltown, leaks=leak, duration=300, **EXACT).scada
        hits["fixed"] += leakkit.locate(ltown, scada, method="angle", leak_lps=1.6).best == pipe
        hits["fitted"] += leakkit.locate(ltown, scada, method="angle").best == pipe
    assert hits["fixed"] <= 1
    assert hits["fitted"] == 3


def best_meters(count, **options):
    given = {"watch": AREA, "leak_flow": 0.01, "noise_m": 0, "samples": 100}
    return list(
        leakkit.place(network("two_pumps"), count, method="entropy", kinds="flow", **given, **options).sensors.index
    )


def evidence_hits(meters, sigma, demand_cv=0.0, *, with_demands=False):
    """Of twelve leaks of 10 L/s."""
    net, random, hits = network("two_pumps"), np.random.default_rng(0), 0
    for pipe in ("P-03", "P-08", "P-14", "P-19") * 3:
        demands = pd.Series(0.01 * random.normal(1, demand_cv, 31), net.junction_ids)
        flows = leakkit.solve(net, demands=demands, leaks=leakkit.Leak(pipe=pipe, flow=0.01)).flow.add_prefix("flow:")
        row = flows[meters] * random.normal(1, sigma, len(meters))
        row = pd.concat([row, demands.add_prefix("demand:")]) if with_demands else row
        hits += located(net, row.index, [row.to_numpy()], "evidence", pipes=AREA).best == pipe
    return hits


def test_the_thesis_finds_the_pipe_because_its_meters_are_the_optimal_ones():
    assert evidence_hits(best_meters(5, demand_cv=0), 0.05) == 12
    assert evidence_hits([f"flow:P-{number:02}" for number in (4, 15, 26, 29, 31)], 0.05) <= 8


def test_the_thesis_tables_with_uncertain_demands_need_those_demands_to_be_known():
    meters = best_meters(10, demand_cv=0.2, covariance="proportional")
    assert evidence_hits(meters, 0.01, 0.2, with_demands=True) == 12
    assert evidence_hits(meters, 0.01, 0.2) <= 6
