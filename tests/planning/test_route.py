from itertools import permutations, product

import networkx as nx
import numpy as np
import pytest

import leakkit
from leakkit.planning.route import expected_length, listening_route
from tests import field


def visiting(net, pipes, start=None):
    """The links that are walked from each (pipe, node) to the next by the shortest way."""
    links, streets, walk, at = net.links, nx.Graph(), [], start
    streets.add_edges_from((one.start, one.end, {"weight": one.length, "id": one.Index}) for one in links.itertuples())
    for pipe, node in pipes:
        way = nx.shortest_path(streets, at or node, node, "weight")
        walk += [streets[a][b]["id"] for a, b in nx.utils.pairwise(way)] + [pipe]
        (at,) = set(links.loc[pipe, ["start", "end"]]) - {node}
    return net.find("link", walk)


@pytest.mark.parametrize("seed", range(4))
def test_the_route_is_the_best_of_all_orders(seed):
    net, random = field.district(seed=seed), np.random.default_rng(seed)
    area, probability = random.choice(len(net.link_ids), 4, replace=False), np.zeros(len(net.link_ids))
    probability[area], start = 0.9 * random.dirichlet(np.ones(4)), [None, "J2_2"][seed % 2]
    ways = {pipe: [(pipe, node) for node in net.links.loc[pipe, ["start", "end"]]] for pipe in net.link_ids[area]}
    walks = (visiting(net, one, start) for order in permutations(ways.values()) for one in product(*order))
    route, _ = listening_route(net.model, probability, area, start and net.node_ids.get_loc(start), 0)
    best = min(expected_length(net.model, probability, walk) for walk in walks)
    assert expected_length(net.model, probability, route) <= best + 1e-6


@pytest.mark.parametrize("start", [None, "J0_0"])
def test_the_route_is_a_walk_that_covers_the_area_and_beats_the_order_of_probability(start):
    net = field.district()
    plan = leakkit.plan(net, field.readings(), since=field.SINCE, start=start)
    route, links, chances = plan.route, net.links.loc[plan.route["link"]], plan.location.candidates["probability"]
    assert list(route["to"][:-1]) == list(route["from"][1:])
    assert route["from"][0] == (start or route["from"][0])
    assert np.array_equal(np.sort(route[["from", "to"]]), np.sort(links[["start", "end"]]))
    assert set(plan.location.search_area.pipes) <= set(route["link"])
    np.testing.assert_allclose(route["distance"], links["length"].cumsum())
    assert route["probability"].iloc[-1] == pytest.approx(0.855 * chances[route["link"].unique()].sum())
    probability, area = chances.reindex(net.link_ids).to_numpy(), chances.index[chances.index.isin(route["link"])]
    plain = visiting(net, net.links["start"][area].items(), start)
    ours = expected_length(net.model, probability, net.find("link", route["link"]))
    assert ours < 0.7 * expected_length(net.model, probability, plain)
