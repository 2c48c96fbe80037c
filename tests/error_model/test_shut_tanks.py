import numpy as np
import pytest

import leakkit
from leakkit import Scada
from leakkit.conditioning.conditions import condition
from leakkit.error_model.shut_tanks import plateau_log_odds, with_shut_tanks
from tests.towns import LOOP, PUMPED, SWITCHED, town

# The source fills the tank at night until it shuts, and the tank helps out at the peak.
TANK = "[TANKS]\nt 54 2 0 2.5 8 0\n[PIPES]\nct c t 100 200 120\n"
SENSORS = ["b", "c", "e", "flow:in", "level:t"]


def with_level_errors(readings, offset, noise):
    errors = offset + noise * np.random.default_rng(0).standard_normal(len(readings))
    return readings.assign(**{"level:t": readings["level:t"] + errors})


def inferred(net, readings):
    conditions = condition(net, Scada.from_si(readings, net))
    return with_shut_tanks(conditions, np.zeros(len(conditions), dtype=bool))


@pytest.mark.parametrize("offset", [-0.15, -0.05, 0.05])
def test_a_tank_has_shut_where_its_pipe_carries_nothing_whatever_its_gauge_reads(offset):
    net = town(LOOP, TANK)
    readings = leakkit.simulate(
        net, duration=4 * 86400, step=3600, sensors=[*SENSORS, "flow:ct"], seed=1
    ).scada.readings
    inflow = readings.pop("flow:ct")
    found = inferred(net, with_level_errors(readings, offset, 0.03))
    is_shut, inflow = found.at_limit[:, 1] == 1, inflow[found.index].to_numpy()
    assert (inflow == 0).sum() > 20
    assert is_shut[inflow == 0].mean() > 0.95
    assert not is_shut[inflow > 2e-3].any()


def test_a_tank_whose_pump_stops_just_below_the_top_never_shuts():
    net = town(PUMPED, SWITCHED.replace("3.5", "3.9"))
    made = leakkit.simulate(net, duration=6 * 86400, step=900, sensors=["b", "d", "flow:pump", "level:t"], seed=1)
    assert made.scada.readings["level:t"].max() > 3.85
    assert not inferred(net, made.scada.readings).at_limit.any()


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_is_found_among_levels_that_pass(seed):
    random = np.random.default_rng(seed)
    plateau = random.uniform(-0.15, 0.15)
    inside = np.r_[np.full(60, plateau), random.uniform(plateau, 0.4, 40)]
    is_shut = plateau_log_odds(inside + 0.01 * random.standard_normal(100)) > 0
    assert is_shut[:60].mean() > 0.95
    assert not is_shut[inside > plateau + 0.05].any()


@pytest.mark.parametrize("offset", [0, -0.1])
def test_a_leak_is_found_while_a_metered_pump_runs_against_a_full_tank(offset):
    net, leak = town(PUMPED), leakkit.Leak(pipe="cd", coefficient=0.005 / 7, start=2 * 86400)
    sensors = ["b", "c", "d", "flow:pump", "level:t"]
    readings = leakkit.simulate(
        net, duration=4 * 86400, step=3600, sensors=sensors, leaks=[leak], seed=1
    ).scada.readings
    assert (readings["level:t"] > 3.98).mean() > 0.7
    found = leakkit.locate(net, Scada.from_si(with_level_errors(readings, offset, 0), net), since="2024-01-03")
    assert found.leak_probability > 0.9
    assert "cd" in found.search_area.pipes
    assert found.candidates.loc["cd", "flow"] == pytest.approx(0.005, rel=0.3)
