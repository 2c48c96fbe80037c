import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, LeakkitError
from leakkit.calibration.patterns import _shrunk_means
from leakkit.calibration.rows import _left_out, thinned
from leakkit.evaluation import distance
from leakkit.simulation.town import Mismatch, Town
from tests import grid

EXACT = {"diameter_error": 0, "roughness_error": 0, "demand_error": 0}


def kinds(result):
    return list(zip(result.flags["kind"], result.flags["element"], strict=True))


def test_a_right_model_is_improved_with_honest_deviations_and_no_flag(streets):
    scores = []
    for seed in range(4):
        result = leakkit.calibrate(streets.net, streets.readings(seed=seed, offset_m=0.03))
        assert kinds(result) == []
        assert result.pressure_error["after"] < result.pressure_error["before"] / 2
        true, links = Town(streets.net, Mismatch(), seed), streets.net.links
        factor = (true.roughness / links["roughness"]) ** -1.852 * (true.diameter / links["diameter"]) ** -4.871
        scores += list(np.log(result.pipes["resistance"] / factor) / result.pipes["deviation"])
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_groups_get_back_their_roughness(streets, tmp_path):
    old = [pipe for pipe in streets.net.pipe_ids if pipe.startswith("s")]
    (tmp_path / "groups.csv").write_text("\n".join(["Pipe ID,Material", *(f"{pipe},iron" for pipe in old)]))
    scada = streets.readings(streets.changed(roughness=dict.fromkeys(old, 90)), **EXACT)
    result = leakkit.calibrate(streets.net, scada, groups=tmp_path / "groups.csv")
    roughness = result.net.links["roughness"].groupby(result.pipes["group"])
    assert roughness.nunique().tolist() == [1, 1]
    assert roughness.mean().to_dict() == pytest.approx({"iron": 90, "": 120}, rel=0.03)


def test_darcy_weisbach(darcy):
    result = leakkit.calibrate(darcy.net, darcy.readings(seed=1))
    assert result.pressure_error["after"] < result.pressure_error["before"] / 2


def test_a_wrong_pattern_and_level_are_learnt(streets):
    true = streets.net.model.patterns[0] * (1 + 0.3 * np.sin(np.arange(24) * np.pi / 6))
    truth = streets.changed(patterns={"day": true}, demands=dict.fromkeys(streets.net.junction_ids, 0.0036))
    result = leakkit.calibrate(streets.net, streets.readings(truth, days=6, **EXACT))
    hours = 3600 * np.arange(24)
    assert result.net.demands_at(hours).sum(axis=1) == pytest.approx(truth.demands_at(hours).sum(axis=1), rel=0.05)
    assert (result.left_out_rows, kinds(result)) == (24, [])
    assert set(result.net.model.demands.category) == {"homes"}


def test_a_customer_meter_gives_its_junction_a_demand_and_a_pattern(streets):
    truth = streets.changed(patterns={"works": [0.2] * 12 + [1.8] * 12}, demands={"j21": [(0.008, "works")]})
    result = leakkit.calibrate(streets.net, streets.readings(truth, days=5, more=["demand:j21"], **EXACT))
    at, hours = streets.net.junction_ids.get_loc("j21"), 3600 * np.arange(24)
    assert result.net.demands_at(hours)[:, at] == pytest.approx(truth.demands_at(hours)[:, at], abs=1e-3)
    assert kinds(result) == []


def test_a_sensor_at_the_wrong_elevation(shifted):
    result = shifted[1]
    assert kinds(result) == [("elevation", "j22")]
    assert result.offsets.loc["pressure:j22", "offset"] == pytest.approx(1.5, abs=0.05)


def test_a_wrong_reservoir_head(streets):
    result = leakkit.calibrate(streets.net, streets.readings(streets.changed(heads={"source": 62})))
    assert kinds(result) == [("boundary", "source")]
    assert result.net.nodes.loc["source", "elevation"] == pytest.approx(62, abs=0.05)


@pytest.mark.parametrize("pipe", ["s00", "e01"])
def test_a_closed_pipe(streets, pipe):
    result = leakkit.calibrate(streets.net, streets.readings(closed=[pipe]))
    assert kinds(result) == [("closed", pipe)]
    assert leakkit.solve(result.net).flow[pipe] == 0


