from dataclasses import replace

import numpy as np
import pytest

from leakkit.epanet.model import CLOSED
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.response import Changes, curvature, linearise, respond
from leakkit.hydraulics.scenario import Scenario, read
from leakkit.network.loading import from_text
from leakkit.network.sensors import find_sensors
from tests.random_networks import SIZE, every, random_changes, random_state

SERIES = """[JUNCTIONS]
A 0 1
B 0 2
C 0 3
D 0 1
E 0 2
[RESERVOIRS]
R 80
S 41
[PIPES]
RA R A 500 150 100
BC B C 300 100 100
AC A C 3000 40 100
ES S E 900 50 100
[VALVES]
V A B 100 PRV 60
W D E 100 PRV 40
[PIPES]
CD C D 200 100 100
[OPTIONS]
Units LPS
"""


@pytest.fixture(scope="module")
def states():
    return {seed: state for seed in range(60) if (state := random_state(seed))}


def sensors_of(net):
    return every(net, "head") + every(net, "demand")[:SIZE] + every(net, "flow")


def by_epanet(net, base, changes, sensors):
    solutions = [engine(net).solve(changes.scenario(base.scenario, at), accuracy=1e-8) for at in range(len(changes))]
    lost = [one.leak_flow[len(base.leak_flow) :] for one in solutions]
    return np.array([read(net.model, one, sensors) for one in solutions]), np.array(lost)


def test_random_networks_give_epanets_solutions(states):
    by_kernel, seen = 0, set()
    for seed, (net, base) in states.items():
        changes, sensors, nodes = random_changes(net, base, 4, seed), sensors_of(net), len(net.node_ids)
        found = respond(net, base, changes, sensors)
        own = np.flatnonzero(~found.by_epanet & ~found.failed)
        for at in own:
            exact = engine(net).solve(changes.scenario(base.scenario, at), accuracy=1e-8)
            readings = read(net.model, exact, sensors)
            np.testing.assert_allclose(found.readings[at, :nodes], readings[:nodes], atol=1e-3, err_msg=net.name)
            np.testing.assert_allclose(found.readings[at, nodes:], readings[nodes:], atol=2e-6, err_msg=net.name)
            np.testing.assert_allclose(found.leak_flow[at], exact.leak_flow[len(base.leak_flow) :], atol=1e-7)
        by_kernel += len(own)
        seen |= set(zip(net.model.links.kind.tolist(), base.status.tolist(), strict=True)) if len(own) else set()
    assert by_kernel > 0.75 * 4 * len(states)
    assert {kind for kind, _ in seen} == {"pipe", "cv", "pump", "prv", "psv", "pbv", "fcv", "tcv", "pcv", "gpv"}
    assert {("cv", 2), ("pipe", 1), ("prv", 2), ("prv", 4), ("psv", 2), ("fcv", 4), ("fcv", 6)} <= seen


def probes(net, base, step):
    """For each field of a gradient: its columns, and the changes that move each by `step` of its scale."""
    links, scenario = net.model.links, base.scenario
    pipes = np.flatnonzero(links.is_pipe & base.is_open & ~base.cut_off[links.end])
    nodes = np.flatnonzero(~base.cut_off[:SIZE])
    outflow = 1e-3 * step
    yield "outflow", nodes, 1e-3, Changes(leak_node=nodes[:, None], leak_flow=np.full((len(nodes), 1), outflow))
    if not links.leak_area.any():  # splitting a pipe moves its leakage
        yield "midpoint", pipes, 1e-3, Changes(leak_link=pipes[:, None], leak_flow=np.full((len(pipes), 1), outflow))
    yield "head", [0, 1], 1, Changes(head=scenario.head + step * np.eye(3)[:2])
    if net.model.options.head_loss == "chezy-manning":
        yield (
            "resistance",
            pipes,
            1,
            Changes(roughness=links.roughness * np.exp(step / 2 * np.eye(len(links.id))[pipes])),
        )
    for link, flow in scenario.flow.items():
        yield "flow", [0], 1e-3, Changes(flow={link: [flow + outflow]})
    for link in np.flatnonzero(np.isfinite(base.setting)):
        scale = base.setting[link] / 10
        yield "setting", [link], scale, Changes(setting={link: [base.setting[link] + step * scale]})


