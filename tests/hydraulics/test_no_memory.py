"""Whatever a network was asked before, it gives the same bits as a freshly loaded one."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from leakkit import Leak, LeakkitError, sensitivity, solve, solve_batch
from leakkit.epanet.model import CLOSED, OPEN
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.response import respond
from leakkit.hydraulics.runs import Starts, run_many
from leakkit.hydraulics.scenario import Outflow, Scenario
from leakkit.network.loading import from_text
from tests.random_networks import SIZE, every, random_changes, random_text

pytestmark = pytest.mark.filterwarnings("ignore::leakkit.LeakkitWarning")


def text_in(units, seed):
    """The same numbers in other units make another network. The rule reads what EPANET has left at a junction."""
    text = random_text(seed) + "[RULES]\nRULE 1\nIF JUNCTION J3 DEMAND > 10\nTHEN PUMP U STATUS IS CLOSED\n"
    if units == "GPM":
        text = re.sub(r"(?m)^([PV]\d+ .*?) (100|150|200) ", lambda row: f"{row[1]} {int(row[2]) / 61:.1f} ", text)
    return text.replace("Units LPS", f"Units {units}")


def random_scenario(net, rng):
    model, links = net.model, net.model.links
    pipes, (pump,) = np.flatnonzero(links.is_pipe), net.find("link", "U")
    sites = [(3, -1), *((-1, int(pipe)) for pipe in rng.choice(pipes, 2))]
    size = model.demands_at(0).mean()
    leaks = [Outflow(*site, *rng.choice([0, size / 9], 2), rng.choice([0.5, 0.5, 0.9])) for site in sites]
    controlled = [pump, *(control.link for control in model.controls)]
    changes = {
        "demand": model.demands_at(0) * rng.uniform(0.5, 1.5, SIZE) * rng.choice([1, 1, 1, np.nan]),
        "head": model.heads_at(0) + rng.uniform(-3, 3, 3),
        "held": {int(link): rng.choice([OPEN, CLOSED]) for link in controlled},
        "initial": {int(link): links.setting[link] * 0.9 for link in np.flatnonzero(np.isfinite(links.setting))},
        "flow": {int(pump): size},
        "roughness": links.roughness * rng.uniform(0.8, 1.2, len(links.id)),
        "diameter": links.diameter * rng.uniform(0.8, 1.2, len(links.id)) * rng.choice([1, 1, 1, 1, -1]),
        "leaks": tuple(leaks[: rng.integers(1, 4)]),
    }
    return Scenario(**{name: one for name, one in changes.items() if rng.random() < 0.35})


def numbers(solution):
    return [values for name, values in vars(solution).items() if name != "scenario"]


def snapshot(net, rng):
    return numbers(engine(net).solve(random_scenario(net, rng), accuracy=rng.choice([1e-8, 1e-6, 1e-3])))


def abandoned_run(net, rng):
    scenario = random_scenario(net, rng)
    engine(net).begin(scenario)
    for until in (700, 1900, 5000):
        solution = engine(net).step(scenario)
        scenario = replace(scenario, time=engine(net).session.advance(until))
    return numbers(solution)


def runs(net, rng):
    starts = Starts.of(net, [Scenario(head=random_scenario(net, rng).head) for _ in range(2)])
    traces = run_many(net, starts, np.array([0, 3600]), lambda *_: Changes(), every(net, "head"))
    return [traces.readings]


def state(net, rng):
    leak = Leak(pipe=rng.choice(net.pipe_ids), diameter=0.003)
    return [solve(net, rng.choice([0, 3600]), leaks=[leak] * rng.integers(2)).head]


def batch(net, rng, **options):
    diameters = net.links.diameter[net.pipe_ids].to_numpy() * rng.uniform(0.7, 1.3, (2, len(net.pipe_ids)))
    levels = pd.DataFrame({"T": rng.uniform(0.5, 1.8, 2)})
    return [solve_batch(net, diameters=diameters, levels=levels, **options).head]


def response(net, rng):
    base = engine(net).solve(Scenario())
    found = respond(net, base, random_changes(net, base, 3, rng.integers(99)), every(net, "head"), gradient=True)
    return [found.readings, *vars(found.gradient).values()]


def derivatives(net, rng):
    return [sensitivity(net, ["J5"], against=rng.choice(["outflow", "midpoint", "resistance"]))]


CALLS = [*[snapshot] * 4, abandoned_run, abandoned_run, runs, state, response, derivatives]
CALLS += [partial(batch, engine="epanet"), partial(batch, law="quadratic")]


def outcome(call, net, seed):
    try:
        return [np.asarray(values, dtype=float) for values in call(net, np.random.default_rng(seed))]
    except LeakkitError as error:
        return str(error)


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize("seed", range(6))  # each head-loss law twice
def test_any_sequence_of_calls_leaves_no_trace(units, seed):
    text, rng = text_in(units, seed), np.random.default_rng(seed)
    used, solved = from_text(text, "net"), 0
    for turn, call in enumerate(rng.permutation(CALLS)):
        ours = outcome(call, used, [seed, turn])
        np.testing.assert_equal(ours, outcome(call, from_text(text, "net"), [seed, turn]), f"call {turn}")
        solved += not isinstance(ours, str)
    assert solved > len(CALLS) / 2


LINE = """[JUNCTIONS]\nA 0 5\nB 0 5\n[RESERVOIRS]\nR 90\n[TANKS]\nT 71.3 {level} 0 9 10 0
[PIPES]\nRA R A 900 150 100\nAB A B 900 100 100\nBT B T 900 100 100
[OPTIONS]\nUnits LPS\n[CONTROLS]\n{control}\n"""


@pytest.mark.parametrize("level", [2.1, 3.3, 4.7, 5.9])
@pytest.mark.parametrize("side", ["ABOVE", "BELOW"])
def test_a_tank_that_starts_at_a_controls_level_always_trips_it(level, side):
    net = from_text(LINE.format(level=level, control=f"LINK AB CLOSED IF NODE T {side} {level}"), "line")
    assert not solve(net).status["AB"]
    solve(net, levels={"T": 1})
    assert not solve(net).status["AB"]


def test_a_pressure_control_that_was_overruled_acts_again():
    net = from_text(LINE.format(level=3, control="LINK AB CLOSED IF NODE A ABOVE 10"), "line")
    assert solve(net, statuses={"AB": "open"}).status["AB"]
    assert not solve(net).status["AB"]
