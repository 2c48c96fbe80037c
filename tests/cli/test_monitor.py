import json
import os
from pathlib import Path

import pandas as pd

import leakkit
from tests import grid

DAY = 86400


def test_daily_runs_report_a_leak_once_and_score(cli):
    Path("town.inp").write_text(grid.town().deck.source)
    leak = leakkit.Leak(pipe="E3_0", coefficient=0.004 / 7, start=4.3 * DAY)
    leakkit.simulate(grid.town(), sensors=grid.SENSORS, leaks=leak, duration=7 * DAY, step=1800).save("data")
    table = pd.read_csv("data/scada.csv")
    table[: 4 * 48].to_csv("first.csv", index=False)
    table[4 * 48 :].to_csv("second.csv", index=False)
    Path("repairs.csv").write_text("pipe,time\nE3_0,2024-01-07 22:00\n")
    state = ("--state", "town.state", "--json")

    assert cli("monitor", "town.inp", "first.csv", *state).json["leaks"] == []
    (found,) = cli("monitor", "town.inp", "second.csv", *state, "--repairs", "repairs.csv", "--out", "o").json["leaks"]
    assert (found["pipe"], found["is_new"], found["repaired"]) == ("E3_0", True, "2024-01-07T22:00:00")
    assert "2024-01-05T05" < found["start"] < found["reported"] < "2024-01-06"
    assert 3 < found["flow_lps"] < 5
    assert pd.read_csv("o/leaks.csv")["pipe"].tolist() == ["E3_0"]

    again = cli("monitor", "town.inp", "second.csv", *state).json
    assert again["leaks"] == [found | {"is_new": False}]
    Path("reports.json").write_text(json.dumps(again))
    truth = ("data/truth.json", "--leak-flows", "data/leak_flows.csv", "--json")
    score = cli("score", "town.inp", "reports.json", *truth).json
    assert (score["hits"], score["false_reports"]) == (1, 0)

    refused = cli("monitor", "Net3", "second.csv", *state)
    assert (refused.code, refused.out) == (2, "")


def test_a_report_that_could_not_be_written_stays_new(cli, monkeypatch):
    Path("town.inp").write_text(grid.town().deck.source)
    leak = leakkit.Leak(pipe="E3_0", coefficient=0.004 / 7, start=4.3 * DAY)
    leakkit.simulate(grid.town(), sensors=grid.SENSORS, leaks=leak, duration=5 * DAY, step=1800).save("data")
    run, replace = ("monitor", "town.inp", "data/scada.csv", "--state", "town.state", "--out", "o"), os.replace

    def locked(source, target):
        if Path(target).name == "leaks.csv":
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", locked)
        assert cli(*run).code == 2
    assert "L/s is being lost in 1 place" in cli(*run).out
    assert pd.read_csv("o/leaks.csv")["is_new"].tolist() == pd.read_csv("o/losses.csv")["is_new"].tolist() == [True]
    assert [one["is_new"] for one in cli(*run, "--json").json["leaks"]] == [False]
