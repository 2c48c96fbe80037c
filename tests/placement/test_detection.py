import itertools

import numpy as np
import pytest

import leakkit
from leakkit.placement.detection import beside_storage, dominance_order
from leakkit.search.pareto import front_rows
from tests.detection.published.experiment.test_result import VERSION_1, made_up
from tests.detection.published.test_pressure_comparison import FORK

LEVEL = {"significance": 0.05}


@pytest.fixture(scope="module")
def experiment(net3):
    """Made-up signs: each sensor hears the leaks at junctions with numbers near its own."""
    random, at = np.random.default_rng(0), np.r_[np.full(400, -1), np.tile(np.arange(92), 4)]
    near = (at[:, None] >= 0) * np.exp(-np.abs(at[:, None] - np.arange(92)) / random.uniform(4, 20, 92))
    below = random.random((len(at), 92, 3, 5)) < (0.5 + 0.5 * near)[..., None, None]
    return made_up(net3.junction_ids, np.where(at < 0, "", net3.junction_ids[at]), below)


def place(net, count, experiment, **options):
    return leakkit.place(net, count, method="detection", experiment=experiment, **LEVEL, **options)


def enumerated(experiment, names, sizes):
    alarms, quiet = (experiment.p_values(names) < 0.05).to_numpy(), (experiment.scenarios["site"] == "").to_numpy()
    layouts = [list(one) for size in sizes for one in itertools.combinations(range(len(names)), size)]
    raised = np.array([alarms[:, one].any(axis=1) for one in layouts])
    return np.c_[raised[:, quiet].mean(axis=1), 1 - raised[:, ~quiet].mean(axis=1)]


@pytest.mark.parametrize(("count", "selection"), [(11, "hull"), (11, "hypervolume"), (3, "hull")])
def test_the_front_is_the_enumerated_one(net3, experiment, count, selection):
    names = list(net3.junction_ids[12:78:6])
    found = place(net3, count, experiment, candidates=names, selection=selection, evaluations=1000)
    points = enumerated(experiment, names, range(count + 1))
    assert found.front[["false_positive", "false_negative"]].to_numpy() == pytest.approx(points[front_rows(points)])
    assert len(found.sensors) == count
    assert found.curve.loc[3, "detection_error"] == pytest.approx(np.hypot(*enumerated(experiment, names, [3]).T).min())


def test_figures_count_installed_sensors_and_the_watched_area(net3, experiment):
    options = {"installed": ["pressure:109", "flow:10"], "watch": ["junction:141", "junction:205"], "evaluations": 100}
    found = place(net3, 2, experiment, forbidden="205", **options)
    assert not {"109", "205"} & set(found.sensors["element"])
    layout = ["pressure:109", *found.sensors.index]
    assert found.figures.iloc[1:].tolist() == pytest.approx(experiment.ratios(layout, sites=["141", "205"], **LEVEL))
    scores = leakkit.score_layout(
        net3, layout, methods="detection", experiment=experiment, watch=options["watch"], **LEVEL
    )
    assert scores.equals(found.figures)


def test_a_budget_is_kept(net3, experiment):
    found = place(net3, None, experiment, costs={"pressure": 2}, budget=5, evaluations=200)
    assert (found.front["cost"].max(), found.sensors["cost"].sum()) == (4, 4)


def test_the_filters(net3, experiment):
    assert sorted(net3.node_ids[beside_storage(net3)]) == ["10", "20", "40", "50", "60"]
    assert dominance_order(np.array([1, 2, 3, 1]), np.array([5, 4, 6, 7])).tolist() == [0, 0, 2, 0]
    kept = place(net3, 2, experiment, evaluations=20).details["dominance_order"]
    sites = net3.junction_ids.difference(["10", "20", "40", "50", "60"])
    order = dominance_order(*np.array([experiment.ratios(one, **LEVEL) for one in sites]).T)
    assert sorted(kept.values()) == sorted(order)[:14]


def test_without_a_file_it_simulates_and_says_so(tmp_path):
    (tmp_path / "fork.inp").write_text(FORK)
    found = leakkit.place(tmp_path / "fork.inp", 2, method="detection", leak_flow=0.02, nights=2, evaluations=20)
    assert found.sensors["element"].tolist() == ["B", "C"]
    assert found.figures["false_negative"] == pytest.approx(1 / 3, abs=0.05)
    assert "no stored experiment" in found.notes[0]


def test_refusals(net3, ltown):
    with pytest.raises(leakkit.OptionError, match="pressure sensors only"):
        place(net3, 1, VERSION_1, kinds="flow")
    with pytest.raises(leakkit.OptionError, match="did not observe the sensors at 141"):
        place(net3, 1, VERSION_1, installed="pressure:141")
    with pytest.raises(leakkit.OptionError, match="only 5 of the candidate"):
        place(net3, 6, VERSION_1)
    with pytest.raises(leakkit.OptionError, match="is of Net3"):
        place(ltown, 1, VERSION_1)
