"""Leaks against files split by hand and against closed forms."""

import math

import numpy as np
import pytest

from leakkit import Leak, LeakkitWarning, OptionError, montecarlo, run, sensitivity, solve, solve_batch
from leakkit.network.loading import from_text
from tests.plain import CASES, TOWN, epanet, gap

DAY = 86400
PDA = "Demand Model PDA\nRequired Pressure 45\n"
# The pipe's line, its two halves, and the elevation of its middle.
HALVES = {
    "BC": ("BC B C 450 150 100 2", "BC B M 225 150 100 1\nH M C 225 150 100 1", 22),
    "CT": ("CT C T 300 200 110 0", "CT C M 150 200 110 0\nH M T 150 200 110 0", 39.5),
    "UD": ("UD U D 900 100 110 0", "UD U M 450 100 110 0\nH M D 450 100 110 0", 36),
    "SB": ("SB S B 2500 80 110 0", "SB S M 1250 80 110 0\nH M B 1250 80 110 0", 20),
    "CD": ("CD C D 380 100 90 0", "CD C M 190 100 90 0\nH M D 190 100 90 0", 21),
    "EF": ("EF E F 200 100 110 0 CV", "EF E M 100 100 110 0 CV\nH M F 100 100 110 0", 4),
}


def split(text, pipe, demand=0):
    whole, halves, elevation = HALVES[pipe]
    return text.replace(whole, halves).replace("[TANKS]", f"M {elevation} {demand}\n[TANKS]")


def single_pipe(units="LPS", head=50, more=""):
    diameter = 8 if units == "GPM" else 200
    text = f"[JUNCTIONS]\nJ 0 0\n[RESERVOIRS]\nR {head}\n[PIPES]\nP R J 1000 {diameter} 100\n[OPTIONS]\nUnits {units}\n"
    return from_text(text + more, "pipe")


@pytest.mark.parametrize("pipe", HALVES)
@pytest.mark.parametrize("size", ["flow", "coefficient"])
def test_a_leak_in_a_pipe_is_the_pipe_split_by_hand(pipe, size):
    by_hand = split(TOWN, pipe, 3) if size == "flow" else split(TOWN, pipe) + "Backflow Allowed NO\n[EMITTERS]\nM 0.5"
    theirs = epanet(by_hand, 2 * DAY)
    ours = run(from_text(TOWN, "town"), leaks=Leak(pipe=pipe, **{size: 3e-3 if size == "flow" else 0.5e-3}))
    assert ours.status["P"].nunique() == 2  # the rules on the first tank work
    assert gap(ours.head, theirs.head) < 1e-3
    assert gap(ours.flow, theirs.flow) < 1e-5
    assert gap(ours.demand, theirs.demand) < 1e-5
    assert gap(ours.leaks[pipe], theirs.demand["M"]) < 1e-6


@pytest.mark.parametrize(
    ("position", "parts", "elevation"),
    [
        (0.2, "BC B M 90 150 100 0.4\nH M C 360 150 100 1.6", 20.8),
        (0.9, "BC B M 405 150 100 1.8\nH M C 45 150 100 0.2", 23.6),
    ],
)
def test_a_leak_along_a_pipe_is_the_pipe_split_there_by_hand(position, parts, elevation):
    by_hand = TOWN.replace(HALVES["BC"][0], parts).replace("[TANKS]", f"M {elevation} 0\n[TANKS]")
    theirs = epanet(by_hand + "[EMITTERS]\nM 1", DAY)
    net, leak = from_text(TOWN, "town"), Leak(pipe="BC", coefficient=1e-3, position=position)
    ours = run(net, DAY, leaks=leak)
    assert gap(ours.head, theirs.head) < 1e-3
    assert gap(ours.leaks["BC"], theirs.demand["M"]) < 1e-6
    assert gap(solve(net, leaks=Leak(pipe="BC", coefficient=1e-3)).head, theirs.head.loc[0]) > 0.01
    assert gap(solve(net, leaks=leak).head, theirs.head.loc[0]) < 1e-4


@pytest.mark.parametrize(("position", "junction"), [(0, "B"), (1, "C")])
def test_a_leak_at_the_end_of_a_pipe_is_one_at_that_junction(position, junction):
    net = from_text(TOWN, "town")
    at_end = solve(net, leaks=Leak(pipe="BC", diameter=0.02, position=position))
    assert gap(at_end.head, solve(net, leaks=Leak(junction=junction, diameter=0.02)).head) < 1e-3


