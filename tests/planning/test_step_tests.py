from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.localisation import bayes
from leakkit.localisation.field.night_use import use_std
from leakkit.localisation.locating import Question, investigate
from leakkit.network.loading import from_text
from leakkit.network.valves import by_part
from leakkit.planning import step_search
from leakkit.planning.decision import error_rates
from leakkit.planning.planning import current_belief, next_times
from tests import field, grid, plain
from tests.field import FLOW, LEAK, SINCE


@cache
def planned(**options):
    return leakkit.plan(field.district(), field.readings(), since=SINCE, **options)


def every_step(plan):
    return [step for table in (plan.steps, plan.sequence) for _, step in table.iterrows()]


def is_dead_end(net, pipe):
    ends = net.links[["start", "end"]]
    return (ends == ends.loc[pipe, "end"]).to_numpy().sum() == 1


def search_after(belief, yes):
    """The geometric mean, over the two results, of the exponential of the entropy by length."""
    joint = [belief.probability * one for one in (yes, 1 - yes)]
    return np.exp(-sum(one @ np.log(one / one.sum() / belief.length) for one in joint))


@pytest.mark.parametrize(("seed", "most"), [(0, 2), (1, 3), (2, 4), (3, 3), (4, 3), (5, 4)])
def test_the_advised_step_is_the_best_by_brute_force(seed, most):
    shape, pipe = {"side": 3, "seed": seed}, ["S0_1", "S1_2", "S1_0"][seed % 3]
    net, scada, results = field.district(**shape), field.readings(**shape, pipe=pipe), []
    found = investigate(net, scada, Question(SINCE, None, 0.9, *[None] * 6), "bayes", bayes.rank)
    belief, links, uses = (
        current_belief(found),
        net.links,
        {time: found.night.at(time) for time in next_times(found, [0, 2])},
    )
    for shut in (one for size in range(1, most + 1) for one in combinations(links.index, size)):
        dry = field.cut_off(net, shut)
        halves = np.c_[links["start"].isin(dry), links["end"].isin(dry)]
        if set(field.around(net, dry)) != set(shut):
            continue
        for at in (links.index.get_loc(one) for one in shut if is_dead_end(net, one)):
            halves[at] = True
        parts = np.r_[net.node_ids.isin(dry), halves.ravel()]
        mass = parts * by_part(net.model, links=belief.probability)
        flow = mass @ by_part(net.model, links=2 * belief.flow) / mass.sum()
        for time, use in uses.items():
            std = use_std(parts @ use.unmetered, 0, parts @ use.share)
            false, missed = error_rates(flow, std, use.noise.max(), len(shut))
            inside = [np.array([0, share, 1])[halves.sum(axis=1)] for share in (0, 0.25)]
            results.append(
                (max(search_after(belief, one * (1 - missed) + (1 - one) * false) for one in inside), shut, time)
            )
    best = leakkit.plan(net, scada, since=SINCE, max_valves=most, hours=[0, 2]).steps.iloc[0]
    search, shut, time = min(results)
    assert (best["shut"], best["time"]) == (shut, time)
    assert best["search"] == pytest.approx(search)


def test_each_step_says_what_plain_epanet_shows():
    net, plan = field.district(), planned()
    probability = plan.location.candidates["probability"]
    for step in every_step(plan):
        fall, pressure = field.in_epanet(step["shut"], step["time"].hour)
        dry, links = field.cut_off(net, step["shut"]), net.links
        whole = {pipe for pipe, node in zip(step["shut"], step["at"], strict=True) if node not in dry}
        assert set(step["junctions"]) == dry
        assert all(is_dead_end(net, pipe) for pipe in whole)
        assert set(step["isolates"]) == {*links.index[links["start"].isin(dry) & links["end"].isin(dry)], *whole}
        assert step["fall_without_leak"] == pytest.approx(fall, abs=step["std_without_leak"])
        assert step["fall_with_leak"] == pytest.approx(fall + FLOW, abs=step["std_with_leak"])
        assert step["fall_without_leak"] < step["threshold"] < step["fall_with_leak"]
        assert 10 < step["least_pressure"] <= pressure.min() + 1e-3
        assert step["meters"] == "IN"
        assert step["probability"] > 0.05
    assert list(plan.steps["probability"]) == pytest.approx(
        [probability[list(one)].sum() for one in plan.steps["isolates"]]
    )
    assert plan.steps["search"].is_monotonic_increasing
    assert not plan.steps["shut"].explode().duplicated().any()
    assert any("any pipe can be shut" in note for note in plan.notes)


