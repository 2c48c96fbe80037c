import networkx as nx
import numpy as np
import pytest

from leakkit import OptionError
from leakkit.network.loading import from_text
from leakkit.network.sensors import find_sensor
from tests.plain import TOWN


@pytest.mark.parametrize("through_valves", [False, True])
def test_distances_are_shortest_paths_between_midpoints(through_valves):
    net = from_text(TOWN + "[PIPES]\nCB C B 90 100 100\nBC2 B C 700 100 100", "town")
    graph = nx.Graph()
    for name, link in net.links.iterrows():
        if through_valves or name in net.pipe_ids:
            graph.add_weighted_edges_from((("middle", name), end, link.length / 2) for end in (link.start, link.end))
    ours = net.distances(net.pipe_ids, through_valves=through_valves)
    for pipe in net.pipe_ids:
        lengths = nx.single_source_dijkstra_path_length(graph, ("middle", pipe))
        np.testing.assert_allclose(ours.loc[pipe], [lengths.get(("middle", one), np.inf) for one in net.pipe_ids])


def test_zones_end_at_meters_and_at_pipes_that_never_open():
    net = from_text(TOWN + "[STATUS]\nUD Closed\nSB Closed", "town")  # a control opens SB
    groups = net.zones(["P", "V"]).groupby(lambda node: net.zones(["P", "V"])[node]).groups.values()
    assert sorted("".join(sorted(group)) for group in groups) == ["ABCDST", "EF", "R", "U"]
    assert net.zones("EF").nunique() == 3


def test_a_network_does_not_change(net3):
    table = net3.links
    table.loc[:, "length"] = 0.0
    assert net3.links.length.sum() > 0
    with pytest.raises(ValueError, match="read-only"):
        net3.model.links.length[0] = 0


def test_sensor_names(net3):
    assert [find_sensor(net3, name).label for name in ("1", "FLOW:10", "lake")] == ["level:1", "flow:10", "head:Lake"]
    with pytest.raises(OptionError, match="pressure:10 or flow:10"):
        find_sensor(net3, "10")