def test_a_position_that_cannot_be_honoured_is_refused():
    net, leak = from_text(TOWN, "town"), Leak(pipe="BC", flow=1e-3, position=0.2)
    for refused in (
        lambda: solve_batch(net, leaks=[leak]),
        lambda: sensitivity(net, ["B"], leaks=leak),
        lambda: montecarlo(net, 2, leaks=leak),
    ):
        with pytest.raises(OptionError, match="BC must be at the pipe's middle"):
            refused()
    with pytest.raises(OptionError, match="same position"):
        solve(net, leaks=[leak, Leak(pipe="BC", flow=1e-3)])
    with pytest.raises(OptionError, match="junction has no position"):
        Leak(junction="B", flow=1e-3, position=0.2)
    with pytest.raises(OptionError, match="position must be a number"):
        Leak(pipe="BC", flow=1e-3, position=1.2)


@pytest.mark.parametrize("more", ["", PDA, "Headloss D-W\n", "Headloss C-M\n", "[EMITTERS]\nD 0.3\nC 0.2\n"])
@pytest.mark.parametrize("exponent", [0.5, 1.2])
def test_an_emitter_leak_under_each_option(more, exponent):
    text = TOWN + f"Emitter Exponent {exponent}\n" + more
    if "C-M" in more:
        text = text.replace(" 110 ", " 0.011 ").replace(" 120 0", " 0.012 0").replace(" 90 0", " 0.013 0")
        text = text.replace("150 100 2", "150 0.01 2")
    by_hand = text + "[EMITTERS]\nB 0.1\n"
    ours = solve(from_text(text, "town"), leaks=Leak(junction="B", coefficient=1e-4, exponent=exponent))
    theirs = epanet(by_hand)
    assert gap(ours.head, theirs.head.loc[0]) < 1e-4
    assert ours.demand["B"] + ours.leaks["B"] == pytest.approx(theirs.demand.loc[0, "B"], abs=1e-7)
    assert gap(ours.demand.drop("B"), theirs.demand.loc[0]) < 1e-6


@pytest.mark.parametrize(("units", "more"), [("LPS", ""), ("GPM", "Specific Gravity 1.2\n"), ("CMD", "Pressure KPA\n")])
@pytest.mark.parametrize("exponent", [0.3, 0.5, 1.0, 1.5, 2.5])
def test_an_emitter_obeys_its_law_and_hazen_williams(units, more, exponent):
    net = single_pipe(units, more=more)
    coefficient = 0.03 / 15**exponent
    state = solve(net, leaks=Leak(junction="J", coefficient=coefficient, exponent=exponent))
    flow, pipe = state.flow["P"], net.links.loc["P"]
    assert flow == pytest.approx(coefficient * state.pressure["J"] ** exponent, rel=1e-5)
    assert state.leaks["J"] == pytest.approx(flow, rel=1e-5)
    loss = 10.667 * pipe.length * flow**1.852 / (100**1.852 * pipe.diameter**4.871)
    assert state.head["R"] - state.head["J"] == pytest.approx(loss, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1, 100])
@pytest.mark.parametrize("more", ["", PDA, "[EMITTERS]\nD 0.3\n"])
def test_leaks_with_different_exponents_each_obey_their_own(scale, more):
    laws = {"B": (4e-4 * scale, 0.5), "C": (3e-5 * scale, 1.3), "D": (1e-4 * scale, 0.9)}
    leaks = [Leak(junction=name, coefficient=c, exponent=n) for name, (c, n) in laws.items()]
    state = solve(from_text(TOWN + more, "town"), leaks=leaks)
    for name, (c, n) in laws.items():
        assert state.leaks[name] == pytest.approx(c * max(state.pressure[name], 0) ** n, rel=1e-4, abs=1e-8)
    assert state.demand.sum() + state.leaks.sum() == pytest.approx(0, abs=1e-6)


def test_a_fixed_leak_is_not_cut_back_like_a_demand():
    net = from_text(TOWN + PDA, "town")
    for leak in (Leak(junction="C", flow=0.02), Leak(pipe="BC", flow=0.02)):
        state = solve(net, leaks=leak)
        assert state.demand.sum() == pytest.approx(-0.02, abs=1e-6)
        assert state.demand["C"] == pytest.approx(8e-3 * 1.3 * math.sqrt(state.pressure["C"] / 45), rel=1e-3)


