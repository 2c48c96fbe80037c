"""A calibration keeps only what the rows left out bear out, and one that did harm says so wherever it is used."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.calibration import calibrated
from leakkit.calibration.limits import soft_clip
from leakkit.calibration.patterns import _beyond_noise
from leakkit.network.loading import from_text
from tests import district
from tests.grid import DAY
from tests.plain import epanet

DATA = Path(__file__).parents[1] / "data"
HARMFUL = DATA / "calibration-2.json"  # of version 2, for calibration-1.inp. Never write it again


def two_days(first, second):
    """Hourly readings of two files, a day of each."""
    days = [district.measured(text, 2).iloc[::4] for text in (first, second)]
    return pd.concat([days[0].iloc[:24], days[1].iloc[24:]])


def aged(text, roughness):
    return text.replace(" 110\n", f" {roughness}\n")


def test_a_fit_that_the_rows_left_out_contradict_changes_nothing(tmp_path):
    net = district.network()
    scada = leakkit.Scada.from_si(two_days(aged(district.text(), 70), district.text()), net)
    fitted = leakkit.calibrate(net, scada, until="2024-01-03")
    before, after = fitted.pressure_error
    assert (fitted.freedom, after, len(fitted.flags), fitted.warnings) == ("none", before, 0, ())
    assert "left as it is" in fitted.notes[-1]
    fitted.save(tmp_path / "c.json")
    same, readings = calibrated(net, scada, tmp_path / "c.json")
    assert leakkit.read_calibration(tmp_path / "c.json", net).freedom == "none"
    assert leakkit.solve(same).head.tolist() == pytest.approx(leakkit.solve(net).head.tolist())
    assert readings.readings.equals(scada.readings)


def test_faults_that_do_not_last_are_not_flagged():
    truth, net = aged(district.text(), 70), district.network()
    table = two_days(truth + "[STATUS]\nS00 Closed\n", truth)
    table.loc[:"2024-01-02", "head:J44"] += 2
    table["head:J04"] += 8
    fitted = leakkit.calibrate(net, leakkit.Scada.from_si(table, net), until="2024-01-03")
    assert fitted.flags[["kind", "element"]].to_numpy().tolist() == [["elevation", "J04"]]
    assert any("do not confirm" in note and "S00" in note and "J44" in note for note in fitted.notes)
    assert leakkit.solve(fitted.net).flow["S00"] > 0
    assert fitted.pressure_error["after"] < 0.1 < 1 < fitted.pressure_error["before"]


def test_pipes_stay_physical_whatever_the_readings_ask_for():
    net = district.network()
    table = district.measured(district.text(), 2).iloc[::4]
    heads = table.filter(like="head:")
    table[heads.columns] = 45 - (45 - heads) / 10  # a tenth of the model's head loss would need a C of 380
    fitted = leakkit.calibrate(net, leakkit.Scada.from_si(table, net))
    assert 130 < fitted.net.links.loc[net.pipe_ids, "roughness"].max() <= 160


def test_limits_bend_smoothly_and_leave_small_values_alone():
    values, low, high = np.linspace(-20, 20, 40_001), np.array(-0.5), np.array(2.0)
    bent, derivative = soft_clip(values, low, high)
    assert low < bent.min() < bent.max() < high
    assert np.gradient(bent, values) == pytest.approx(derivative, abs=0.01)
    assert soft_clip(np.array([-0.2, 0, 0.9]), low, high)[0].tolist() == [-0.2, 0, 0.9]


def test_one_day_gives_the_metered_demand_although_most_junctions_have_a_pattern_of_zeros(tmp_path):
    """As in exported models. The true pattern is three hours earlier, and 40% higher."""
    idle = "[DEMANDS]\n" + "".join(f"J{at // 5}{at % 5} 0.7 day\nJ{at // 5}{at % 5} 9 idle\n" for at in range(25))
    net = from_text(district.text(idle, "[PATTERNS]\nidle 0"), "district")
    table = district.measured(district.text(pattern=1.4 * np.roll(DAY, -3)), 1).iloc[::4]
    fitted = leakkit.calibrate(net, leakkit.Scada.from_si(table, net))
    fitted.write_inp(tmp_path / "c.inp")
    inflow, measured = epanet(tmp_path / "c.inp", 23 * 3600).flow["IN"].to_numpy()[::4], table["flow:IN"].to_numpy()
    assert inflow.mean() == pytest.approx(measured.mean(), rel=0.005)
    assert inflow == pytest.approx(measured, abs=0.1 * measured.mean())
    assert fitted.pipes["resistance"].between(0.9, 1.1).all()
    assert (fitted.fitted_rows, fitted.left_out_rows) == (19, 5)


def test_one_day_of_usual_noise_adds_nothing_to_a_pattern():
    noise = np.random.default_rng(0).normal(0, 0.05, 24)
    assert not _beyond_noise(noise, np.arange(24), 24).any()


def test_a_stored_calibration_that_did_harm_is_warned_of(streets, tmp_path):
    net, said = leakkit.load(DATA / "calibration-1.inp"), "made its model worse"
    stored, scada = leakkit.read_calibration(HARMFUL, net), streets.readings(days=1)
    assert json.loads(HARMFUL.read_text())["version"] == 2
    assert (stored.freedom, stored.flags["element"].tolist()) == ("full", ["e01"])
    assert stored.pressure_error["after"] > stored.pressure_error["before"]
    assert said in stored.to_dict()["warnings"][0]
    assert said in leakkit.detect(net, scada, calibration=stored).warnings[0]
    assert said in leakkit.monitor(net, replace(scada, readings=scada.readings[:6]), calibration=HARMFUL).warnings[0]
    assert said in leakkit.place(net, 2, method="structural", calibration=HARMFUL).notes[0]
    with pytest.warns(leakkit.LeakkitWarning, match=said):
        leakkit.score_layout(net, ["j11", "j33"], methods="structural", calibration=HARMFUL)
    with pytest.warns(leakkit.LeakkitWarning, match=said):
        stored.write_inp(tmp_path / "c.inp")
    assert not leakkit.read_calibration(DATA / "calibration-1.json", net).warnings