def test_gradients_are_the_slopes_of_the_solutions(states):
    checked = set()
    for net, base in states.values():
        sensors = sensors_of(net)
        gradient, unit = linearise(net, base, sensors), np.where([one.kind == "head" for one in sensors], 1, 1e3)
        for (name, columns, scale, up), (*_, down) in zip(
            probes(net, base, 1e-3), probes(net, base, -1e-3), strict=True
        ):
            more, less = (respond(net, base, changes, sensors) for changes in (up, down))
            is_smooth = ~(more.by_epanet | less.by_epanet | more.failed | less.failed)
            if is_smooth.any():
                expected = ((more.readings - less.readings) / 2e-3 * unit)[is_smooth]
                found = (getattr(gradient, name)[:, columns].T * scale * unit)[is_smooth]
                np.testing.assert_allclose(found, expected, rtol=1e-2, atol=1e-2, err_msg=f"{net.name}: {name}")
                checked.add(name)
            elif name == "outflow":
                break
    assert checked == {"outflow", "midpoint", "head", "resistance", "flow", "setting"}


def test_second_derivatives_are_the_slopes_of_the_first(states):
    largest = 0
    for net, base in list(states.values())[:25]:
        if net.model.links.leak_area.any() or base.cut_off.any():
            continue
        sensors = sensors_of(net)
        second, unit = curvature(net, base, sensors), np.where([one.kind == "head" for one in sensors], 1e-6, 1e-3)
        for (name, columns, _, up), (*_, down) in list(
            zip(probes(net, base, 1e-3), probes(net, base, -1e-3), strict=True)
        )[:2]:
            more, less = (respond(net, base, changes, sensors, gradient=True) for changes in (up, down))
            slopes = (getattr(more.gradient, name) - getattr(less.gradient, name))[np.arange(len(columns)), :, columns]
            is_smooth = ~(more.by_epanet | less.by_epanet)
            found = (getattr(second, name)[:, columns].T * unit)[is_smooth]
            np.testing.assert_allclose(found, (slopes / 2e-6 * unit)[is_smooth], rtol=2e-2, atol=1e-2, err_msg=net.name)
            largest = max(largest, abs(found).max(initial=0))
    assert largest > 0.5


def test_valves_that_set_heads_inside_loops():
    net = from_text(SERIES, "series")
    base, sensors = engine(net).solve(Scenario()), every(net, "head") + every(net, "flow")
    assert base.status[net.find("link", ["V", "W"])].tolist() == [4, 4]
    up, down = (Changes(demand=base.scenario.demand + step * np.eye(5)) for step in (2e-5, -2e-5))
    expected = (by_epanet(net, base, up, sensors)[0] - by_epanet(net, base, down, sensors)[0]).T / 4e-5
    found = linearise(net, base, sensors).outflow[:, :5]
    np.testing.assert_allclose(found[:7], expected[:7], rtol=1e-3, atol=0.1)
    np.testing.assert_allclose(found[7:], expected[7:], atol=1e-3)


@pytest.mark.parametrize("count", [30, 450])
def test_scenarios_that_share_rows_with_other_statuses(ltown, count):
    rng, base = np.random.default_rng(0), engine(ltown).solve(Scenario())
    sensors = find_sensors(ltown, ["n1", "n415", "n769", "flow:p227", "flow:PUMP_1", "status:PUMP_1", "T1"])
    head = np.tile(base.scenario.head, (3, 1))
    head[2, -1] = ltown.model.nodes.elevation[-1] + 3.95  # which stops the pump
    changes = Changes(
        demand=ltown.demands_at(np.array([4, 12, 19]) * 3600),
        head=head,
        rows=np.arange(count) % 3,
        leak_link=rng.integers(0, 900, (count, 1)),
        leak_coefficient=rng.uniform(1e-4, 5e-4, (count, 1)),
    )
    found = respond(ltown, base, changes, sensors)
    assert not found.by_epanet.any()
    assert found.readings[:3, 5].tolist() == [1, 1, 0]
    for at in range(count):
        exact = engine(ltown).solve(changes.scenario(base.scenario, at), accuracy=1e-8)
        np.testing.assert_allclose(found.readings[at], read(ltown.model, exact, sensors), atol=1e-5)
        np.testing.assert_allclose(found.leak_flow[at], exact.leak_flow, rtol=1e-6)


