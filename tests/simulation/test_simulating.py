import json
from itertools import islice

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, LeakkitWarning, OptionError, simulate
from leakkit.simulation.cases import Cases
from leakkit.simulation.mismatch import Mismatch
from leakkit.simulation.sensors import default_sensors
from leakkit.simulation.town import Town
from tests.towns import EXACT, LOOP, PUMPED, SWITCHED, town

DAY = 86400


@pytest.fixture(scope="module")
def loop():
    return town(LOOP)


def readings(net, **options):
    return simulate(net, **{"step": 3600, **EXACT, **options}).scada.readings


def test_without_errors_it_reads_what_wntr_runs(net3, tmp_path):
    import wntr

    model = net3.to_wntr()
    model.options.time.duration = 23 * 3600
    theirs = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run"))
    ours = readings(net3, sensors=["pressure:123", "level:1", "flow:335"], duration=DAY)
    np.testing.assert_allclose(ours["pressure:123"], theirs.node["pressure"]["123"], atol=0.01)
    np.testing.assert_allclose(ours["level:1"], theirs.node["pressure"]["1"], atol=0.01)
    np.testing.assert_allclose(ours["flow:335"], theirs.link["flowrate"]["335"], atol=1e-3)


def test_patterns_follow_the_wall_clock(loop):
    inflow = readings(loop, sensors=["in"], start="2024-05-08 11:00", duration=7200)
    assert inflow.index[0] == pd.Timestamp("2024-05-08 11:00")
    np.testing.assert_allclose(inflow["flow:in"], [0.022, 0.033], rtol=1e-5)


def test_a_leak_adds_its_flow_and_changes_no_noise(loop):
    leak = Leak(pipe="bc", flow=0.004, start=4 * 3600, peak=8 * 3600, end=10 * 3600)
    options = {
        "sensors": ["in"],
        "start": "2024-05-08",
        "duration": DAY / 2,
        "step": 3600,
        "flow_noise": 0,
        "decimals": None,
    }
    made, dry = simulate(loop, leaks=leak, **options), simulate(loop, **options)
    expected = np.array([0, 0, 0, 0, 0, 1, 2, 3, 4, 4, 0, 0]) / 1e3
    np.testing.assert_allclose((made.scada.readings - dry.scada.readings)["flow:in"], expected, atol=1e-7)
    np.testing.assert_allclose(made.leak_flows["bc"], expected)
    truth = made.leaks.iloc[0]
    assert (truth["pipe"], truth["start"].hour, truth["peak"].hour, truth["end"].hour) == ("bc", 4, 8, 10)
    assert (truth["flow"], truth["volume"]) == pytest.approx((0.004, 0.014 * 3600))


def test_the_true_network_is_off_by_the_stated_amounts(ltown):
    true, model = Town(ltown, Mismatch(roughness_error=0.3), 1), ltown.model
    pipes = model.links.is_pipe
    for ratio, most in (
        (true.diameter[pipes] / model.links.diameter[pipes], 0.1),
        (true.roughness[pipes] / model.links.roughness[pipes], 0.3),
        (true.base_demands.data / model.base_demands.data, 0.1),
    ):
        assert 0.98 * most < np.abs(ratio - 1).max() <= most
        assert ratio.std() == pytest.approx(most / 3**0.5, rel=0.06)
    np.testing.assert_array_equal(true.diameter[~pipes], model.links.diameter[~pipes])


def test_noise_has_the_stated_sizes(loop):
    options = {"sensors": ["b", "in", "demand:c", "demand:d"], "duration": 6 * 3600, "step": 30}
    exact = readings(loop, **options)
    ratio = readings(loop, demand_cv=0.2, **options) / exact
    assert ratio["demand:c"].std() == pytest.approx(0.2, rel=0.1)
    assert abs(ratio["demand:c"].corr(ratio["demand:d"])) < 0.12
    noisy = readings(loop, noise_m=0.02, offset_m=1, flow_noise=0.01, **options)
    assert (noisy - exact)["pressure:b"].std() == pytest.approx(0.02, rel=0.1)
    assert abs((noisy - exact)["pressure:b"].mean()) > 0.02
    assert (noisy / exact)["flow:in"].std() == pytest.approx(0.01, rel=0.1)


def test_town_wide_errors_move_all_demands_together(loop):
    options = {"sensors": ["demand:c", "demand:d"], "duration": 3 * DAY, "start": "2023-07-18"}
    exact = readings(loop, **options)
    np.testing.assert_allclose(readings(loop, season=0.2, **options) / exact, 1.2, atol=1e-3)
    for error, distinct in (("daily_cv", 3), ("pattern_error", 24), ("town_cv", 72)):
        ratio = (readings(loop, **{error: 0.1}, **options) / exact).round(9)
        assert ratio["demand:c"].nunique() == distinct
        np.testing.assert_allclose(ratio["demand:c"], ratio["demand:d"])


