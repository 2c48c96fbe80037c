"""Leak signatures against EPANET's solutions with and without the leak."""

import numpy as np
import pytest

import leakkit
from leakkit.conditioning.prediction import Leaks, Predictor
from leakkit.error_model.signatures import Signatures
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Scenario
from leakkit.network.sensors import Sensor, find_sensors
from tests.towns import PUMPED, town


@pytest.fixture(scope="module", params=["ct c t", "ct t c"])
def net(request):
    """The tank's pipe either way round: a pipe's flow is read at its start, but the tank's inflow is not."""
    return town(PUMPED.replace("ct c t", request.param))


def signatures(net):
    sensors = [*find_sensors(net, ["b", "d", "pump", "bc"]), Sensor("demand", "t", net.find("tank", ["t"])[0])]
    predict = Predictor.around(net, engine(net).solve(Scenario()), sensors)
    return Signatures.at(predict, predict.conditions.points, net.demands_at(0)[None])


def by_epanet(net, flows):
    state = leakkit.solve(net, leaks=[leakkit.Leak(pipe=pipe, flow=flow) for pipe, flow in flows.items()])
    stored = state.flow["pump"] - net.demands_at(0).sum() - sum(flows.values())
    return np.array([*state.pressure[["b", "d"]], *state.flow[["pump", "bc"]], stored])


def test_linear_signatures_are_the_limit_of_small_leaks(net):
    expected = [(by_epanet(net, {pipe: 1e-5}) - by_epanet(net, {})) / 1e-5 for pipe in net.pipe_ids]
    found = signatures(net).linear(net.find("pipe", net.pipe_ids))[0].T
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.01)


def test_solved_signatures_hold_for_large_leaks_beside_a_known_one(net):
    links = net.find("pipe", net.pipe_ids[1:])[:, None]
    known = Leaks(net.find("pipe", ["ab"])[None], np.array([[0.004]]), 0)
    change, flows = signatures(net).solved(Leaks(links, np.full(links.shape, 0.02), 0), known=known)
    expected = [by_epanet(net, {pipe: 0.02, "ab": 0.004}) - by_epanet(net, {}) for pipe in net.pipe_ids[1:]]
    np.testing.assert_allclose(change[0], expected, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(flows, 0.02)


def test_a_leak_that_replaces_demand_at_its_own_junction_does_not_show(net):
    nodes, flow = net.find("junction", ["b", "d"]), 0.001
    leaks = Leaks(np.full((2, 1), -1), np.full((2, 1), flow), 0, nodes[:, None])
    less = flow * np.eye(net.n_junctions)[nodes[::-1]]
    assert np.abs(signatures(net).solved(leaks)[0]).max() > 0.01
    np.testing.assert_allclose(signatures(net).solved(leaks, less=(less, np.array([1, 0])))[0], 0, atol=1e-6)
