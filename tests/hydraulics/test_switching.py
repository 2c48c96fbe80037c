"""Scenarios and runs whose statuses differ from those that the kernel starts from."""

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit import HydraulicError
from leakkit.epanet.model import CLOSED, OPEN
from leakkit.hydraulics.dispatch import threads_for
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel import system
from leakkit.hydraulics.response import Changes, linearise, respond
from leakkit.hydraulics.runs import Starts, run_many
from leakkit.hydraulics.scenario import Scenario
from leakkit.network.loading import from_text
from tests.plain import PACKAGED, TOWN, epanet
from tests.random_networks import every, operated_text, random_state, switching_changes
from tests.status_rules import broken_rules

HOURS = np.arange(25) * 3600


@pytest.fixture(scope="module")
def solved():
    """For each scenario that makes sense: the network, the base, EPANET's solution, the kernel's response, the row."""
    found = []
    for seed, state in ((seed, random_state(seed)) for seed in range(150)):
        if state:
            net, base = state
            changes = switching_changes(net, base, 8, seed)
            response = respond(net, base, changes, sensors_of(net), gradient=seed < 40)
            for row in range(8):
                try:
                    exact = engine(net).solve_refined(changes.scenario(base.scenario, row), accuracy=1e-8)
                except HydraulicError:
                    continue
                found += [(net, base, exact, response, row)] * bool((abs(exact.head) < 200).all())
    return found


def sensors_of(net):
    return every(net, "head") + every(net, "flow") + every(net, "status")


def parts(net, readings):
    return np.split(readings, np.cumsum([len(net.node_ids), len(net.link_ids)]))


def test_few_scenarios_go_back_to_epanet_although_every_kind_of_link_switches(solved):
    own = [one for one in solved if not one[3].by_epanet[one[4]]]
    assert len(own) > 0.98 * len(solved) > 900
    seen = {
        (str(net.model.links.kind[link]), int(exact.status[link]))
        for net, base, exact, _, _ in own
        for link in np.flatnonzero(exact.status != base.status)
    }
    expected = {
        "cv": (2, 3),
        "pipe": (1, 2, 3),
        "pump": (0, 2, 3),
        "prv": (2, 3, 4),
        "psv": (2, 3, 4),
        "fcv": (2, 4, 6),
    }
    assert {(kind, status) for kind, statuses in expected.items() for status in statuses} <= seen


def test_with_epanets_statuses_the_heads_are_epanets(solved):
    others = 0
    for net, _, exact, response, row in solved:
        head, _, is_open = parts(net, response.readings[row])
        if (is_open != exact.is_open).any():
            others += 1
            continue
        # EPANET holds a pressure breaker so stiffly that its flows are rounded to about 0.0003 L/s.
        limit = 5e-3 if "pbv" in net.model.links.kind else 1e-3
        np.testing.assert_allclose(head, np.where(exact.cut_off, np.nan, exact.head), atol=limit, err_msg=net.name)
    assert others < 0.02 * len(solved)


def test_the_statuses_obey_epanets_rules(solved):
    checked = 0
    for net, _, exact, response, row in solved:
        on_pressure = {one.link for one in net.model.controls if one.node < net.n_junctions}
        unseen = {*exact.scenario.flow, *(leak.link for leak in exact.scenario.leaks if leak.link >= 0), *on_pressure}
        head, flow, is_open = parts(net, response.readings[row])
        ordered = np.where(net.model.links.kind == "cv", OPEN, exact.setting)
        if not response.by_epanet[row]:
            broken = broken_rules(net.model, head, flow, is_open > 0, ordered)
            assert not set(broken) - set(net.link_ids[list(unseen)]), net.name
            for control in net.model.controls:
                if control.link in on_pressure - exact.scenario.held.keys() and head[control.node] > control.trigger:
                    assert not is_open[control.link], net.name
            checked += 1
    assert checked > 900


def test_the_rules_notice_a_wrong_status():
    net = from_text(TOWN, "town")
    found = engine(net).solve(Scenario())
    assert not broken_rules(net.model, found.head, found.flow, found.is_open, found.setting)
    is_open = found.is_open & ~net.link_ids.isin(["V", "P", "BC"])
    assert broken_rules(net.model, found.head, found.flow, is_open, found.setting * 1.01) == ["BC", "P", "V"]


def test_gradients_are_those_of_each_scenarios_own_statuses(solved):
    checked = 0
    for net, base, exact, response, row in solved:
        is_same = (parts(net, response.readings[row])[2] == exact.is_open).all()
        if response.gradient and is_same and (exact.status != base.status).any() and not exact.cut_off.any():
            expected = linearise(net, exact, sensors_of(net))
            for name in ("outflow", "head", "setting", "resistance"):
                found, wanted = (
                    one[: len(net.node_ids)] for one in (getattr(response.gradient, name)[row], getattr(expected, name))
                )
                np.testing.assert_allclose(
                    found, wanted, atol=0.02 * abs(wanted).max() + 1e-6, err_msg=f"{net.name} {name}"
                )
            checked += 1
    assert checked > 100