def test_a_row_is_the_mean_of_the_time_after_it():
    net, options = town(PUMPED, SWITCHED), {"sensors": ["b", "t", "pump", "status:pump"], "step": 600, "duration": DAY}
    means = readings(net, mean_over=3600, **options)
    np.testing.assert_allclose(means, readings(net, **options).resample("h").mean())
    assert means["status:pump"].between(0.1, 0.9).any()


def test_closed_pipes_carry_nothing_and_random_ones_leave_a_way_round(loop):
    assert (readings(loop, sensors=["bc"], closed=["bc"], duration=7200).abs() < 1e-9).all().all()
    assert {simulate(loop, closed=1, seed=seed, duration=300).closed[0] for seed in range(20)} == {
        "ab",
        "bc",
        "cd",
        "da",
    }
    with pytest.raises(OptionError, match="Only 1 pipes"):
        simulate(loop, closed=2)
    with pytest.warns(LeakkitWarning, match="cut off e"):
        simulate(loop, closed="de", duration=300)


def test_saved_files_read_back(net3, tmp_path):
    sensors = ["pressure:123", "head:15", "level:1", "flow:335", "status:335", "setting:335", "demand:15"]
    made = simulate(
        net3, sensors=sensors, leaks=Leak(junction="15", diameter=0.02, start=3600), duration=DAY, step=3600
    )
    made.save(tmp_path)
    header = (tmp_path / "scada.csv").read_text().splitlines()[0]
    assert header == "time,pressure_m:123,head_m:15,level_m:1,demand_lps:15,flow_lps:335,status:335,setting:335"
    pd.testing.assert_frame_equal(
        leakkit.read_scada(tmp_path / "scada.csv", net3).readings, made.scada.readings, check_freq=False
    )
    (leak,) = json.loads((tmp_path / "truth.json").read_text())["leaks"]
    assert (leak["junction"], leak["pipe"], leak["start"], leak["end"]) == ("15", None, "2024-01-01T01:00:00", None)
    assert leak["flow_lps"] == pytest.approx(pd.read_csv(tmp_path / "leak_flows.csv")["leak_lps:15"][1:].mean())


def test_default_sensors_are_spread_and_close_the_water_balance(ltown):
    sensors = default_sensors(ltown, 20)
    assert sensors[20:] == ["level:T1", "flow:p227", "flow:p235", "flow:PUMP_1"]

    def farthest(nodes):
        return leakkit.network.graph.node_distances(ltown.model, nodes, through_valves=True).min(axis=0).max()

    spread = farthest(ltown.find("junction", [name.partition(":")[2] for name in sensors[:20]]))
    assert spread < min(farthest(np.random.default_rng(seed).choice(782, 20)) for seed in range(20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 0.5}, "step"),
        ({"mean_over": 1000}, "whole number of steps"),
        ({"duration": 10}, "duration"),
        ({"demand_cv": -1}, "demand_cv"),
        ({"start": "soon"}, "start"),
        ({"sensors": []}, "at least one"),
        ({"sensors": 9}, "pressure sensors"),
        ({"leaks": Leak(pipe="ab", flow=1e-3, start=1e7)}, "after the simulation"),
    ],
)
def test_bad_arguments_are_named(loop, options, message):
    with pytest.raises(OptionError, match=message):
        simulate(loop, **options)


def test_a_case_depends_only_on_its_number(net3):
    def series():
        return Cases(net3, [(0.01, 0.02), 0.03], reference=6 * 3600, duration=3 * 3600)

    cases = list(islice(series(), 4))
    pd.testing.assert_frame_equal(cases[3].scada.readings, series()[3].scada.readings)
    assert len({case.pipes for case in cases}) == len({case.since for case in cases}) == 4
    for case in cases:
        assert 0.008 < case.flows[0] < 0.024
        assert case.flows[1] == pytest.approx(0.03, rel=0.2)
        assert (case.simulation.leak_flows > 0).all(axis=1).tolist() == (
            case.scada.readings.index >= case.since
        ).tolist()


def test_a_case_with_long_steps_keeps_the_water_balance():
    net = town(PUMPED.replace(" 8 0", " 30 0"), "[TIMES]\nHydraulic Timestep 0:05\n")
    sensors = ["t", "pump", "demand:b", "demand:c", "demand:d"]
    mismatch = Mismatch(noise_m=0, flow_noise=0, decimals=None)
    case = Cases(net, [0.003], sensors=sensors, reference=7200, duration=7200, exponent=0, mismatch=mismatch)[0]
    table = case.scada.readings
    lost = (
        table["flow:pump"]
        - table.filter(like="demand").sum(axis=1)
        - table["level:t"].diff().shift(-1) * np.pi * 225 / 3600
    )
    np.testing.assert_allclose(lost[:3], [0, 0, 0.003], atol=1e-6)