@pytest.mark.parametrize(
    "limits",
    [{"max_valves": 2}, {"max_demand": 0.0005}, {"keep": ("J3_3", "J2_2")}, {"hours": (13,)}],
    ids=str,
)
def test_no_step_breaks_a_limit_in_plain_epanet(limits):
    plan = planned(**limits)
    assert plan.steps.loc[1, ["shut", "time"]].tolist() != planned().steps.loc[1, ["shut", "time"]].tolist()
    for step in every_step(plan):
        fall, pressure = field.in_epanet(step["shut"], step["time"].hour)
        assert len(step["shut"]) <= limits.get("max_valves", 6)
        assert fall <= limits.get("max_demand", 1) + 1e-7
        assert set(limits.get("keep", ())) <= set(pressure.index)
        assert pressure.min() >= 10
        assert step["time"].hour in limits.get("hours", range(5))


def main_with_a_bypass(bypass, shut=(), dry=()):
    """The bypass is the only other way to a large user at the far end of the main."""
    names = [f"n{at}" for at in range(20)]
    lines = ["[JUNCTIONS]", *(f"{name} 0 {0.05 * (name not in dry)}" for name in names), "far 0 5", "tip 0 0"]
    lines += ["[RESERVOIRS]", "r 50", "[PIPES]", f"bypass n0 far 300 {bypass} 120", "spur n9 tip 300 100 120"]
    lines += [f"{a}{b} {a} {b} 100 200 120" for a, b in zip(["r", *names], [*names, "far"], strict=True)]
    return "\n".join([*lines, "[STATUS]", *(f"{link} Closed" for link in shut), "[OPTIONS]", "Units LPS"])


@pytest.mark.parametrize(("bypass", "least", "shuts_main"), [(70, 10, True), (70, 45, False), (40, 10, False)])
def test_no_step_starves_the_far_side_in_plain_epanet(bypass, least, shuts_main):
    net, leak = from_text(main_with_a_bypass(bypass), "main"), leakkit.Leak(pipe="n7n8", flow=0.003, start=field.DAY)
    scada = leakkit.simulate(net, sensors=["rn0"], leaks=leak, step=3600, demand_cv=0.02).scada
    steps = every_step(leakkit.plan(net, scada, since=SINCE, keep="far", min_pressure=least))
    assert steps
    assert any(link.startswith("n") for step in steps for link in step["shut"]) == shuts_main
    for step in steps:
        head = plain.epanet(main_with_a_bypass(bypass, step["shut"], step["junctions"])).head.iloc[0]
        assert head.drop(list(step["junctions"])).min() >= least


def test_three_advised_steps_find_the_pipe():
    net, rows = field.district(), []
    for _ in range(3):
        step = leakkit.plan(net, field.readings(), since=SINCE, findings=field.findings(*rows)).steps.iloc[0]
        fall = field.in_epanet(step["shut"], step["time"].hour)[0] + FLOW * (LEAK in step["isolates"])
        rows.append((step["time"], "step", step["elements"], 1e3 * fall))
    found = leakkit.locate(net, field.readings(), since=SINCE, findings=field.findings(*rows))
    assert LEAK in found.search_area.pipes
    assert found.search_area.length < 0.25 * planned().location.search_area.length
    assert found.findings["time"].dt.day.tolist() == [4, 5, 6]
    assert not found.warnings


def test_the_valves_of_a_night_are_right_whichever_way_it_goes():
    night = planned().sequence
    assert len(night) == 7
    assert night.loc[1, "close"] == planned().steps.loc[1, "shut"]
    for _, step in night.iterrows():
        for later in (night.loc[one] for one in step[["if_inside", "if_outside"]].dropna()):
            assert set(step["shut"]) - set(later["open"]) | set(later["close"]) == set(later["shut"])
            assert later["search"] < step["search"]


def test_a_night_turns_fewer_valves_than_the_best_steps_would(monkeypatch):
    usual = planned().sequence["close"].map(len).sum()
    monkeypatch.setattr(step_search, "_VALVE_COST", 1.0)
    assert usual < planned.__wrapped__().sequence["close"].map(len).sum()


def test_only_listed_valves_are_shut_and_a_pipe_goes_with_its_side_of_the_valve():
    net = field.district()
    links = net.links.drop(index=["IN", "S1_1", "S2_2", "E0_2"])
    table = pd.DataFrame({"link": links.index, "node": links["start"]})
    plan = leakkit.plan(net, field.readings(), since=SINCE, valves=table)
    for step in every_step(plan):
        assert step["at"] == tuple(links["start"][list(step["shut"])])
        assert set(step["isolates"]) == set(net.links.index[net.links["end"].isin(field.cut_off(net, step["shut"]))])
    assert plan.location.segments["probability"].sum() == pytest.approx(1)
    assert not any("any pipe" in note for note in plan.notes)


