"""Valves whose settings differ from the model's, on readings from plain EPANET."""

import pytest

import leakkit
from tests import district
from tests.plain import epanet

NOON, NIGHT = 36 * 3600, 27 * 3600


def controls(day, night):
    return f"[CONTROLS]\nLINK V {day} AT CLOCKTIME 6 AM\nLINK V {night} AT CLOCKTIME 10 PM"


def rule(day, night):
    return (
        "[RULES]\nRULE a\nIF SYSTEM CLOCKTIME >= 6 AM\nAND SYSTEM CLOCKTIME < 10 PM\n"
        f"THEN VALVE V SETTING IS {day} ;by day\nELSE VALVE V SETTING IS {night}"
    )


@pytest.mark.parametrize("outlet", [[], ["D"]])
@pytest.mark.parametrize("schedule", [controls, rule])
@pytest.mark.parametrize("true", [(41, 33), (43, 28), (45, 30)])
def test_each_setting_of_a_schedule_is_fitted_and_written(schedule, true, outlet, tmp_path):
    net = district.network(schedule(45, 30))
    table = district.measured(district.text(schedule(*true)), 2, district.LOGGERS + outlet)
    fitted = leakkit.calibrate(net, leakkit.Scada.from_si(table, net))
    assert "elevation" not in set(fitted.flags["kind"])
    assert ("boundary" in set(fitted.flags["kind"])) == (true != (45, 30))
    fitted.save(tmp_path / "calibration.json")
    leakkit.read_calibration(tmp_path / "calibration.json", net).write_inp(tmp_path / "better.inp")
    assert epanet(tmp_path / "better.inp", NOON).head["D"][[NOON, NIGHT]].tolist() == pytest.approx(true, abs=0.2)


def test_a_calibration_leaves_a_setting_that_has_since_been_changed():
    net, table = district.network(controls(45, 30)), district.measured(district.text(controls(41, 33)), 2)
    fitted = leakkit.calibrate(net, leakkit.Scada.from_si(table, net))
    later, _ = leakkit.calibration.result.calibrated(district.network(controls(45, 25)), None, fitted)
    assert later.model.working_settings(net.find("link", ["V"])[0]) == pytest.approx([25, 41], abs=0.2)


def test_the_offset_of_a_logged_setting_is_not_given_as_a_flow():
    net, table = district.network(controls(45, 45)), district.measured(district.text(controls(45, 45)), 2)
    fitted = leakkit.calibrate(net, leakkit.Scada.from_si(table.assign(**{"setting:V": 48.0}), net))
    (flag,) = [one for one in fitted.to_dict()["flags"] if one["element"] == "V"]
    assert (flag["kind"], flag["flow_lps"]) == ("meter", None)
