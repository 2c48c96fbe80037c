from pathlib import Path

import pandas as pd
import pytest

import leakkit

FLEET = ["--sensor", "111,151", "--count", 200]


def test_the_json_is_the_functions_result_in_litres_and_metres(cli, net3):
    options = ["--coefficient-lps", 2, "--time-h", 1, "--demand-cv", 0.1, "--two-sided", "--seed", 3]
    content = cli("threshold-ratios", "Net3", *FLEET, *options, "--json").json
    found = leakkit.threshold_ratios(
        net3, ["111", "151"], leak_coefficient=0.002, time=3600, demand_cv=0.1, two_sided=True, count=200, seed=3
    )
    assert content == found.to_dict() | {"files": []}
    assert (content["two_sided"], content["any_sensor"]) == (True, found.any_sensor.to_dict())
    assert content["junctions"][net3.junction_ids.get_loc("141")] == {
        "junction": "141",
        "leak_lps": 1e3 * found.leak_flow["141"],
        "own_threshold_m": found.thresholds.loc["141", "own"],
        "fleet_threshold_m": found.thresholds.loc["141", "fleet"],
        "own_false_positive": found.false_positives.loc["141", "own"],
        "fleet_false_positive": found.false_positives.loc["141", "fleet"],
    }


@pytest.mark.parametrize(("flags", "sides"), [([], "one-sided"), (["--two-sided"], "two-sided")])
def test_it_says_which_test_it_made_and_writes_every_junction(cli, flags, sides):
    outcome = cli("threshold-ratios", "Net3", *FLEET, *flags, "--out", "out")
    assert f"the {sides} threshold test, in 200 simulated scenarios" in outcome.out
    assert pd.read_csv("out/junctions.csv")["leak_lps"].tolist() == pytest.approx([3] * 92)
    assert sorted(path.name for path in Path("out").iterdir()) == ["junctions.csv", "report.html"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name the junctions"),
        (["--sensor", "River"], "no junction 'River'"),
        ([*FLEET, "--leak-lps", 0], "--leak-lps must be"),
        ([*FLEET, "--leak-lps", 1, "--coefficient-lps", 1], "not both"),
        ([*FLEET, "--time-h", "nan"], "--time-h must be"),
        (["--sensor", "111", "--count", 0], "count must be"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli("threshold-ratios", "Net3", *arguments, "--out", "out")
    assert (outcome.code, outcome.out, Path("out").exists()) == (2, "", False)
    assert message in outcome.err
