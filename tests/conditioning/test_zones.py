import numpy as np
import pytest

import leakkit
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.zones import Zones, demand_shares
from tests import grid
from tests.towns import LOOP, town


@pytest.mark.parametrize("seed", range(8))
def test_a_balance_is_the_zones_demand_or_unknown(net3, seed):
    random, state = np.random.default_rng(seed), leakkit.solve(net3)
    links, nodes = net3.model.links, net3.model.nodes
    at_source = np.flatnonzero((nodes.kind[links.start] == "reservoir") | (nodes.kind[links.end] == "reservoir"))
    meters = np.union1d(at_source, random.choice(len(links.id), 40, replace=False))
    tanks = random.choice(np.flatnonzero(nodes.kind == "tank"), 2, replace=False)
    flow = state.flow.to_numpy()
    inflow = np.bincount(links.end, flow, len(nodes.id)) - np.bincount(links.start, flow, len(nodes.id))
    zones = Zones(net3.model, meters, tanks)
    (balance,) = zones.balance(np.r_[flow[meters], inflow[tanks]][None])
    unmetered = np.setdiff1d(np.arange(net3.n_junctions, len(nodes.id)), tanks)
    assert set(np.flatnonzero(np.isnan(balance))) == set(zones.label[unmetered])
    demand = np.bincount(zones.label[: net3.n_junctions], net3.demands_at(0), len(balance))
    assert np.isfinite(balance).sum() > 1
    np.testing.assert_allclose(balance[np.isfinite(balance)], demand[np.isfinite(balance)], atol=1e-6)


def test_a_gap_in_a_meter_leaves_only_its_own_zones_unknown():
    net = town(LOOP)
    zones = Zones(net.model, net.find("link", ["in", "de", "ab"]))  # ab is on a loop, so it borders nothing
    found = zones.balance(np.array([[22.0, 2, np.nan], [np.nan, 2, 5]]))[
        :, zones.label[net.find("junction", ["a", "e"])]
    ]
    np.testing.assert_array_equal(found, [[20, 2], [np.nan, 2]])


def test_a_zones_demand_is_shared_among_its_unmetered_customers():
    net = grid.town()
    conditions = condition(net, leakkit.simulate(net, sensors=["IN", "demand:H1"], step=3600, duration=7200).scada)
    upper = net.junction_ids.str.startswith("H")
    demand = conditions.demands(conditions.points)
    demand[1, upper] = 0
    shares = demand_shares(conditions, 1.0 * np.array([upper, ~upper]), demand)
    np.testing.assert_allclose(shares[:, upper], [[0, 0, 1]] * 2)
    np.testing.assert_allclose(shares[:, ~upper], 1 / grid.SIDE**2)