def test_a_switching_scenario_does_not_depend_on_the_others(ctown):
    tanks = ctown.node_ids[ctown.model.nodes.kind == "tank"]
    levels = pd.DataFrame(np.random.default_rng(0).uniform(0, 4.5, (50, len(tanks))), columns=tanks)
    whole = leakkit.solve_batch(ctown, levels=levels)
    assert not whole.by_epanet.any()
    assert len((whole.flow == 0).drop_duplicates()) > 20
    for part, n_jobs in ((levels.iloc[::-3], 1), (levels, 3)):
        assert leakkit.solve_batch(ctown, levels=part, n_jobs=n_jobs).head.equals(whole.head.loc[part.index])
    for row in range(10):
        np.testing.assert_allclose(whole.head.loc[row], leakkit.solve(ctown, levels=levels.loc[row]).head, atol=1e-3)


def test_each_scenario_has_its_own_nodes_cut_off():
    net = from_text(TOWN, "town")
    valve, demand = int(net.find("link", ["V"])[0]), net.demands_at(0) * (net.junction_ids != "F")
    for setting in (CLOSED, 25.0):
        base = engine(net).solve(Scenario(demand=demand, held={valve: setting}))
        found = respond(net, base, Changes(setting={valve: [25.0, CLOSED]}), every(net, "pressure"))
        assert [net.node_ids[np.isnan(row)].tolist() for row in found.readings] == [[], ["E", "F"]]
        assert not found.by_epanet.any()


def day_of(net, count=1, **options):
    def loading(_, __, time):
        return Changes(demand=net.demands_at(time))

    return run_many(net, Starts.of(net, [Scenario()] * count), HOURS, loading, every(net, "head"), **options)


def test_days_with_random_controls_and_rules_are_epanets_own():
    """Where the two part, EPANET has not converged, or a pump that starts every few minutes has magnified a second."""
    differences = []
    for seed in range(120):
        text = operated_text(seed)
        exact = epanet(text, HOURS[-1])
        if (abs(exact.head) < 200).all(axis=None):
            differences.append(
                abs(day_of(from_text(text, "random")).head[0, :, -1] - exact.head["T"]).max(skipna=False)
            )
    assert len(differences) > 80
    assert np.mean(np.less(differences, 5e-3)) > 0.95
    assert np.median(differences) < 1e-4


@pytest.mark.parametrize(
    "source", [TOWN, PACKAGED["epyt/networks/asce-tf-wdst/BWSN_Network_1.inp"]], ids=["town", "BWSN"]
)
def test_networks_with_rules_need_epanet_only_to_start(source, monkeypatch):
    net, exact, solves = (
        leakkit.load(source) if source != TOWN else from_text(TOWN, "town"),
        epanet(source, HOURS[-1]),
        [],
    )
    step = engine(net).step
    monkeypatch.setattr(engine(net), "step", lambda *given, **options: solves.append(1) or step(*given, **options))
    np.testing.assert_allclose(day_of(net, 3).readings[2], exact.head, atol=2e-3)
    assert len(solves) == 1


@pytest.mark.parametrize("steps", [1, 4])
def test_a_run_goes_on_where_epanet_has_to_solve_a_step(monkeypatch, steps):
    net = from_text(TOWN, "town")
    usual = day_of(net, 2)
    monkeypatch.setattr(system, "_MAX_STEPS", steps)
    helped = day_of(net, 2)
    np.testing.assert_allclose(helped.readings, usual.readings, atol=2e-3)
    np.testing.assert_array_equal(helped.setting, usual.setting)


def test_a_run_with_no_solution_fails_from_then_on_and_spares_the_rest():
    net = from_text(TOWN, "town")

    def loading(runs, rows, time):
        return Changes(demand=net.demands_at(time) * np.where((runs == 1) & (rows >= 3), np.nan, 1)[:, None])

    found = run_many(net, Starts.of(net, [Scenario()] * 3), HOURS, loading, every(net, "head"))
    assert found.failed.tolist() == [False, True, False]
    assert np.isnan(found.readings[1, :, 0]).tolist() == [False] * 3 + [True] * 22
    np.testing.assert_array_equal(found.readings[2], day_of(net).readings[0])


def test_a_control_that_closes_a_general_purpose_valve_is_read_as_that():
    text = TOWN.replace("PRV 25", "GPV lift").replace("V 18", "V CLOSED").replace("V 25", "V OPEN")
    net = from_text(text.replace("GPV lift", "GPV loss") + "[CURVES]\nloss 0 0\nloss 10 5\n", "town")
    assert [one.setting for one in net.model.controls[:2]] == [CLOSED, OPEN]


def test_a_pump_of_constant_power_stalls_against_a_closed_pipe():
    text = TOWN.replace("HEAD lift", "POWER 15") + "[CONTROLS]\nLINK AB CLOSED AT TIME 0:30\n"
    net = from_text(text, "town")
    found = day_of(net).readings[0]
    assert np.nanmax(found) < 100
    np.testing.assert_allclose(found[:2, net.find("node", ["T", "U"])], epanet(text, 3600).head[["T", "U"]], atol=1e-3)


def test_a_long_job_on_every_core_gives_the_same_bits(ltown, monkeypatch):
    base, sensors = engine(ltown).solve(Scenario()), every(ltown, "pressure")[::50]
    changes = Changes(demand=base.scenario.demand * np.linspace(0.2, 4, 5000)[:, None])
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads_for(ltown, 5000) == 1
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert (threads_for(ltown, 100), threads_for(ltown, 5000)) == (1, 2)
    one, every_core = (respond(ltown, base, changes, sensors, n_jobs=n_jobs).readings for n_jobs in (1, None))
    np.testing.assert_array_equal(one, every_core)
