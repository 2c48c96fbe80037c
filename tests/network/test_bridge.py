import contextlib
import json
import pickle

import numpy as np
import pytest
import wntr
from wntr.network import controls

from leakkit import Leak, LeakkitWarning, NetworkError, load, run, solve
from leakkit.network.loading import from_text
from tests.plain import CASES, PACKAGED, TOWN, epanet, gap

EXPECTED = {
    name: case["heads_m"]
    for name, case in json.loads((CASES / "expected.json").read_text()).items()
    if "heads_m" in case
}
WARNS = {"quoted_id.inp": "Mill_Lane", "nbsp_in_id.inp": "Node_", "pcv_valve.inp": "PCV"}
WARNS |= {"leakage_section.inp": "LEAKAGE.*P4", "emitter_no_backflow.inp": "drawing water in"}
CHANGES = {
    "as it is": ("", ""),
    "speeds": (
        "[RULES]",
        "LINK P 1.15 AT TIME 1:01:01\n[RULES]\nRULE s\nIF LINK BC FLOW > 25\nTHEN PUMP P SETTING IS 1.05",
    ),
    "speed pattern": ("HEAD lift", "HEAD lift PATTERN tide"),
    "pattern 1": ("Units LPS", "Units LPS\nPattern none\nDemand Multiplier 0.8\n[PATTERNS]\n1 0.1"),
    "volume curve": ("T 55 3 0.5 6 9 0", "T 55 3 0.5 6 9 0 cone\n[CURVES]\ncone 0 0\ncone 3 100\ncone 7 500\n[TANKS]"),
    "valves": ("[CURVES]", "G B C 80 GPV g\nK B D 50 TCV 9\nQ A C 80 FCV 3\n[CURVES]\ng 0 0\ng 9 4"),
    "else": (
        "PRIORITY 2",
        "RULE e\nIF PUMP P STATUS IS OPEN\nTHEN PIPE BD STATUS IS OPEN\nELSE PIPE BD STATUS IS CLOSED",
    ),
    "kPa": (
        "PRESSURE < 80\n",
        "PRESSURE < 800\n[OPTIONS]\nPressure kPa\nDemand Model PDA\nRequired Pressure 400\n[RULES]\n",
    ),
}


def written(wn, tmp_path):
    wntr.network.write_inpfile(wn, str(tmp_path / "wntr.inp"))
    return tmp_path / "wntr.inp"


@pytest.fixture
def wn():
    return wntr.network.WaterNetworkModel(str(PACKAGED["wntr/library/networks/Net1.inp"]))


@pytest.mark.parametrize("name", EXPECTED)
def test_awkward_files_reach_wntr_and_come_back(name, tmp_path):
    net = load(CASES / name)
    if name in WARNS:
        with pytest.warns(LeakkitWarning, match=WARNS[name]):
            wn = net.to_wntr()
    else:
        wn = net.to_wntr()
    if name not in ("leakage_section.inp", "emitter_no_backflow.inp"):
        for head in (epanet(written(wn, tmp_path)).head.loc[0], solve(load(wn)).head):
            np.testing.assert_allclose(head.iloc[: net.n_junctions], list(EXPECTED[name].values()), atol=2e-3)


@pytest.mark.parametrize("change", CHANGES)
def test_controls_and_rules_are_carried(change, tmp_path):
    text = TOWN.replace(*CHANGES[change])
    wn, theirs = from_text(text, "town").to_wntr(), epanet(text, 48 * 3600)
    assert gap(run(load(wn)).head, theirs.head) < 1e-3
    assert gap(epanet(written(wn, tmp_path), 48 * 3600).head, theirs.head) < 0.02  # WNTR's writer rounds times


@pytest.mark.parametrize(("units", "rating", "watts"), [("LPS", 15, 15e3), ("GPM", 15, 15 * 745.7)])
def test_a_constant_power_pump_delivers_the_power_in_the_wntr_model(units, rating, watts, tmp_path):
    text = f"[JUNCTIONS]\nJ 0 200\n[RESERVOIRS]\nR 0\n[PUMPS]\nP R J POWER {rating}\n[OPTIONS]\nUnits {units}"
    (tmp_path / "n.inp").write_text(text)
    state = solve(load(wntr.network.WaterNetworkModel(str(tmp_path / "n.inp"))))
    assert 9802 * state.flow["P"] * state.head["J"] == pytest.approx(watts, rel=1e-3)
    with pytest.warns(LeakkitWarning, match="1.34 times") if units == "LPS" else contextlib.nullcontext():
        net = load(tmp_path / "n.inp")
    state = solve(net)
    assert 9802 * state.flow["P"] * state.head["J"] == pytest.approx(net.to_wntr().get_link("P").power, rel=1e-3)


