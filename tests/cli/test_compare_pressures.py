from pathlib import Path

import pandas as pd
import pytest

import leakkit
from tests.detection.hourly import hourly

LEAK = ["--leak", "junction=141,flow_lps=15"]


def test_the_json_is_the_functions_result_in_litres_and_metres(cli, net3):
    options = ["--sensor", "141,205", "--count", 40, "--time-h", 2, "--demand-cv", 0.2, "--seed", 3]
    content = cli("compare-pressures", "Net3", *LEAK, *options, "--json").json
    leak = leakkit.Leak(junction="141", flow=0.015)
    found = leakkit.compare_pressures(net3, leak, ["141", "205"], count=40, time=7200, demand_cv=0.2, seed=3)
    assert content == found.to_dict() | {"files": []}
    assert (content["count"], content["leak_lps"]) == (40, pytest.approx(15))
    first, drop = content["junctions"][0], found.without_leak["141"].median() - found.with_leak["141"].median()
    assert list(first) == ["junction", "median_with_leak_m", "median_without_leak_m", "drop_m", "t", "p_value"]
    assert (first["junction"], first["drop_m"]) == ("141", pytest.approx(drop))


def test_it_prints_the_clearest_junctions_and_writes_all(cli):
    outcome = cli("compare-pressures", "Net3", *LEAK, "--count", 30, "--out", "out")
    table = pd.read_csv("out/junctions.csv", dtype={"junction": str}).set_index("junction")
    assert outcome.out.splitlines()[2].split()[0] == table["t"].abs().idxmax()
    assert "And 52 more" in outcome.out
    for name in ("with_leak", "without_leak"):
        pressures = pd.read_csv(f"out/{name}.csv", index_col="realisation")
        assert pressures.shape == (30, 92)
        assert pressures["pressure_m:141"].median() == pytest.approx(table.loc["141", f"median_{name}_m"])
    assert "15 L/s" in Path("out/report.html").read_text(encoding="utf-8")
    assert len(list(Path("out").iterdir())) == 4


def test_a_step_of_readings(cli, net3):
    table = hourly(net3, 1, cv=0.1)
    table = table.mul([1e3 if "flow" in name else 1 for name in table])
    table.columns = [name.replace(":", "_lps:" if "flow" in name else "_m:") for name in table]
    table.to_csv("scada.csv", index_label="time")
    given = ["compare-pressures", "Net3", "scada.csv", *LEAK, "--sensor", "141", "--count", 50, "--demand-cv", 0.1]
    (row,) = cli(*given, "--at", "2024-01-01 02:00", "--json").json["junctions"]
    assert (row["drop_m"] > 0, row["p_value"] < 1e-6) == (True, True)
    assert cli(*given, "--at", "2030-01-01").code == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give the leak"),
        (["--leak", "junction=141"], "one of flow_lps"),
        (["--leak", "junction=nowhere,flow_lps=1"], "nowhere"),
        ([*LEAK, "--sensor", "River"], "no junction 'River'"),
        ([*LEAK, "--count", 1], "count must be"),
        ([*LEAK, "--time-h", -1], "--time-h must be"),
        ([*LEAK, "--at", "2024-01-01"], "both SCADA files and --at"),
        ([*LEAK, "scada.csv"], "both SCADA files and --at"),
        ([*LEAK, "scada.csv", "--at", "2024-01-01", "--time-h", 1], "either --time-h"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli("compare-pressures", "Net3", *arguments, "--out", "out")
    assert (outcome.code, outcome.out, Path("out").exists()) == (2, "", False)
    assert message in outcome.err
