"""Timed changes against plain EPANET's controls, and the random ones of `Cases`."""

import numpy as np
import pandas as pd
import pytest

from leakkit import Change, OptionError, simulate
from leakkit.simulation.cases import Cases
from leakkit.simulation.mismatch import Mismatch
from tests.plain import TOWN, epanet
from tests.towns import EXACT, LOOP, PUMPED, town

DAY, HOUR = 86400, 3600
VALVED = PUMPED.replace(" 8 0", " 30 0").replace("[RESERVOIRS]", "e 0 0\nf 0 3\n[RESERVOIRS]")
VALVED += "[PIPES]\nef e f 100 100 120\n[VALVES]\nprv d e 100 PRV 25 0\ntcv b d 100 TCV 50 0\n"


def readings(net, **options):
    return simulate(net, **{"step": HOUR, **EXACT, **options}).scada.readings


@pytest.mark.parametrize(
    ("changes", "by_hand"),
    [
        ([Change("shut", "bc", 2.5 * HOUR)], "LINK bc CLOSED AT TIME 2.5"),
        ([Change("opened", "bc", 3 * HOUR)], "LINK bc OPEN AT TIME 3\n[STATUS]\nbc CLOSED"),
        (
            [Change("opened", "tcv", 5 * HOUR), Change("setting", "tcv", 3 * HOUR, 400), Change("shut", "tcv", HOUR)],
            "LINK tcv CLOSED AT TIME 1\nLINK tcv 450 AT TIME 5",
        ),
        ([Change("setting", "prv", 2 * HOUR, -3)], "LINK prv 22 AT TIME 2"),
        ([Change("setting", "pump", 1.25 * HOUR, -0.1)], "LINK pump 0.9 AT TIME 1.25"),
    ],
)
def test_a_change_is_a_timed_control_of_plain_epanet(changes, by_hand):
    nodes = list("abcdeft")
    ours = readings(town(VALVED), sensors=[f"head:{name}" for name in nodes], changes=changes, duration=8 * HOUR)
    theirs = epanet(f"{VALVED}[CONTROLS]\n{by_hand}\n", 7 * HOUR).head[nodes]
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    assert (theirs - epanet(VALVED, 7 * HOUR).head[nodes]).abs().max().max() > 0.05


def test_controls_leave_a_shut_pipe_alone_but_still_move_a_changed_prv():
    options = {"sensors": ["E", "setting:V", "status:SB"], "duration": 2 * DAY}
    changes = [Change("shut", "SB", 0), Change("setting", "V", 0, 2)]
    assert readings(town(TOWN), **options)["status:SB"].any()
    table = readings(town(TOWN), changes=changes, **options)
    assert not table["status:SB"].any()
    assert set(table["pressure:E"].round(3)) == set(table["setting:V"].round(3)) == {20, 27}


def test_a_jump_moves_one_sensor_and_a_customer_draws_in_working_hours():
    net, options = town(LOOP), {"sensors": ["b", "c", "in"], "duration": 7 * DAY}
    usual = readings(net, **options)
    moved = readings(net, changes=Change("jump", "b", 1.5 * HOUR, -0.3), **options) - usual
    np.testing.assert_allclose(moved, np.outer(np.arange(168) >= 2, [-0.3, 0, 0]), atol=1e-6)
    drawn = (readings(net, changes=Change("customer", "c", DAY + 12 * HOUR, 0.004), **options) - usual)["flow:in"]
    expected = np.zeros((7, 24))
    expected[1, 12:17] = expected[2:5, 8:17] = 0.004
    np.testing.assert_allclose(drawn, expected.ravel(), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("closed", "BC", 0), "kind must be one of"),
        (("shut", "BC", -1), "start must be"),
        (("shut", "BC", 0, 1), "has no size"),
        (("jump", "B", 0), "size of a jump"),
        (("customer", "B", 0, -1), "size of a customer"),
        (("shut", "BC", 3 * DAY), "after the simulation"),
        (("shut", "XY", 0), "no link 'XY'"),
        (("shut", "EF", 0), "check valve"),
        (("opened", "P", 0), "is a pump"),
        (("setting", "BC", 0, 1), "has no setting"),
        (("setting", "P", 0, 0.1), "controls operate it"),
        (("setting", "V", 0, -30), "would fall to -5"),
        (("jump", "C", 0, 1), "not among the simulated"),
        (("customer", "T", 0, 1), "tank"),
    ],
)
def test_bad_changes_are_named(change, message):
    with pytest.raises(OptionError, match=message):
        simulate(town(TOWN), sensors=["B"], changes=Change(*change))


@pytest.mark.parametrize("kind", ["shut", "opened", "setting", "jump", "customer"])
def test_a_case_has_one_change_of_its_kind_at_since(ltown, kind):
    mismatch = Mismatch(**EXACT, prv_offset_m=0.3)
    case = Cases(ltown, [], reference=HOUR, duration=HOUR, change=kind, mismatch=mismatch)[1]
    change, (truth,) = case.change, case.simulation.changes.itertuples()
    assert (truth.kind, truth.element, truth.start, case.pipes) == (kind, change.element, case.since, ())
    if kind in ("shut", "opened"):
        options = {"reference": HOUR, "duration": HOUR, "change": kind, "mismatch": mismatch}
        flow = Cases(ltown, [], sensors=[f"flow:{change.element}"], **options)[1].scada.readings.iloc[:, 0]
        assert (flow.abs() > 1e-5).tolist() == [kind == "shut", kind == "opened"]
        assert case.simulation.closed == (change.element,) * (kind == "opened")
    else:
        low, high = {"setting": (0.5, 3), "jump": (0.1, 1), "customer": (0.003, 0.008)}[kind]
        assert low <= abs(change.size) <= high
    if kind == "customer":
        assert case.since.day_of_week < 5
        assert 8 <= case.since.hour < 17


def test_a_change_that_the_network_cannot_have_is_refused(net3):
    with pytest.raises(OptionError, match="has no PRV"):
        Cases(net3, [], change="setting")[0]


def test_leaks_are_drawn_by_length_and_anywhere_without_reference_rows():
    net = town(LOOP.replace("cd c d 600", "cd c d 6000"))
    cases = Cases(net, [0.001], reference=0, duration=HOUR, by_length=True, anywhere=True)
    drawn = pd.DataFrame([(*cases[number].pipes, *cases[number].positions) for number in range(60)])
    assert (drawn[0] == "cd").mean() == pytest.approx(0.8, abs=0.12)
    assert drawn[1].quantile([0, 0.5, 1]).tolist() == pytest.approx([0, 0.5, 1], abs=0.15)
    assert cases[0].since == cases[0].scada.readings.index[0]