def test_wntrs_own_simulator_runs_the_model(net3):
    wn = net3.to_wntr()
    wn.options.time.duration = 6 * 3600
    theirs = wntr.sim.WNTRSimulator(wn).run_sim().node["head"]
    assert gap(run(net3, 6 * 3600).head, theirs) < 0.02


@pytest.mark.parametrize("name", ["Net1", "Net2", "Net3"])
def test_a_model_read_by_wntr_is_its_file_and_is_left_alone(name):
    path = PACKAGED[f"wntr/library/networks/{name}.inp"]
    wn = wntr.network.WaterNetworkModel(str(path))
    before = pickle.dumps(wn)
    net = load(wn)
    assert pickle.dumps(wn) == before
    assert net.units.flow == "gpm"
    assert gap(run(net, 86400).head, epanet(path, 86400).head) < 1e-3


def test_small_values_and_odd_times_keep_their_digits(wn):
    wn.get_pattern("1").multipliers = [1.23456789e-7, 1]
    wn.add_pattern("once", wntr.network.Pattern("once", [1, 2], wrap=False))
    close = controls.ControlAction(wn.get_link("12"), "status", 0)
    times = [61, 3661, 4100, 31_000_001]
    for time in times:
        wn.add_control(f"at{time}", controls.Control(controls.SimTimeCondition(wn, "=", time), close))
    model = load(wn).model
    assert model.patterns[0][0] == 1.23456789e-7
    assert model.patterns[1].tolist() == [1, 2] + [0] * 11
    assert [control.trigger for control in model.controls[2:]] == times


def test_bracketed_conditions_keep_their_meaning(wn):
    def hours(relation, hour):
        return controls.SimTimeCondition(wn, relation, hour * 3600)

    either = controls.OrCondition(hours(">", 6.5), controls.AndCondition(hours(">", 1.5), hours("<", 3.5)))
    close, open_ = (controls.ControlAction(wn.get_link("12"), "status", status) for status in (0, 1))
    wn.add_control("a rule", controls.Rule(either, [close], [open_]))
    assert np.flatnonzero(~run(load(wn), 8 * 3600).status["12"]).tolist() == [2, 3, 7, 8]


def test_a_lasting_leak_is_an_emitter(wn):
    sound = load(wn)
    wn.get_node("22").add_leak(wn, area=np.pi / 4 * 0.04**2, start_time=0)
    wn.options.time.duration = 0
    ours = solve(load(wn))
    assert gap(ours.head, solve(sound, leaks=Leak(junction="22", diameter=0.04)).head) < 1e-3
    assert gap(ours.head, wntr.sim.WNTRSimulator(wn).run_sim().node["head"].loc[0]) < 0.01


def test_other_leaks_are_named_with_what_to_pass(wn):
    wn.get_node("22").add_leak(wn, area=0.01, start_time=3600, end_time=7200)
    wn.get_node("2").add_leak(wn, area=0.01, start_time=0)
    with pytest.warns(LeakkitWarning) as caught:
        load(wn)
    assert "Leak(junction='22', coefficient=0.0332209, start=3600, end=7200)" in str(caught[0].message)
    assert "leak at 2 is left out" in str(caught[1].message)


def test_a_control_that_epanet_cannot_do_is_named(wn):
    relative = controls.RelativeCondition(wn.get_node("10"), "head", ">", wn.get_node("11"), "head")
    wn.add_control("odd", controls.Rule(relative, [controls.ControlAction(wn.get_link("12"), "status", 0)]))
    with pytest.raises(NetworkError, match="control 'odd'"):
        load(wn)


@pytest.mark.parametrize("premise", ["SYSTEM DEMAND > 5", "TANK T FILLTIME > 2"])
def test_a_rule_that_wntr_cannot_hold_is_named(premise):
    with pytest.warns(LeakkitWarning, match="rule off"):
        from_text(TOWN.replace("TANK T LEVEL ABOVE 5", premise), "town").to_wntr()