def test_a_pipe_with_a_valve_at_each_end_can_be_shut_off_alone():
    table = pd.DataFrame({"link": LEAK, "node": ["J2_3", "J3_3"]})
    step = leakkit.plan(field.district(), field.readings(), since=SINCE, valves=table).steps.iloc[0]
    assert step[["shut", "at", "isolates", "junctions"]].tolist() == [(LEAK,), (None,), (LEAK,), ()]
    assert leakkit.plan(field.district(), field.readings(), since=SINCE, valves=table, max_valves=1).steps.empty


def test_pumps_keep_their_water_and_an_unmetered_tank_is_named():
    net = grid.town()
    for pipe in ("E3_3", "UP2"):
        leak = leakkit.Leak(pipe=pipe, flow=0.003, start=field.DAY)
        scada = leakkit.simulate(net, sensors=["J0_2", "T", "IN", "PUMP"], leaks=leak, step=3600).scada
        plan = leakkit.plan(net, scada, since=SINCE)
        assert not {"J3_4", "H0"} & {node for step in every_step(plan) for node in step["junctions"]}
        assert plan.steps.loc[1, "meters"] == ("IN - PUMP" if pipe == "E3_3" else "PUMP + outflow of T")
    assert any("outflow of T" in note for note in plan.notes)


def test_a_noisy_meter_tells_less(tmp_path):
    net, table = field.district(), field.readings().readings * [1, 1e3]
    table.to_csv(tmp_path / "scada.csv")
    sensors = pd.DataFrame({"tag": "flow:IN", "element": "IN", "kind": "flow", "unit": "L/s", "accuracy": [2.0]})
    plan = leakkit.plan(net, leakkit.read_scada(tmp_path / "scada.csv", net, sensors=sensors), since=SINCE)
    assert plan.steps.loc[1, "std_without_leak"] > 0.002
    assert plan.steps.loc[1, "search"] / plan.search > 1.25 * planned().steps.loc[1, "search"] / planned().search


def test_the_scatter_of_fine_readings_is_allowed_for():
    leak = leakkit.Leak(pipe=LEAK, flow=FLOW, start=field.DAY)
    made = leakkit.simulate(
        field.district(), sensors=["J0_1", "IN"], leaks=leak, step=300, demand_cv=0.02
    ).scada.readings
    made["flow:IN"] += np.random.default_rng(0).normal(0, 0.001, len(made))
    step = leakkit.plan(field.district(), leakkit.Scada.from_si(made, field.district()), since=SINCE).steps.iloc[0]
    assert step["std_without_leak"] == pytest.approx(0.001, rel=0.3)


def test_a_large_metered_draw_is_left_its_supply():
    net, sensors = from_text(field.text(more={"DEMANDS": ["J3_3 5"]}), "export"), ["J0_1", "IN", "demand:J3_3"]
    scada = leakkit.simulate(
        net, sensors=sensors, leaks=leakkit.Leak(pipe=LEAK, flow=FLOW, start=field.DAY), step=3600
    ).scada
    assert "J3_3" in planned().steps.loc[1, "junctions"]
    assert "J3_3" not in leakkit.plan(net, scada, since=SINCE).steps.loc[1, "junctions"]


def test_a_test_is_planned_by_the_local_clock_and_not_for_an_hour_that_is_skipped():
    readings = field.readings().readings
    index = pd.date_range("2024-03-28 12:00", periods=len(readings), freq="h", tz="Europe/Rome")
    scada = leakkit.Scada.from_si(readings.set_axis(index), field.district())
    times = [leakkit.plan(field.district(), scada, since=index[24], hours=one).steps["time"][1] for one in (2, [23, 0])]
    assert times[0] == pd.Timestamp("2024-04-01 02:00", tz="Europe/Rome")
    assert times[1] in pd.date_range("2024-03-30 23:00", periods=2, freq="h", tz="Europe/Rome")


@pytest.mark.parametrize(
    "wrong",
    [
        {"max_valves": 0},
        {"max_demand": -1},
        {"keep": "S0_0"},
        {"min_pressure": "high"},
        {"hours": [24]},
        {"hours": []},
        {"start": "X"},
    ],
    ids=str,
)
def test_wrong_arguments_are_refused(wrong):
    with pytest.raises(leakkit.OptionError, match=r"max_|min_|hours|has no node"):
        leakkit.plan(field.district(), field.readings(), since=SINCE, **wrong)
