import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import Leak, LeakkitError
from leakkit.calibration import calibrated
from leakkit.cli import main
from leakkit.epanet.project import refusal
from leakkit.network.loading import from_text

VERSION_1 = Path(__file__).parents[1] / "data" / "calibration-1"


def test_a_version_1_file_opens():
    """Never write these files again: users have such files."""
    net = leakkit.load(VERSION_1.with_suffix(".inp"))
    result = leakkit.read_calibration(VERSION_1.with_suffix(".json"), net)
    assert result.flags[["kind", "element"]].to_numpy().tolist() == [["closed", "e01"], ["elevation", "j22"]]
    assert result.offsets.loc["pressure:j22", "offset"] == pytest.approx(1.5, abs=0.1)
    assert leakkit.solve(result.net).flow["e01"] == 0
    roughness = 120 * result.pipes["resistance"] ** (-1 / 1.852)
    assert result.net.links["roughness"].tolist() == pytest.approx(roughness.tolist())


def test_saving_loses_nothing(streets, shifted, tmp_path):
    result = shifted[1]
    result.save(tmp_path / "c.json")
    again = leakkit.read_calibration(tmp_path / "c.json", streets.net)
    for name in ("pipes", "junctions", "offsets", "boundaries", "flags", "errors"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name))
    assert again.net.deck.source == result.net.deck.source


def test_epanet_gives_the_stated_error_from_the_written_network(shifted, tmp_path):
    scada, result = shifted
    result.write_inp(tmp_path / "c.inp")
    assert not refusal((tmp_path / "c.inp").read_bytes())
    net, readings = calibrated(leakkit.load(tmp_path / "c.inp"), scada, result)
    pressures = readings.readings.filter(like="pressure:")
    run = leakkit.run(net, 71 * 3600, nodes=pressures.columns.str.removeprefix("pressure:"))
    gap = (run.pressure.to_numpy() - pressures.to_numpy())[-result.left_out_rows :]
    assert np.sqrt((gap**2).mean()) == pytest.approx(result.pressure_error["after"], rel=0.01)
    assert not readings.readings.equals(scada.readings)


def test_another_network_is_refused_but_not_another_comment_or_status(streets, shifted, tmp_path):
    shifted[1].save(tmp_path / "c.json")
    for calibration in (shifted[1], tmp_path / "c.json"):
        for other in (streets.changed(diameters={"e11": 0.16}), streets.changed(demands={"j11": 0.004})):
            with pytest.raises(LeakkitError, match="another network"):
                calibrated(other, None, calibration)
        same = from_text(f"[TITLE]\nnew\n{streets.changed(statuses={'e11': 'closed'}).deck.source}", "same")
        assert leakkit.solve(calibrated(same, None, calibration)[0]).flow["e11"] == 0


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content.update(version=4), "version 4"),
        (lambda content: content.update(format="other"), "not a leakkit calibration file"),
        (lambda content: content.pop("offsets"), "offsets is missing"),
        (lambda content: content["offsets"][0].update(offset=None), "offsets/0/offset cannot be None"),
        (lambda content: content["pipes"][0].update(resistance=-1), "pipes/0/resistance cannot be -1"),
        (lambda content: content["pipes"][0].update(pipe="x9"), "no pipe 'x9'"),
        (lambda content: content["demands"].update(j11=[["much", None, ""]]), "demands/j11/0/0 cannot be 'much'"),
        (lambda content: content.update(patterns=7), "patterns cannot be 7"),
        (lambda content: content.update(since="soon"), "damaged.*soon"),
        (lambda content: content.update(statuses={"e11": "ajar"}), "damaged.*ajar"),
        (lambda content: content["pipes"].append(content["pipes"][0]), "repeated in pipes"),
    ],
)
def test_a_damaged_file_is_refused(streets, shifted, tmp_path, damage, message):
    shifted[1].save(tmp_path / "c.json")
    content = json.loads((tmp_path / "c.json").read_text())
    damage(content)
    (tmp_path / "c.json").write_text(json.dumps(content))
    with pytest.raises(LeakkitError, match=rf"c\.json.*{message}"):
        leakkit.read_calibration(tmp_path / "c.json", streets.net)


def test_the_commands_write_and_take_a_calibration(streets, tmp_path, monkeypatch, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*arguments, "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) if stop.value.code == 0 else err

    monkeypatch.chdir(tmp_path)
    Path("net.inp").write_text(streets.net.deck.source)
    Path("other.inp").write_text(streets.changed(diameters={"e11": 0.2}).deck.source)
    leak = Leak(pipe="s12", flow=0.005, start=3 * 86400)
    settings = {"duration": 4 * 86400, "step": 3600, "demand_cv": 0.05, "closed": "e01"}
    leakkit.simulate(streets.net, sensors=streets.sensors, leaks=leak, **settings).save(".")
    summary = run("calibrate", "net.inp", "scada.csv", "--until", "2024-01-03", "--out", "out")
    assert [flag["element"] for flag in summary["flags"]] == ["e01"]
    assert pd.read_csv("out/sensors.csv").set_index("sensor")["unit"]["flow:feed"] == "L/s"
    given = ("--calibration", "out/calibration.json")
    for network in ("net.inp", "out/calibrated.inp"):
        assert run("locate", network, "scada.csv", "--since", "2024-01-04", *given)["candidates"][0]["pipe"] == "s12"
    for command, *more in (("locate", "scada.csv"), ("detect", "scada.csv"), ("place", "--count", "2")):
        assert isinstance(run(command, "net.inp", *more, *given), dict)
        assert "another network" in run(command, "other.inp", *more, *given)
