import json
from pathlib import Path

import pandas as pd
import pytest

import leakkit

GRID = Path(__file__).parents[2] / "networks" / "poulakis.inp"


def test_json_has_the_layout_of_the_function_in_the_commands_units(cli):
    found = cli("place", GRID, "--count", 3, "--leak-lps", 40, "--demand-cv", 0.02, "--noise-m", 0.02, "--json").json
    same = leakkit.place(leakkit.load(GRID), 3, leak_flow=0.04, demand_cv=0.02, noise_m=0.02)
    assert [(one["kind"], one["element"]) for one in found["sensors"]] == [
        ("pressure", name) for name in same.sensors["element"]
    ]
    assert [row["count"] for row in found["curve"]] == [1, 2, 3]
    assert found["figures"][found["objective"]] == same.figures.iloc[0]
    assert found == same.to_dict()
    assert (found["leak_lps"], found["noise_m"]) == (40, 0.02)
    assert not list(Path().iterdir())


def test_lists_costs_options_and_files(cli):
    Path("sites.txt").write_text("J-05\n\nJ-12\r\nflow:P-20\nJ-30\n")
    arguments = ["--candidate", "@sites.txt", "--forbid", "J-30", "--installed", "J-02,J-03", "--watch", "P-20"]
    arguments += ["--cost", "flow=4", "--budget", 5, "--method", "entropy", "--option", "samples=5", "--out", "o"]
    outcome = cli("place", GRID, *arguments)
    layout = pd.read_csv("o/layout.csv")
    assert layout["cost"].tolist() == [4, 1]
    assert layout["element"][0] == "P-20"
    assert all(name in outcome.out for name in layout["element"])
    assert "One more" in outcome.out
    assert pd.read_csv("o/curve.csv")["count"].tolist() == [0, 1, 2]
    assert len(json.loads(Path("o/placement.json").read_text())["installed"]) == 2


def test_a_users_layout_is_scored_on_every_objective(cli):
    found = cli("place", GRID, "--score", "--installed", "J-05,J-20,J-31", "--option", "samples=5", "--json").json
    assert found["sensors"] == []
    assert found["scores"].keys() >= {"mean_distance_m", "isolable_pairs", "expansion_distance_m", "information_nats"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--count"),
        (["--count", 2, "--leak-lps", -1], "--leak-lps"),
        (["--count", 2, "--watch", "@none.txt"], "none.txt"),
        (["--count", 2, "--cost", "flow=dear"], "cost of flow"),
        (["--count", 2, "--option", "count=3"], "not an option"),
        (["--score"], "needs a pressure sensor"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli("place", GRID, *arguments, "--json")
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