def test_leaks_when_no_row_has_the_statuses_of_the_base(ltown):
    base, sensors = engine(ltown).solve(Scenario()), find_sensors(ltown, ["n1", "n415", "status:PUMP_1"])
    head = base.scenario.head[None].copy()
    head[0, -1] = ltown.model.nodes.elevation[-1] + 3.95
    changes = Changes(head=head, rows=[0, 0], leak_link=[[7], [90]], leak_coefficient=[[2e-4], [2e-4]])
    exact = engine(ltown).solve(changes.scenario(base.scenario, 1), accuracy=1e-8)
    found = respond(ltown, base, changes, sensors)
    np.testing.assert_allclose(found.readings[1], read(ltown.model, exact, sensors), atol=1e-5)


def test_leaks_that_all_change_a_status_need_no_epanet():
    net = from_text(SERIES, "series")
    base, sensors = engine(net).solve(Scenario()), find_sensors(net, ["B", "C", "flow:V"])
    flows = np.linspace(0.05, 0.053, 20)[:, None]
    changes = Changes(demand=net.demands_at(0)[None], rows=[0] * 20, leak_link=[[0]] * 20, leak_flow=flows)
    found = respond(net, base, changes, sensors)
    exact = engine(net).solve(changes.scenario(base.scenario, 19), accuracy=1e-8)
    assert (exact.status != base.status).any()
    assert not found.by_epanet.any()
    np.testing.assert_allclose(found.readings[19], read(net.model, exact, sensors), atol=1e-4)


@pytest.mark.parametrize("solver", ["kernel", "epanet"])
def test_a_scenario_with_other_statuses_has_its_own_gradient_and_leak_flow(ltown, solver):
    base, sensors = engine(ltown).solve(Scenario()), find_sensors(ltown, ["n1", "n54", "flow:p227", "setting:PUMP_1"])
    pump = int(ltown.find("link", ["PUMP_1"])[0])
    changes = Changes(setting={pump: [0.95, 0]}, leak_link=[[7], [7]], leak_coefficient=[[2e-4], [2e-4]])
    found = respond(ltown, base, changes, sensors, gradient=True, engine=solver)
    assert found.by_epanet.tolist() == [solver == "epanet"] * 2
    assert found.readings[:, 3].tolist() == [0.95, 0]
    for at in range(2):
        exact = engine(ltown).solve(changes.scenario(base.scenario, at))
        np.testing.assert_allclose(found.leak_flow[at], exact.leak_flow, rtol=1e-6)
        expected = linearise(ltown, exact, sensors)
        for name, values in vars(expected).items():
            np.testing.assert_allclose(getattr(found.gradient, name)[at], values, rtol=1e-3, atol=1e-4, err_msg=name)


def test_cut_off_sensors_and_failed_scenarios_are_nan():
    net = from_text(SERIES, "series")
    held = dict.fromkeys(net.find("link", ["W", "CD"]).tolist(), CLOSED)
    demand = net.demands_at(0) * [1, 1, 1, 0, 1]
    base = engine(net).solve(Scenario(demand=demand, held=held))
    found = respond(net, base, Changes(demand=[demand, demand * np.nan]), find_sensors(net, ["C", "D"]), gradient=True)
    assert found.failed.tolist() == [False, True]
    assert np.isnan(found.readings).tolist() == [[False, True], [True, True]]
    assert np.isnan(found.gradient.outflow[:, :, 2]).tolist() == [[False, True], [True, True]]
    assert found.gradient.outflow[0, 0, 3] == 0


@pytest.mark.parametrize(
    "wrong",
    [
        {"demand": np.ones((2, 4))},
        {"rows": [0, 2]},
        {"leak_node": [[9], [0]]},
        {"leak_flow": [[1]] * 3},
        {"flow": {0: [1]}},
    ],
)
def test_changes_that_do_not_fit_never_reach_the_kernel(wrong):
    net = from_text(SERIES, "series")
    with pytest.raises(ValueError, match="do not fit"):
        respond(net, engine(net).solve(Scenario()), replace(Changes(demand=np.ones((2, 5))), **wrong), [])
