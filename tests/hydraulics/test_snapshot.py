import numpy as np
import pytest

from leakkit import LeakkitWarning, OptionError, solve
from leakkit.network.loading import from_text
from tests.plain import TOWN, epanet, gap

BARE = TOWN[: TOWN.index("[CONTROLS]")] + TOWN[TOWN.index("[TIMES]") :]


@pytest.fixture(scope="module")
def town():
    return from_text(TOWN, "town")


def test_a_snapshot_is_that_moment_of_a_run(town):
    theirs = epanet(TOWN, 48 * 3600)
    for time in theirs.head.index[::3]:
        state = solve(town, time)
        assert gap(state.head, theirs.head.loc[time]) < 1e-3
        assert gap(state.demand, theirs.demand.loc[time]) < 1e-5
        assert state.status.tolist() == (theirs.status.loc[time] > 0).tolist()


@pytest.mark.parametrize(
    ("overrides", "old", "new"),
    [
        ({"levels": {"T": 5.5}}, "T 55 3", "T 55 5.5"),
        ({"levels": {"R": 25}}, "R 20", "R 25"),
        ({"levels": {"S": 70}}, "S 58 tide", "S 70"),
        ({"levels": {"T": 6}}, "T 55 3", "T 55 6"),
        ({"levels": {"T": 0.5}, "statuses": {"P": False}}, "T 55 3", "T 55 0.5"),
        ({"demands": {"C": 0.02, "A": -0.001}}, "[TIMES]", "[DEMANDS]\nC 20\nA -1\n[TIMES]"),
        ({"statuses": {"BD": "Closed"}}, "[TIMES]", "[STATUS]\nBD Closed\n[TIMES]"),
        ({"statuses": {"V": "open"}}, "[TIMES]", "[STATUS]\nV Open\n[TIMES]"),
        ({"settings": {"V": 12, "P": 1.1}}, "[TIMES]", "[STATUS]\nV 12\nP 1.1\n[TIMES]"),
    ],
)
def test_an_override_is_the_file_edited_by_hand(town, overrides, old, new):
    text = BARE.replace(old, new) + ("[STATUS]\nP Closed" if "P" in overrides.get("statuses", ()) else "")
    ours, theirs = solve(town, **overrides), epanet(text)
    assert gap(ours.head, theirs.head.loc[0]) < 1e-4
    assert gap(ours.flow, theirs.flow.loc[0]) < 1e-6


@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_full_tanks_take_no_water_and_empty_ones_give_none(units):
    rng = np.random.default_rng(0)
    for floor, low, high in rng.uniform([-50, 0, 4], [900, 2, 30], (25, 3)).round(2):
        text = f"[JUNCTIONS]\nJ -99\n[RESERVOIRS]\nR 0\n[TANKS]\nT {floor} 3 {low} {high} 10 0\n[PIPES]\n"
        net = from_text(text + f"A R J 900 20 100\nB J T 900 20 100\n[OPTIONS]\nUnits {units}", "tank")
        metre = net.units.length_si
        for level, source in ((high, floor + 50), (low, floor - 20)):
            assert solve(net, levels={"T": level * metre, "R": source * metre}).flow["B"] == 0
        assert solve(net, levels={"T": high * metre - 1e-4, "R": (floor + 50) * metre}).flow["B"] > 0


@pytest.mark.parametrize("condition", ["IF NODE T BELOW 5", "IF NODE C BELOW 90", "AT TIME 0", "AT CLOCKTIME 5 AM"])
def test_controls_leave_an_override_alone_and_work_again_afterwards(condition):
    net = from_text(BARE + f"[CONTROLS]\nLINK BD CLOSED {condition}", "town")
    assert [solve(net, statuses=given).status["BD"] for given in ({}, {"BD": "open"}, {})] == [False, True, False]


def test_opening_a_closed_pump_or_valve_gives_it_the_setting_of_the_file():
    net = from_text(BARE + "[STATUS]\nV Closed\nP Closed", "town")
    assert gap(solve(net, statuses={"V": "active", "P": True}).head, epanet(BARE).head.loc[0]) < 1e-4


def test_cut_off_nodes_have_no_head(town):
    with pytest.warns(LeakkitWarning, match="cut off E, F"):
        state = solve(town, statuses={"V": "closed"})
    assert state.head.index[state.head.isna()].tolist() == ["E", "F"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": -1}, "time must be"),
        ({"levels": {"T": 7}}, "level of T .* at most 6"),
        ({"levels": {"B": 1}}, "B is a junction"),
        ({"levels": [1]}, "mapping"),
        ({"statuses": {"BC": "shut"}}, "status of BC"),
        ({"statuses": {"BC": [1]}}, "status of BC"),
        ({"statuses": {"EF": "closed"}}, "check valve"),
        ({"settings": {"BC": 1}}, "no setting"),
        ({"demands": {"B": float("nan")}}, "demand of B"),
        ({"demands": {"b": 1}}, "Did you mean 'B'"),
        ({"leaks": 5}, "Leak objects"),
    ],
)
def test_bad_overrides_are_named(town, arguments, message):
    with pytest.raises(OptionError, match=message):
        solve(town, **arguments)
