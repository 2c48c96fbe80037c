"""Throttled valves, on readings from plain EPANET."""

import pytest

import leakkit
from leakkit.network import edited_text
from leakkit.network.loading import from_text
from tests import district
from tests.plain import epanet, gap

# The district's second feed has a valve in its first form, and none in the second.
FEEDS = {
    "valve": "[JUNCTIONS]\nK 0 0\n[PIPES]\nB D K 400 200 120\n[VALVES]\nT K J33 200 TCV {}\n",
    "pipe": "[PIPES]\nT D J33 400 200 120 {}\n",
}


@pytest.mark.parametrize("feed", FEEDS)
def test_a_throttled_valve_is_flagged_and_written_as_a_loss_coefficient(feed, tmp_path):
    net, truth = district.network(FEEDS[feed].format(0)), district.text(FEEDS[feed].format(400))
    table = district.measured(truth, 2, [*district.LOGGERS, "J33"], ["M"]).iloc[::4]
    fitted = leakkit.calibrate(net, leakkit.Scada.from_si(table, net))
    (flag,) = fitted.to_dict()["flags"]
    assert (flag["kind"], flag["element"]) == ("throttled", "T")
    assert flag["loss_coefficient"] == pytest.approx(400, rel=0.25)
    assert fitted.pipes["resistance"].between(0.8, 1.25).all()
    fitted.save(tmp_path / "c.json")
    leakkit.read_calibration(tmp_path / "c.json", net).write_inp(tmp_path / "c.inp")
    heads = [epanet(source, 86400).head for source in (truth, tmp_path / "c.inp", net.deck.source)]
    assert gap(heads[0], heads[1]) < 0.1 * gap(heads[0], heads[2])


@pytest.mark.filterwarnings("ignore:.*lacks values")
@pytest.mark.parametrize("rest", ["100 90", "100 90 110", "100 90 110 Closed ;a", "100 90 110 2 CV", "100 90 110 CV"])
def test_a_minor_loss_is_written_into_any_form_of_line(rest):
    net = district.network(f"[PIPES]\nX J00 J11 {rest}\n")
    edited, at = from_text(edited_text(net, minor_losses={"X": 35}), "edited"), net.link_ids.get_loc("X")
    assert edited.model.links.minor_loss[at] == pytest.approx(35)
    assert edited.links.equals(net.links)
    assert edited.model.links.setting[at] == net.model.links.setting[at]


def test_a_negative_minor_loss_is_refused():
    with pytest.raises(leakkit.OptionError, match="minor loss of IN"):
        edited_text(district.network(), minor_losses={"IN": -1})