def test_a_leak_in_us_units_with_darcy_weisbach():
    text = "[JUNCTIONS]\nJ 30 200\n{}[RESERVOIRS]\nR 200\n[PIPES]\n{}\n[OPTIONS]\nUnits GPM\nHeadloss D-W\n"
    net = from_text(text.format("", "P R J 3000 6 0.8 4"), "us")
    theirs = epanet(text.format("M 30 100\n", "P R M 1500 6 0.8 2\nH M J 1500 6 0.8 2"))
    assert gap(solve(net, leaks=Leak(pipe="P", flow=100 * 6.30901964e-5)).head, theirs.head.loc[0]) < 1e-6


def test_background_leakage_is_shared_by_the_halves():
    text = (CASES / "leakage_section.inp").read_text()
    by_hand = text.replace("P4 J2 J4 380", "H M J4 190 100 110\nP4 J2 M 190").replace(
        "P4 20 0.1", "P4 20 0.1\nH 20 0.1"
    )
    theirs = epanet(by_hand.replace("[RESERVOIRS]", "M 25.5 2\n[RESERVOIRS]"))
    ours = solve(from_text(text, "leaky"), leaks=Leak(pipe="P4", flow=2e-3))
    assert gap(ours.head, theirs.head.loc[0]) < 1e-4
    assert gap(ours.demand, theirs.demand.loc[0]) < 1e-7


@pytest.mark.parametrize("more", ["", "[EMITTERS]\nJ 1e-9\n"])
def test_a_leak_draws_no_water_in(more):
    state = solve(single_pipe(head=-5, more=more), leaks=Leak(junction="J", diameter=0.02))
    assert state.leaks["J"] == 0
    assert state.flow["P"] == pytest.approx(0, abs=1e-7)


def test_a_hole_grows_in_diameter_and_is_repaired():
    leak = Leak(junction="J", diameter=0.02, start=3600, peak=3 * 3600, end=5 * 3600)
    ours = run(single_pipe(), 6 * 3600, leaks=leak)
    area = math.pi / 4 * (0.02 * np.array([0, 0, 0.5, 1, 1, 0, 0])) ** 2
    np.testing.assert_allclose(ours.leaks["J"], 0.75 * area * np.sqrt(2 * 9.81 * ours.pressure["J"]), rtol=1e-6)
    np.testing.assert_allclose(ours.flow["P"], ours.leaks["J"], atol=1e-7)
    np.testing.assert_allclose(ours.demand["J"], 0, atol=1e-9)  # also after the repair


def test_a_leak_between_report_times_drains_a_tank_by_its_volume():
    net = from_text("[JUNCTIONS]\nJ 0\n[TANKS]\nT 20 5 0 9 10 0\n[PIPES]\nP T J 50 200 100\n[OPTIONS]\nUnits LPS", "t")
    ours = run(net, 7200, leaks=Leak(pipe="P", flow=0.01, start=1000, end=4500))
    assert ours.pressure["T"].iloc[-1] == pytest.approx(5 - 35 / (math.pi * 25), abs=1e-4)


def test_an_empty_tank_at_the_far_end_of_a_leaky_pipe_cuts_off_what_it_fed():
    net = from_text(
        "[JUNCTIONS]\nJ 0 1\n[TANKS]\nT 20 0 0 9 10 0\n[PIPES]\nP J T 50 200 100\n[OPTIONS]\nUnits LPS", "t"
    )
    with pytest.warns(LeakkitWarning, match="cut off J"):
        assert np.isnan(solve(net, leaks=Leak(pipe="P", diameter=0.01)).head["J"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"flow": 1}, "one of pipe and junction"),
        ({"pipe": "BC"}, "one of flow"),
        ({"pipe": "BC", "flow": -1}, "flow must be"),
        ({"pipe": "BC", "flow": 1, "start": 5, "end": 4}, "end must be"),
        ({"pipe": "BC", "diameter": 0.01, "exponent": 1}, "exponent is 0.5"),
        ({"pipe": "P", "flow": 1}, "It is a pump"),
        ({"junction": "T", "flow": 1}, "It is a tank"),
    ],
)
def test_impossible_leaks_are_refused(arguments, message):
    with pytest.raises(OptionError, match=message):
        solve(from_text(TOWN, "town"), leaks=Leak(**arguments))
