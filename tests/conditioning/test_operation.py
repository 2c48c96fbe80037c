"""Which links ran, against the statuses that EPANET gave the same rows."""

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.operation import Operation
from leakkit.conditioning.readings import Readings
from leakkit.epanet.model import CLOSED
from leakkit.sampling.observed_steps import observe_steps
from tests.towns import EXACT, LOOP, PUMPED, SWITCHED, town


def simulated(net, sensors, hours=48):
    return leakkit.simulate(net, sensors=sensors, step=3600, duration=hours * 3600, **EXACT).scada.readings


def operation(net, table):
    return Operation(Readings.of(net, leakkit.Scada.from_si(table, net)))


@pytest.mark.parametrize("zero_error", [0, 0.01, 0.035, -0.035])
def test_every_method_takes_a_pump_for_stopped_at_the_same_reading(zero_error):
    net = town(PUMPED, SWITCHED)
    table = simulated(net, ["b", "t", "pump", "status:pump"])
    ran, link = table.pop("status:pump").to_numpy(), net.find("link", ["pump"])[0]
    table["flow:pump"] += zero_error * table["flow:pump"].max() * (1 - ran)
    assert 0 < ran.mean() < 1
    np.testing.assert_array_equal(operation(net, table).running[link], ran)
    steps = observe_steps(net, leakkit.Scada.from_si(table, net), table.index[:-1], 3600)
    np.testing.assert_array_equal(steps.starts.setting[:, 0] != CLOSED, ran[:-1])
    np.testing.assert_array_equal(steps.end_open[:, 0], ran[1:])


def test_a_trickle_through_a_large_switched_pipe_is_no_closure():
    net = town(LOOP.replace("a 100 300", "a 100 900"), "[PIPES]\nspare r a 500 150 120\n")
    net = town(net.deck.source, "\n[CONTROLS]\nLINK in CLOSED AT CLOCKTIME 3 AM\nLINK in OPEN AT CLOCKTIME 4 AM\n")
    table = simulated(net, ["in", "status:in"], 24)
    ran = table.pop("status:in")
    assert (ran == 0).sum() == 1
    np.testing.assert_array_equal(operation(net, table).running[0], ran)


def test_a_small_booster_that_has_only_a_power_is_seen_to_run():
    net = town(LOOP, "[JUNCTIONS]\nf 30 0\ng 70 0.3 day\n[PIPES]\nfg f g 100 50 120\n[PUMPS]\nboost e f POWER 0.1\n")
    running = operation(net, simulated(net, ["boost"], 24)).running
    assert (running[net.find("link", ["boost"])[0]] == 1).all()


def test_the_flow_fills_the_gaps_of_a_logged_status():
    net = town(PUMPED, SWITCHED)
    table = simulated(net, ["pump", "status:pump"])
    ran = table["status:pump"].to_numpy().copy()
    table.loc[table.index[5:], "status:pump"] = np.nan
    scada = leakkit.Scada.from_si(table, net)
    readings = Readings.of(net, scada)
    readings.series[next(one for one in readings.series if one.kind == "status")] = table["status:pump"].to_numpy()
    np.testing.assert_array_equal(Operation(readings).running[net.find("link", ["pump"])[0]], ran)


def test_a_bypass_follows_its_pump(net3):
    table = simulated(net3, ["flow:335", "status:330"], 24)
    was_open = table.pop("status:330").to_numpy()
    assert 0 < was_open.mean() < 1
    np.testing.assert_array_equal(operation(net3, table).settings[net3.find("link", ["330"])[0]] != CLOSED, was_open)


@pytest.mark.parametrize("kind", ["pressure", "head"])
class TestATanksLevelByAnotherName:
    @staticmethod
    def both(kind, hours, **options):
        net = town(PUMPED.replace(" 8 0", " 20 0"))
        made = leakkit.simulate(net, sensors=["t", "pump"], step=900, duration=hours * 3600, **options)
        table = made.scada.readings
        other = table.drop(columns="level:t").assign(**{f"{kind}:t": table["level:t"] + 40 * (kind == "head")})
        return net, *(leakkit.Scada.from_si(one, net, {"level": 0.02, kind: 0.02}) for one in (table, other))

    def test_conditions_are_the_same(self, kind):
        net, *scadas = self.both(kind, 6)
        usual, other = (condition(net, one) for one in scadas)
        np.testing.assert_allclose(other.points.inputs, usual.points.inputs)
        np.testing.assert_allclose(other.observed, usual.observed, atol=1e-9)
        assert other.accuracy == usual.accuracy != {}

    def test_detect_finds_the_same_leak(self, kind):
        net, *scadas = self.both(kind, 96, leaks=leakkit.Leak(pipe="bc", flow=0.012, start=78 * 3600))
        usual, other = (leakkit.detect(net, one).events for one in scadas)
        assert (usual["detected"] > "2024-01-04 06:00").tolist() == [True]
        pd.testing.assert_frame_equal(other.drop(columns="sensor"), usual.drop(columns="sensor"), rtol=1e-4)
