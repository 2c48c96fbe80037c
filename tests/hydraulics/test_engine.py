import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from leakkit import HydraulicError, Leak, OptionError, load, run, solve
from leakkit.epanet.model import CLOSED
from leakkit.epanet.project import Project
from leakkit.hydraulics.engine import Engine
from leakkit.hydraulics.scenario import Outflow, Scenario, read
from leakkit.hydraulics.stepping import steps
from leakkit.network.loading import from_text
from leakkit.network.sensors import find_sensors
from tests.plain import TOWN, epanet

OPTIONS = ["", "Demand Model PDA\nRequired Pressure 45\n", "[EMITTERS]\nD 0.3\n", "[LEAKAGE]\nBC 3 0.1\n"]


def random_scenario(net, rng):
    model = net.model
    leaks = [
        Outflow(*site, flow=rng.choice([0, 2e-3]), coefficient=rng.choice([0, 1e-4]), exponent=rng.choice([0.5, 1]))
        for site in [(int(rng.integers(6)), -1), (-1, int(rng.integers(8))), (-1, int(rng.integers(8)))]
    ]
    changes = {
        "demand": rng.uniform(0, 6e-3, 6),
        "head": model.heads_at(0) + rng.uniform(-2, 2, 4),
        "held": {int(net.find("link", "SB")[0]): CLOSED},
        "flow": {int(net.find("link", "P")[0]): 0.02},
        "roughness": model.links.roughness * rng.uniform(0.8, 1.2, 10),
        "diameter": model.links.diameter * rng.uniform(0.8, 1.2, 10),
        "leaks": tuple(leaks[rng.integers(3) :]),
    }
    return Scenario(3600 * int(rng.integers(30)), **{key: one for key, one in changes.items() if rng.random() < 0.5})


@pytest.mark.parametrize("more", OPTIONS)
def test_a_used_engine_gives_what_a_fresh_one_does(more):
    net, rng = from_text(TOWN + more, "town"), np.random.default_rng(1)
    used = Engine(net)
    for _ in range(12):
        scenario = random_scenario(net, rng)
        ours, fresh = used.solve(scenario), Engine(net).solve(scenario)
        for field in ("head", "flow", "outflow", "leak_flow", "status", "setting"):
            np.testing.assert_array_equal(getattr(ours, field), getattr(fresh, field))
        if "LEAKAGE" not in more:
            assert ours.outflow.sum() + ours.leak_flow.sum() == pytest.approx(0, abs=1e-6)
    times = np.arange(30) * 3600
    heads = [one.head for one in steps(net, times, Scenario(), engine=used)]
    np.testing.assert_allclose(heads, epanet(TOWN + more, int(times[-1])).head, atol=1e-3)


@pytest.mark.parametrize("more", OPTIONS[:2])
@pytest.mark.parametrize("name", ["P", "CT", "BC", "UD"])
def test_imposing_the_flow_that_a_link_has_changes_nothing(more, name):
    net = from_text(TOWN + more, "town")
    engine, (link,) = Engine(net), net.find("link", name)
    free = engine.solve(Scenario())
    imposed = engine.solve(Scenario(flow={link: free.flow[link]}))
    for field in ("head", "flow", "outflow"):
        np.testing.assert_allclose(getattr(imposed, field), getattr(free, field), atol=1e-4)


def test_other_pipes_are_the_file_edited_by_hand():
    net = from_text(TOWN, "town")
    roughness, diameter = net.model.links.roughness.copy(), net.model.links.diameter.copy()
    roughness[1], diameter[1] = 70, 0.12
    ours = Engine(net).solve(Scenario(roughness=roughness, diameter=diameter))
    np.testing.assert_allclose(ours.head, epanet(TOWN.replace("450 150 100", "450 120 70")).head.loc[0], atol=1e-5)


def test_a_failure_leaves_the_engine_sound():
    net = from_text(TOWN, "town")
    engine = Engine(net)
    before = engine.solve(Scenario())
    with pytest.raises(OptionError, match="roughness of BC"):
        engine.solve(Scenario(roughness=net.model.links.roughness * np.r_[0.5, -1, np.ones(8)]))
    with pytest.raises(HydraulicError, match="no balanced solution"):
        engine.solve(Scenario(demand=np.full(6, np.nan)))
    np.testing.assert_allclose(engine.solve(Scenario()).head, before.head, rtol=0)


@pytest.mark.parametrize("during", ["add_pipe", "set_demands"])
def test_an_interrupt_leaves_the_engine_sound(during, monkeypatch):
    net, scenario = from_text(TOWN, "town"), Scenario(leaks=(Outflow(link=1, flow=0.002),))
    engine, whole = Engine(net), getattr(Project, during)

    def interrupted(*arguments):
        whole(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Project, during, interrupted)
        engine.solve(scenario)
    np.testing.assert_array_equal(engine.solve(Scenario()).head, Engine(net).solve(Scenario()).head)


def test_a_solutions_scenario_gives_it_again_and_sensors_read_it():
    net = from_text(TOWN, "town")
    engine = Engine(net)
    first = engine.solve(Scenario(7200))
    np.testing.assert_allclose(engine.solve(first.scenario).head, first.head, atol=1e-9)
    sensors = find_sensors(net, ["E", "T", "setting:V", "status:P", "demand:D"])
    np.testing.assert_allclose(read(net.model, first, sensors), [25, 3, 25, 1, 5e-3], atol=1e-6)


def test_threads_share_a_network(net3):
    def work(pipe):
        leak = Leak(pipe=pipe, diameter=0.03)
        return solve(net3, leaks=leak).head.tolist(), run(load("Net3"), 7200, leaks=leak).head.to_numpy().tolist()

    pipes = net3.pipe_ids[10:22]
    with ThreadPoolExecutor(6) as pool:
        for (head, heads), (expected, expecteds) in zip(pool.map(work, pipes), map(work, pipes), strict=True):
            assert head == expected
            assert heads == expecteds


def test_a_pickled_network_is_the_same_and_still_read_only(net3):
    before = solve(net3)
    copy = pickle.loads(pickle.dumps(net3, protocol=4))
    np.testing.assert_array_equal(solve(copy).head, before.head)
    assert not copy.model.links.roughness.flags.writeable
