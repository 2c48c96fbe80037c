from pathlib import Path

import pandas as pd
import pytest

import leakkit
from tests import grid

SINCE = ("--since", "2024-01-02 00:00")


@pytest.fixture
def files(cli):
    Path("town.inp").write_text(grid.text())
    leak = leakkit.Leak(pipe="S2_1", flow=0.004, start=86400)
    leakkit.simulate(grid.town(), sensors=grid.SENSORS, leaks=leak, step=3600).save("data")
    return "town.inp", "data/scada.csv"


def test_json_has_the_fixed_keys_and_nothing_is_written(cli, files):
    before = sorted(Path().rglob("*"))
    found = cli("locate", *files, *SINCE, "--json").json
    assert found["leak_probability"] > 0.99
    assert found["candidates"][0]["pipe"] == "S2_1"
    assert found["candidates"][0]["flow_lps"] == pytest.approx(4, rel=0.2)
    assert found["search_area"] == {"level": 0.9, "pipes": ["S2_1"], "length_m": pytest.approx(250)}
    assert found["since"] == "2024-01-02T00:00:00"
    assert sorted(Path().rglob("*")) == before


def test_what_a_method_does_not_give_is_null(cli, files):
    found = cli("locate", *files, *SINCE, "--method", "angle", "--json").json
    assert found["leak_probability"] is None
    assert found["candidates"][0]["probability"] is None


def test_several_leaks_give_combinations(cli, files):
    assert "S2_1" in cli("locate", *files, *SINCE, "--leaks", 2, "--json").json["combinations"][0]["pipes"]


def test_text_and_files(cli, files):
    outcome = cli("locate", *files, *SINCE, "--out", "found")
    assert "The likeliest pipe is S2_1" in outcome.out
    assert "100" not in outcome.out.split("\n")[0]
    assert pd.read_csv("found/candidates.csv")["pipe"][0] == "S2_1"
    assert Path("found/report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--since", "soon"), "--since"),
        (("--leaks", "many"), "--leaks"),
        (("--method", "best"), "bayes"),
        (("--option", "since=1"), "--option"),
        (("--pipe", "S9_9"), "S9_9"),
    ],
)
def test_bad_input(cli, files, arguments, message):
    outcome = cli("locate", *files, *arguments, "--json")
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_demo_finds_its_own_leak(cli):
    found = cli("demo", "--json").json
    assert found["truth"]["distance_m"] <= 300
    assert found["leak_probability"] > 0.9
    assert not list(Path().iterdir())
