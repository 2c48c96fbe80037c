import json
from pathlib import Path

import pandas as pd
import pytest

from tests import field

GIVEN = ["town.inp", "scada.csv", "--since", field.SINCE]


@pytest.fixture(autouse=True)
def files(cli):
    Path("town.inp").write_text(field.text())
    (field.readings().readings * [1, 1e3]).to_csv("scada.csv")


def test_a_planned_step_comes_back_as_a_finding(cli):
    made = cli("plan", *GIVEN, "--json", "--out", "job", "--max-valves", 4, "--hours", "23-1,3", "--keep", "J1_1,J0_4")
    step = made.json["steps"][0]
    assert len(step["shut"]) <= 4
    assert step["fall_with_leak_lps"] - step["fall_without_leak_lps"] == pytest.approx(4, abs=0.6)
    assert "any pipe can be shut" in made.err
    assert pd.read_csv("job/steps.csv")["elements"][0] == step["elements"]
    assert pd.read_csv("job/route.csv")["link"].tolist() == [one["link"] for one in made.json["route"]]
    features = json.loads(Path("job/plan.geojson").read_text())["features"]
    first = [(one["properties"], one["geometry"]["type"]) for one in features if one["properties"]["step"] == 1]
    assert [(row["link"], shape) for row, shape in first if row["role"] == "valve"] == [
        (one, "Point") for one in step["shut"]
    ]
    assert [row["link"] for row, _ in first if row["role"] == "isolated"] == step["isolates"]
    row = f"{step['time']},step,{step['elements']},{step['fall_with_leak_lps']}"
    Path("found.csv").write_text(f"time,kind,elements,flow_lps\n{row}\n")
    found = cli("locate", *GIVEN, "--findings", "found.csv", "--json").json
    assert set(found["search_area"]["pipes"]) <= {*step["isolates"]}
    assert found["search_area"]["length_m"] == pytest.approx(step["inside_area_length_m"], rel=0.2)
    assert found["findings"][0]["flow_lps"] == pytest.approx(step["fall_with_leak_lps"])
    assert cli("plan", *GIVEN, "--findings", "found.csv", "--json").json["search_area"] == found["search_area"]
    assert "not used" in cli("monitor", *GIVEN[:2], "--findings", "found.csv").err


def test_the_night_is_printed_as_a_crew_reads_it(cli):
    headings = next(line for line in cli("plan", *GIVEN).out.splitlines() if line.lstrip().startswith("Step"))
    assert " ".join(headings.split()) == "Step Open Shut Fall with the leak (L/s) Without Then"


def test_locate_names_the_valves_of_the_likeliest_segment(cli):
    links = field.district().links
    pd.DataFrame({"link": links.index, "node": links["start"]}).to_csv("valves.csv", index=False)
    best = cli("locate", *GIVEN, "--valves", "valves.csv", "--json").json["segments"][0]
    assert set(best["pipes"]) <= set(best["shut"])
    text = cli("locate", *GIVEN, "--valves", "valves.csv", "--out", "found").out
    assert f"To isolate it, shut {best['shut'][0]} at {best['at'][0]}" in text
    assert "The likeliest valve segments" in Path("found/report.html").read_text(encoding="utf-8")


def test_a_plan_with_no_step_still_gives_the_route(cli):
    made = cli("plan", *GIVEN, "--max-demand-lps", 0, "--out", "job")
    assert made.out.startswith("No step test within the limits would narrow the search. Listen along")
    assert pd.read_csv("job/steps.csv").empty


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (["--hours", "night"], "--hours takes hours"),
        (["--max-demand-lps", "-1"], "--max-demand-lps must be"),
        (["--findings", "none.csv"], "none.csv"),
        (["--background", "map.png"], "Give --out too"),
        (["--background", "map.png", "--out", "job"], "map.png: cannot be read"),
        (["--valves", "route.csv", "--out", "."], "would write over the input"),
    ],
)
def test_bad_input_is_refused(cli, wrong, message):
    Path("route.csv").write_text("link,node\nS0_0,J0_0\n")
    made = cli("plan", *GIVEN, *wrong)
    assert (made.code, made.out) == (2, "")
    assert message in made.err
