import numpy as np
import pytest

from leakkit import LeakkitWarning, OptionError, run
from leakkit.epanet.model import CLOSED
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.stepping import steps
from leakkit.network.loading import from_text
from tests.plain import TOWN, epanet, gap

CHANGES = {
    "as it is": ("", ""),
    "pattern start between periods": ("Start 4:00", "Start 1:10"),
    "afternoon": ("Clocktime 5 AM", "Clocktime 3:45 PM"),
    "speed pattern": ("HEAD lift", "HEAD lift PATTERN tide"),
    "default pattern": ("Units LPS", "Units LPS\nPattern tide\nDemand Multiplier 0.8"),
    "categories": ("[TIMES]", "[DEMANDS]\nB 2 tide ;shops\nB 3 day\nB 1\n[TIMES]"),
    "pressure driven": ("Units LPS", "Units LPS\nDemand Model PDA\nRequired Pressure 40"),
    "tanks fill": ("LEVEL ABOVE 5", "LEVEL ABOVE 50"),
    "volume curve": ("T 55 3 0.5 6 9 0", "T 55 3 0.5 6 9 0 cone\n[CURVES]\ncone 0 0\ncone 3 100\ncone 7 500\n[TANKS]"),
    "pressure control": ("[RULES]", "LINK UD CLOSED IF NODE B ABOVE 42\n[RULES]"),
    "disabled": ("AT TIME 7:20", "AT TIME 7:20 DISABLED"),
    "tank without area": ("U 54 4 1 30 6 0", "U 54 4 1 7 0 0"),
}


@pytest.mark.filterwarnings("ignore:.*when it is full")
@pytest.mark.parametrize("change", CHANGES)
def test_a_run_is_plain_epanets(change):
    text = TOWN.replace(*CHANGES[change])
    ours, theirs = run(from_text(text, "town")), epanet(text, 48 * 3600)
    assert ours.head.index.tolist() == theirs.head.index.tolist()
    assert gap(ours.head, theirs.head) < 1e-3
    assert gap(ours.flow, theirs.flow) < 1e-5
    assert gap(ours.demand, theirs.demand) < 1e-5


def test_water_that_epanet_loses_in_a_full_tank_is_reported():
    with pytest.warns(LeakkitWarning, match="tank U when it is full"):
        ours = run(from_text(TOWN.replace("U 54 4 1 30", "U 54 4 1 7"), "town"))
    assert ours.demand["U"][ours.pressure["U"] > 7 - 1e-9].max() > 1e-3


def test_chosen_elements_step_and_levels():
    ours = run(from_text(TOWN, "town"), 7200, step=900, levels={"T": 4.5}, nodes=["T", "B"], links="BC")
    theirs = epanet(TOWN.replace("T 55 3", "T 55 4.5") + "[TIMES]\nReport Timestep 0:15\nRule Timestep 0:06", 7200)
    assert ours.head.shape == (9, 2)
    assert ours.flow.columns.tolist() == ["BC"]
    assert gap(ours.head, theirs.head) < 1e-4


def test_rules_with_a_step_of_a_few_seconds():
    assert len(run(from_text(TOWN + "[TIMES]\nHydraulic Timestep 5 SEC", "town"), 60, step=5).head) == 13


def test_rules_leave_a_held_link_alone():
    net = from_text(TOWN, "town")
    (pump,) = net.find("link", "P")
    assert not any(one.is_open[pump] for one in steps(net, np.arange(8) * 3600, Scenario(held={pump: CLOSED})))


@pytest.mark.parametrize("arguments", [{"step": 0}, {"step": 1.5}, {"duration": -1}, {"duration": 1e9, "step": 1}])
def test_bad_times_are_refused(arguments):
    with pytest.raises(OptionError, match=r"step|duration"):
        run(from_text(TOWN, "town"), **arguments)
