import numpy as np
import pytest
from scipy import integrate, stats

import leakkit
from leakkit.network.loading import from_text
from leakkit.planning.measurements import mixture_information
from tests.field import DAY, SINCE

FORK = """
[JUNCTIONS]
a 0 0.2
fork 0 0.2
left 0 0.2
right 0 0.2
[RESERVOIRS]
r 50
[PIPES]
in r a 100 300 120
main a fork 500 150 120
to_left fork left 600 80 120
to_right fork right 600 80 120
[OPTIONS]
Units LPS
"""


@pytest.mark.parametrize("apart", [0.0, 0.5, 2.0, 30.0])
def test_the_information_of_a_reading_is_that_by_quadrature(apart):
    weights, means = np.array([0.25, 0.75]), np.array([0, apart])

    def doubt(reading):
        return -(density := weights @ stats.norm.pdf(reading, means)) * np.log(density + 1e-300)

    exact = integrate.quad(doubt, -9, apart + 9, points=means)[0] - stats.norm.entropy()
    assert mixture_information(means[:, None], weights, np.resize([0, 1, 1, 1], 2000), 0) == pytest.approx(
        exact, abs=0.02
    )


def test_the_advised_logger_tells_two_branches_apart_as_it_promises():
    net, leak = from_text(FORK, "fork"), leakkit.Leak(pipe="to_left", flow=0.004, start=DAY)
    made = leakkit.simulate(net, sensors=["a", "fork", "left", "right", "in"], leaks=leak, step=3600).scada.readings
    known = made[["pressure:a", "pressure:fork", "flow:in"]]
    plan = leakkit.plan(net, leakkit.Scada.from_si(known, net), since=SINCE)
    assert set(plan.measurements["kind"]) == {"logger", "hydrant"}
    assert plan.measurements["search"].is_monotonic_increasing
    best = plan.measurements.query("kind == 'logger'").iloc[0]
    assert best["junction"] in ("left", "right")
    assert best["search"] == pytest.approx(plan.search / 2, rel=0.2)
    assert set(plan.location.search_area.pipes) == {"to_left", "to_right"}
    for name in ("pressure:left", "pressure:right"):
        scada = leakkit.Scada.from_si(known.join(made[name].iloc[-6:]), net)
        scada.sensors.loc[name, "accuracy"] = 0.02
        chances = leakkit.locate(net, scada, since=SINCE).candidates["probability"]
        assert chances["to_left"] > 4 * chances["to_right"]


def test_a_burst_in_a_dead_end_beyond_the_loggers_is_no_opened_valve_and_its_branch_can_be_shut():
    net, leak = from_text(FORK, "fork"), leakkit.Leak(pipe="to_left", flow=0.004, start=DAY)
    scada = leakkit.simulate(net, sensors=["a", "fork", "in"], leaks=leak, step=3600, seed=0).scada
    plan = leakkit.plan(net, scada, since=SINCE)
    assert plan.location.leak_probability > 0.99
    assert plan.steps.loc[1, "isolates"] in [("to_left",), ("to_right",)]
    assert plan.steps.loc[1, "at"] == ("fork",)


def test_a_hydrant_draws_no_more_than_the_pressure_allows():
    net, leak = from_text(FORK, "fork"), leakkit.Leak(pipe="to_left", flow=0.004, start=DAY)
    scada = leakkit.simulate(net, sensors=["a", "fork", "in"], leaks=leak, step=3600).scada
    hydrants = leakkit.plan(net, scada, since=SINCE, min_pressure=35).measurements.query("kind == 'hydrant'")
    assert hydrants["flow"].min() < 0.008
    for one in hydrants.itertuples():
        state = leakkit.solve(net, leaks=leakkit.Leak(junction=one.junction, flow=one.flow))
        assert state.pressure.drop("r").min() >= 35
