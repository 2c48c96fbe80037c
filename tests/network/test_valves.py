import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.localisation.field.segments import segment_table
from leakkit.localisation.field.tables import read_valves
from leakkit.network import graph
from leakkit.network.loading import from_text
from leakkit.network.valves import Supply, Valves
from tests import field


def valves_of(net, table):
    return read_valves(net, field.readings(), table, [])


def groups(labels):
    return {frozenset(group.index) for _, group in labels.groupby(labels)}


@pytest.mark.parametrize(("placement", "count"), [("strategic", 0), ("strategic", 2), ("random", 25), ("random", 120)])
def test_segments_equal_those_of_wntr(net3, placement, count):
    import wntr

    with warnings.catch_warnings(action="ignore"):
        model = net3.to_wntr()
        layer = wntr.network.generate_valve_layer(model, placement, count, seed=count)
        nodes, links, _ = wntr.metrics.valve_segments(model.to_graph(), layer)
    valves, size = valves_of(net3, layer), len(net3.node_ids)
    names = [*("node " + net3.node_ids), *("link " + net3.link_ids)]
    ours = pd.Series(np.r_[valves.segments[:size], valves.segments[size::2]], names)
    assert groups(ours) == groups(pd.concat([nodes.add_prefix("node "), links.add_prefix("link ")]))
    table = segment_table(net3, valves, np.zeros(len(net3.link_ids)))
    assert set(map(frozenset, table["pipes"])) == groups(links[net3.pipe_ids])


@pytest.mark.parametrize("name", ["Net3", "L-Town"])
def test_what_is_cut_off_is_what_no_path_reaches_past_pumps_and_prvs(name):
    net, random = leakkit.load(name), np.random.default_rng(0)
    links, closed = net.links, graph.always_closed(net.model)
    valves = Valves.in_every_pipe(net.model)
    supply = Supply(valves, closed)
    sets = [random.choice(valves.link, random.integers(len(links) // 6), replace=False) for _ in range(20)]
    cut_off = supply.cut_off(valves.of_links(sets))
    for shut, ours in zip(sets, cut_off[:, supply.of_node], strict=True):
        ways = nx.DiGraph([("source", node) for node in net.node_ids[net.n_junctions :]])
        for one in links[~closed & ~np.isin(np.arange(len(links)), shut)].itertuples():
            ways.add_edges_from([(one.start, one.end), (one.end, one.start)][: 2 if one.kind == "pipe" else 1])
        assert set(net.node_ids[~ours]) == nx.descendants(ways, "source")
    assert cut_off.any(axis=1).sum() > 10
    np.testing.assert_array_equal(supply.cut_off(supply.needed(cut_off)), cut_off)


BRANCHED = """
[JUNCTIONS]
a 0 1
b 0 0
c 0 1
d 0 0
e 0 1
[RESERVOIRS]
r 50
[PIPES]
ra r a 100 200 120
bc b c 200 150 120
de d e 400 100 120
[VALVES]
first a b 150 TCV 0
second c d 100 TCV 0
[OPTIONS]
Units LPS
"""


def test_a_segment_needs_only_the_valves_that_feed_it_and_takes_its_branches_with_it():
    net = from_text(BRANCHED, "branched")
    table = segment_table(net, Valves.of_model(net.model), np.array([0.1, 0.6, 0.3, 0, 0]))
    assert list(table["pipes"]) == [("bc",), ("de",), ("ra",)]
    assert list(table["shut"]) == [("first",), ("second",), ()]
    np.testing.assert_allclose(
        table[["probability", "length", "cut_off_length"]].T, [[0.6, 0.3, 0.1], [200, 400, 100], [600, 400, 0]]
    )


def test_a_table_takes_the_place_of_the_models_valves_and_says_so():
    net, notes = from_text(BRANCHED, "branched"), []
    valves = read_valves(net, field.readings(), pd.DataFrame({"Pipe": ["DE", "bc"], "Junction": ["d", ""]}), notes)
    table = segment_table(net, valves, np.array([0.0, 0.2, 0.8, 0, 0]))
    assert table.loc[1, ["pipes", "shut", "at"]].tolist() == [("de",), ("de",), ("d",)]
    assert "no node for bc" in notes[0]
    assert "first, second" in notes[1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("link,node\nbc,b\nbc,e\n", r"line 3: bc joins b and c, not e"),
        ("link,node\nbx,b\n", r"line 2: branched has no link 'bx'"),
        ("link,node\nbc,x\n", r"line 2: branched has no node 'x'"),
        ("link,node\n", "lists no valve"),
        ("valve,place\nbc,b\n", "no column is named link"),
    ],
)
def test_a_bad_valve_table_is_refused_with_its_place(tmp_path, rows, message):
    (tmp_path / "valves.csv").write_text(rows)
    with pytest.raises(leakkit.ScadaError, match=rf"valves\.csv.*{message}"):
        valves_of(from_text(BRANCHED, "branched"), tmp_path / "valves.csv")
