from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit.evaluation import (
    assess,
    compare,
    comparison,
    distance,
    focus,
    performance_profile,
    pipes_away,
    smallest_leak,
)
from leakkit.simulation.cases import Cases
from leakkit.simulation.mismatch import Mismatch
from tests.study import EXACT, FLOW_METERS, MANOMETERS, network, readings

STUDY = EXACT | {
    "sensors": MANOMETERS + FLOW_METERS,
    "reference": 0,
    "duration": 3600,
    "exponent": 0,
    "demand_cv": 0.03,
}


@pytest.fixture(scope="module")
def net():
    return network("poulakis")


@pytest.mark.parametrize(
    ("other", "metres", "pipes"), [("P-02", 0, 0), ("P-07", 1500, 1), ("P-06", 4000, 4), ("P-13", 3000, 2)]
)
def test_distances_on_the_grid(net, other, metres, pipes):
    assert (distance(net, "P-02", other), pipes_away(net, other, "P-02")) == (metres, pipes)


def test_valves_are_crossed_unless_told_otherwise(ltown):
    assert distance(ltown, "p31", "p673") < distance(ltown, "p31", "p673", through_valves=False) == np.inf


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ([2, 2, 0, 0], 1),
        ([1, 1, 1, 1], 0),
        ([0, 0, 0, 0], 0),
        ([0, 0, 1, 1], -1),
        ([1, 0, 0, 0], 0.5),
        ([1, 1, 1, 0], 0.5),
    ],
)
def test_focus(marks, expected):
    assert focus(pd.Series(marks, list("abcd")), ["a", "b"]) == expected


def test_a_missing_value_reaches_no_threshold():
    values = [0.2, 0.5, 0.9, np.nan]
    assert performance_profile(values, [0, 0.5, 1]).tolist() == [0.75, 0.5, 0]
    assert performance_profile(values, [0, 0.5, 1], at_most=True).tolist() == [0, 0.5, 0.75]


def test_several_leaks_are_paired_with_their_nearest_guesses(net):
    found = leakkit.locate(net, readings(net, MANOMETERS, {"P-26": 114, "P-42": 44.7})[0], method="poulakis", leaks=2)
    right, wrong = assess(found, ["P-42", "P-26"], [0.0447, 0.114]), assess(found, ["P-42", "P-27"])
    assert right[["distance", "rank", "focus", "covered", "flow_error"]].tolist() == pytest.approx(
        [0, 2, 1, 1, 0], abs=1e-4
    )
    assert wrong[["distance", "farthest", "pipes_away", "covered", "area_length"]].tolist() == [500, 1000, 1, 0, 3000]
    tied = replace(found, candidates=found.candidates.assign(score=0.0))
    assert assess(tied, "P-26")["rank"] == 50


def test_processes_and_stored_answers_change_nothing(net, tmp_path, monkeypatch):
    methods = {"angle": {}, "sparse": {"method": "regularised", "norm": "l1"}}

    def run(count, **options):
        return compare(net, methods, flows=[(0.06, 0.1)], count=count, **STUDY, **options)

    plain = run(4)
    run(2, folder=tmp_path, n_jobs=2)
    next(tmp_path.glob("angle-*/0.json")).write_text("{")
    pd.testing.assert_frame_equal(*(one.cases.drop(columns="seconds") for one in (plain, run(4, folder=tmp_path))))
    assert plain.summary["cases"].to_dict() == {"angle": 4, "sparse": 4}
    assert plain.summary["median_pipes_away"]["angle"] == 0
    assert plain.summary["coverage"].isna().tolist() == [True, False]
    assert plain.profile("distance", [0, 1e9])["angle"].tolist() == [plain.summary["exact"]["angle"], 1]
    assert run(1, folder=tmp_path, seed=1).cases["flows"][0] != plain.cases["flows"][0]
    monkeypatch.setattr(comparison, "locate", None)
    assert len(run(4, folder=tmp_path).cases) == 8


def test_the_answers_of_another_leakkit_are_used_with_a_warning(net, tmp_path, monkeypatch):
    study = {"flows": [0.1], "count": 1, "folder": tmp_path, **STUDY}
    before = compare(net, "angle", **study).cases
    monkeypatch.setattr(comparison, "__version__", "99.0")
    monkeypatch.setattr(comparison, "locate", None)
    with pytest.warns(leakkit.LeakkitWarning, match=f"answers of leakkit {leakkit.__version__}"):
        pd.testing.assert_frame_equal(compare(net, "angle", **study).cases, before)


def test_a_failure_counts_as_the_worst_answer(net, monkeypatch):
    def fail(*_, **__):
        raise leakkit.HydraulicError("no solution")

    monkeypatch.setattr(comparison, "locate", fail)
    found = compare(net, "angle", flows=[0.1], pipes="P-01", count=2, **STUDY)
    assert found.summary.loc["angle", ["failed", "coverage", "mean_distance"]].tolist() == [2, 0, 12550]


def test_cases_without_a_leak_have_no_distance(net):
    assert compare(net, ["angle"], flows=[], count=2, **STUDY).summary[["exact", "mean_distance"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"methods": ["angel"]}, "angel"),
        ({"methods": []}, "at least one"),
        ({"flows": 0.1}, "list"),
        ({"demand_c": 1}, "demand_cv"),
    ],
)
def test_bad_studies_are_refused(net, change, message):
    with pytest.raises(leakkit.OptionError, match=message):
        compare(net, **{"methods": ["angle"], "flows": [0.1]} | change)


def test_the_smallest_leak_grows_with_the_errors(net):
    def smallest(noise, between=(0.001, 0.2)):
        study = STUDY | {"demand_cv": 0, "noise_m": noise, "sensors": MANOMETERS, "pipes": ["P-26"]}
        return smallest_leak(net, between=between, method="angle", within=0, count=4, **study)

    quiet, noisy = smallest(0.02), smallest(0.08)
    assert noisy.flow / quiet.flow == pytest.approx(4, rel=0.35)
    assert quiet.success[quiet.flow] == 1 > quiet.success[quiet.success.index < quiet.flow].iloc[-1]
    assert smallest(5.0, (0.001, 0.002)).flow is None


def test_a_rough_town_has_its_own_cases_and_folder(net3, tmp_path):
    study = {"flows": [0.04], "count": 1, "reference": 7200, "duration": 7200, "folder": tmp_path}
    compare(net3, ["angle"], **study)
    found = compare(net3, ["angle"], rough=True, ageing=0.1, by_length=True, anywhere=True, **study).cases
    options = {"reference": 7200, "duration": 7200, "by_length": True, "anywhere": True}
    case = Cases(net3, [0.04], mismatch=Mismatch.rough(ageing=0.1), **options)[0]
    assert (found["pipes"][0], found["flows"][0]) == (case.pipes, case.flows)
    assert len(list(tmp_path.iterdir())) == 2
