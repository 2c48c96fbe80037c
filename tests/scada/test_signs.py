"""Reversed and unsigned meters."""

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.conditioning.checks import check_readings
from leakkit.scada.faults.directions import Directions
from leakkit.scada.faults.viterbi import least_cost_states
from tests import grid
from tests.scada.metered import UNITS, as_written, assert_read, notes_on, read, simulated, stated, town, with_gaps
from tests.towns import LOOP, town as small_town


@pytest.mark.parametrize("leak", [None, "burst", "growing"])
@pytest.mark.parametrize(("step", "seed"), [(300, 0), (900, 1), (3600, 2)])
def test_sound_readings_stay_as_they_are(leak, step, seed):
    table = simulated(step=step, seed=seed, leak=leak)
    for given in (table, with_gaps(table, 0.2, seed)):
        scada = read(given)
        assert_read(scada, given.dropna(how="all"), cover=0.6)
        assert scada.notes == ()


@pytest.mark.parametrize("meters", [["PUMP"], ["BALANCE"], ["RISER"], ["IN"], ["PUMP", "BALANCE", "RISER"]])
@pytest.mark.parametrize("leak", [None, "burst"])
def test_a_reversed_meter_is_turned_round(meters, leak):
    table = simulated(leak=leak)
    table = table.assign(**{f"flow:{meter}": -table[f"flow:{meter}"] for meter in meters})
    scada = read(table)
    if meters == ["IN"]:  # with the tank W, water could flow back to the reservoir, so the balance must decide
        assert "balance" in scada.notes[0]
    assert_read(scada, simulated(leak=leak))
    found = [one.ids[0] for one in check_readings(town(), scada) if one.kind == "reversed"]
    assert sorted(found) == sorted(f"flow:{meter}" for meter in meters)


def test_a_meter_that_is_turned_one_day_is_corrected_from_then_on():
    table = simulated(days=4)
    table.loc["2024-01-03":, "flow:PUMP"] *= -1
    scada = read(table)
    assert_read(scada, simulated(days=4))
    assert notes_on(scada, "from 2024-01-0")


def test_a_stated_factor_is_never_corrected_again():
    table = simulated()
    table["flow:PUMP"] *= -1
    assert_read(read(table, sensors=stated("flow:PUMP", factor=-1)), simulated())
    kept = read(table, sensors=stated("flow:PUMP", factor=1))
    assert_read(kept, table)
    assert ("reversed", ("flow:PUMP",)) in [(one.kind, one.ids) for one in check_readings(town(), kept)]


def test_the_zero_error_of_a_pump_at_rest_is_no_reversed_flow():
    table = simulated()[["pressure:J2_2"]].assign(**{"flow:PUMP": np.resize([-0.03, -0.02, -0.04], 288)})
    table.iloc[50, 1] = -0.6
    assert_read(read(table), table)


def test_a_level_that_is_measured_from_the_roof_does_not_turn_the_meter():
    table = simulated()
    table["level:W"] = 5 - table["level:W"]
    scada = read(table)
    assert_read(scada, table)
    assert "level:W" in notes_on(scada, "may be reversed")[0]


def test_without_a_balance_the_model_names_the_fault():
    table = simulated().drop(columns=["flow:IN", "flow:PUMP", "level:T"])
    for fault, kind in ((np.negative, "reversed"), (np.abs, "unsigned")):
        faulty = table.assign(**{"flow:RISER": fault(table["flow:RISER"])})
        scada = read(faulty.assign(**{"status:PUMP": 1.0 * (simulated()["flow:PUMP"] > 0)}))
        assert_read(scada, faulty)
        assert [(one.kind, one.ids) for one in check_readings(town(), scada)] == [(kind, ("flow:RISER",))]


@pytest.mark.parametrize("meter", ["flow:BALANCE", "flow:RISER"])
@pytest.mark.parametrize("step", [300, 900, 3600])
def test_an_unsigned_meter_follows_its_tank(meter, step):
    table = simulated(step=step)
    scada = read(table.assign(**{meter: table[meter].abs()}))
    # Only a small flow may get the wrong sign.
    assert_read(scada, table, cover=0.85, tolerance=2 * 0.3 * table[meter].abs().max())
    assert (as_written(scada)[meter] - table[meter]).abs().mean() < 0.05 * table[meter].abs().mean()
    assert notes_on(scada, f"{meter} is unsigned")


def test_a_feed_that_is_drawn_towards_its_reservoir_is_negative():
    net = leakkit.network.loading.from_text(grid.text().replace("IN R J0_0", "IN J0_0 R"), "grid")
    flow = simulated()[["flow:IN"]]
    for given in (flow, -flow):
        readings = leakkit.read_scada(given, net, units=UNITS).readings
        assert readings["flow:IN"].tolist() == pytest.approx(-flow["flow:IN"] / 1e3)


def test_which_links_carry_water_one_way():
    net = small_town(LOOP)
    directions = Directions(net.model)
    only = {link: directions.only_direction(at) for at, link in enumerate(net.link_ids)}
    assert only == {"in": 1, "ab": 0, "bc": 0, "cd": 0, "da": 0, "de": 1}
    # A meter that shows water entering at e opens the way back.
    assert Directions(net.model, [net.node_ids.get_loc("e")]).only_direction(net.link_ids.get_loc("de")) == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_least_cost_states_are_those_of_brute_force(seed):
    random = np.random.default_rng(seed)
    costs, switching = random.random((6, 3)), random.random(6)
    paths = pd.MultiIndex.from_product([range(3)] * 6).to_frame().to_numpy()
    totals = costs[np.arange(6), paths].sum(axis=1) + (np.diff(paths) != 0) @ switching[1:]
    assert least_cost_states(costs, switching).tolist() == paths[totals.argmin()].tolist()