def test_an_open_pipe(streets):
    result = leakkit.calibrate(
        streets.changed(statuses={"e01": "closed", "s22": "closed"}), streets.readings(closed="s22")
    )
    assert kinds(result) == [("open", "e01")]


@pytest.mark.parametrize("seed", range(3))
def test_an_old_leak_is_flagged_and_its_water_is_accounted_for(streets, seed):
    """Whether it can be placed depends on the town's other errors, so either flag is right."""
    scada = streets.readings(leaks=Leak(pipe="e22", coefficient=0.001), seed=seed)
    result = leakkit.calibrate(streets.net, scada)
    (flag,) = result.flags.itertuples()
    assert flag.kind in ("leak", "outflow")
    assert flag.size > 0
    supplied = result.junctions["after"].sum() + flag.size * (flag.kind == "leak")
    assert supplied == pytest.approx(scada.readings["flow:feed"].mean(), rel=0.01)
    if flag.kind == "leak":
        assert distance(streets.net, flag.element, "e22") <= 300
        assert flag.size == pytest.approx(0.001 * 55**0.5, rel=0.25)  # at about 55 m of pressure


def test_an_unmeasured_tank_is_estimated():
    net, sensors, errors = grid.town(), [name for name in grid.SENSORS if name != "T"], []
    for seed in range(3):
        result = leakkit.calibrate(
            net, leakkit.simulate(net, sensors=sensors, step=3600, demand_cv=0.05, seed=seed).scada
        )
        assert kinds(result) == []
        errors.append(result.pressure_error)
    before, after = np.transpose(errors)
    assert (after < before).all()
    assert after.sum() < before.sum() / 2


def test_too_few_sensors_give_no_false_flag_and_no_silent_harm(net3):
    """With two tanks unmeasured, calibration does not reliably improve Net3, as its guide says."""
    sensors = [*(f"pressure:{junction}" for junction in (15, 35, 105, 123, 199, 247)), "level:1", "flow:10", "flow:335"]
    for seed in range(2):
        result = leakkit.calibrate(net3, leakkit.simulate(net3, sensors=sensors, step=3600, seed=seed).scada)
        before, after = result.pressure_error
        assert kinds(result) == []
        assert after < 1.25 * before or any("Do not use it" in note for note in result.notes)


def test_the_first_official_day_predicts_the_second(ltown, reference):
    scada = leakkit.read_scada(reference / "battledim" / "windows" / "noleak.csv", ltown)
    result = leakkit.calibrate(ltown, scada, until="2018-01-02")
    assert result.pressure_error["after"] <= 0.03 < 0.07 < result.pressure_error["before"]
    assert (result.fitted_rows, result.left_out_rows, kinds(result)) == (24, 25, [])


def test_noise_makes_no_pattern():
    hours, random = np.arange(24 * 6), np.random.default_rng(0)
    found = [_shrunk_means(random.normal(size=len(hours)), hours % 24, hours // 24, 48).any() for _ in range(100)]
    assert sum(found) <= 3


def test_rows_left_out_are_whole_weekdays_and_thinning_keeps_every_hour():
    clock = pd.date_range("2024-01-03", periods=288 * 70, freq="5min")
    left_out = pd.Series(_left_out(clock, 0.2), clock).resample("D").mean()
    assert (set(left_out), left_out.sum(), left_out[left_out.index.day_of_week > 4].sum()) == ({0, 1}, 14, 0)
    counts = np.bincount(clock[thinned(np.arange(len(clock)))].hour)
    assert counts.min() > 0.75 * counts.max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "material"}, "groups must be one of pipe, diameter"),
        ({"groups": {"x9": "iron"}}, "no pipe 'x9'"),
        ({"holdout": 1}, "holdout must be"),
        ({"resistance_deviation": 0}, "resistance_deviation must be"),
        ({"since": "2031-01-01"}, "No readings lie"),
        ({"until": "2024-01-01 02:00"}, "at least 4 rows"),
    ],
)
def test_bad_options(streets, shifted, options, message):
    with pytest.raises(LeakkitError, match=message):
        leakkit.calibrate(streets.net, shifted[0], **options)


def test_readings_without_a_gauge_are_refused(streets):
    with pytest.raises(LeakkitError, match="needs a pressure sensor"):
        leakkit.calibrate(streets.net, streets.readings(days=1, sensors=["demand:j11"]))
