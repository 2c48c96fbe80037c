import numpy as np
import pandas as pd
import pytest

from leakkit import LeakkitWarning, OptionError, load, solve
from leakkit.network import edited_text, write_inp
from leakkit.network.loading import from_text
from tests.plain import CASES, PACKAGED, TOWN, epanet, gap

VALID = sorted({path.name for path in CASES.glob("*.inp")} - {"disconnected_node.inp", "duplicate_ids.inp"})
VALID = [name for name in VALID if name not in ("no_source.inp", "pipe_to_unknown_node.inp")]
MORE = "Demand Multiplier 2\n[DEMANDS]\nC 1 day ;homes\nC 3 tide ;mill\n[STATUS]\nBD Closed\nV Open\n[END]\nnotes\n"


def test_no_change_gives_the_same_text(net3):
    assert edited_text(net3) == net3.deck.source
    assert edited_text(net3, roughness=net3.links.roughness[net3.pipe_ids]) == net3.deck.source


def test_only_the_changed_values_differ():
    text = TOWN.replace("BC B C 450 150 100 2", " BC\tB\tC  450\t150\t100\t2 ; relined 1998")
    ours = edited_text(from_text(text, "town"), roughness={"BC": 87.5}, diameters=pd.Series({"BC": 0.14, "V": 0.08}))
    assert ours == text.replace("150\t100\t2", "140\t87.5\t2").replace("V D E 100", "V D E 80")


@pytest.mark.parametrize(
    ("changes", "old", "new"),
    [
        ({"demands": {"B": 0.004}}, "B 20 6 day", "B 20 2 day"),
        ({"demands": {"A": 0.004}}, "A 10 0", "A 10 2"),
        ({"demands": {"C": 0.004}}, "C 1 day ;homes\nC 3", "C 0.5 day\nC 1.5"),
        ({"demands": {"C": []}}, "C 1 day ;homes\nC 3", "C 0"),
        (
            {"demands": {"B": [(0.002, "new"), (0.004, None)]}, "patterns": {"new": [1, 2]}},
            "[STATUS]",
            "B 1 new\nB 2\n[PATTERNS]\nnew 1 2\n[STATUS]",
        ),
        ({"patterns": {"day": np.arange(1, 9) / 8}}, "0.4 0.6 1.3 1.6 1.1 0.9 1.4", ".125 .25 .375 .5 .625 .75 .875 1"),
        ({"statuses": {"BD": True, "BC": "closed"}}, "BD Closed", "BC Closed"),
        ({"statuses": {"V": "active", "P": 1.1}}, "V Open", "P 1.1"),
    ],
)
def test_a_change_is_the_file_edited_by_hand(changes, old, new):
    text = (TOWN + MORE).replace("LINK V", ";").replace("Multiplier 2", "Multiplier 2\nBackflow Allowed NO")
    ours = edited_text(from_text(text, "town"), **changes)
    assert ours.endswith("[END]\nnotes\n")
    assert gap(epanet(ours, 7200).head, epanet(text.replace(old, new), 7200).head) < 1e-6


@pytest.mark.parametrize("source", [*(CASES / name for name in VALID), PACKAGED["wntr/library/networks/Net3.inp"]])
def test_plain_epanet_and_leakkit_read_the_new_values(source, tmp_path):
    net = load(source)
    links, junctions = net.links.loc[net.pipe_ids], net.junction_ids[:4]
    changes = {"roughness": links.roughness * 0.9, "diameters": links.diameter * 1.1}
    write_inp(net, tmp_path / "new.inp", demands=dict.fromkeys(junctions, 3e-3), **changes)
    new = load(tmp_path / "new.inp")
    assert new.node_ids.equals(net.node_ids)
    np.testing.assert_allclose(new.links.loc[net.pipe_ids, ["roughness", "diameter"]], pd.DataFrame(changes), 1e-10)
    np.testing.assert_allclose(new.model.base_demands.sum(axis=1)[:4], 3e-3)
    assert gap(solve(new).head, epanet(tmp_path / "new.inp").head.loc[0]) < 1e-3


def test_lines_that_plain_epanet_would_misread_are_mended():
    text = TOWN.replace("tide 1 1.02 0.97", "tide " + "1 " * 45 + "1.1").replace("Start 4:00", "Start 90")
    text = text.replace("BC B C 450 150 100 2", '"a long name with spaces" B "C" 450 150 100 2;old main')
    net = from_text(text + "Hydraulics Use old.hyd", "town")
    theirs = epanet(edited_text(net))
    assert theirs.head.loc[0, "S"] == pytest.approx(58 * 1.1)
    assert gap(solve(net).head, theirs.head.loc[0]) < 1e-4


def test_ids_too_long_for_plain_epanet(tmp_path):
    net = from_text(TOWN.replace("EF E F", "é" * 20 + " E F"), "town")
    with pytest.warns(LeakkitWarning, match="plain EPANET refuses"):
        write_inp(net, tmp_path / "new.inp")
    write_inp(net, tmp_path / "new.inp", encoding="cp1252")
    assert epanet(tmp_path / "new.inp").flow.shape == (1, 10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"roughness": {"V": 1}}, "no pipe 'V'"),
        ({"roughness": {"BC": 0}}, "roughness of BC"),
        ({"diameters": {"P": 1}}, "pump"),
        ({"demands": {"B": [(1, "night")]}}, "no pattern 'night'"),
        ({"patterns": {"day": []}}, "at least one"),
        ({"patterns": {"a b": [1]}}, "without spaces"),
        ({"statuses": {"EF": "closed"}}, "check valve"),
        ({"statuses": {"BC": 3}}, "status of BC"),
    ],
)
def test_bad_changes_write_nothing(changes, message, tmp_path):
    with pytest.raises(OptionError, match=message):
        write_inp(from_text(TOWN, "town"), tmp_path / "new.inp", **changes)
    assert not list(tmp_path.iterdir())
