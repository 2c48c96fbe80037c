import inspect
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import pytest

import leakkit
from leakkit.cli.simulate import Errors
from leakkit.storage.formats import SIMULATION
from tests.towns import LOOP, PUMPED, SWITCHED


@pytest.fixture
def exported(cli):
    Path("net.inp").write_text(PUMPED + SWITCHED + "[COORDINATES]\na 0 0\n")
    return cli(
        "simulate", "net.inp", "--out", ".", "--step-min", 60, "--sensor", "b,d,da", "--pressure-sensors", 0, "--json"
    ).json


def test_the_command_has_the_functions_defaults():
    defaults = inspect.signature(leakkit.simulate).parameters
    assert asdict(Errors()) == {name: defaults[name].default for name in asdict(Errors())}


def test_a_leak_starts_halfway_unless_told(cli):
    Path("net.inp").write_text(LOOP)
    leaks = ["--leak", "pipe=bc,flow_lps=2", "--leak", "junction=e, diameter_mm=8, start=2024-01-01 03:00"]
    first, second = cli("simulate", "net.inp", "--out", "o", "--step-min", 60, *leaks, "--json").json["leaks"]
    assert (first["start"], first["flow_lps"]) == ("2024-01-02T00:00:00", pytest.approx(2))
    assert (second["start"], second["flow_lps"]) == ("2024-01-01T03:00:00", pytest.approx(1.28, abs=0.02))


def test_check_finds_nothing_wrong_with_right_data(cli, exported):
    report = cli("check", "net.inp", "scada.csv", "--json").json
    assert report["findings"] == []
    assert report["network"]["elements"] == {"junction": 4, "reservoir": 1, "tank": 1, "pipe": 5, "pump": 1}
    assert (report["network"]["length_m"], report["network"]["demand_lps"]) == pytest.approx((2000, 20))
    assert (report["scada"]["rows"], report["scada"]["step_s"]) == (exported["rows"], 3600)
    assert report["scada"]["zones"] == [
        {"junctions": 4, "length_m": pytest.approx(2000), "meters": ["pump"], "unmetered": []}
    ]
    assert report["scada"]["sensors"][0]["rms_m"] < 1
    assert "Nothing looks wrong." in cli("check", "net.inp", "scada.csv").out


@pytest.mark.parametrize(
    ("column", "factor", "hint"),
    [
        ("flow_lps:pump", 3.6, "--unit flow:pump=m3/h"),
        ("pressure_m:b", 1.422, "--unit pressure:b=psi"),
        ("flow_lps:pump", -1, "face against"),
    ],
)
def test_check_hints_at_the_cause_of_a_wrong_column(cli, exported, column, factor, hint):
    table = pd.read_csv("scada.csv")
    table[column] *= factor
    table.rename(columns={column: column.partition(":")[2]}).to_csv("odd.csv", index=False)
    (finding,) = cli("check", "net.inp", "odd.csv", "--json").json["findings"]
    assert hint in finding


def test_check_names_cut_off_nodes_and_negative_pressures(cli):
    Path("net.inp").write_text(LOOP.replace("c 4 6", "c 70 6").replace("e 1 2", "e 1 0") + "[STATUS]\nde closed\n")
    network = cli("check", "net.inp", "--json").json["network"]
    assert (network["cut_off"], network["negative_pressure"]) == (["e"], ["c"])


def test_encoding_leaves_a_utf8_network_alone(cli):
    Path("net.inp").write_text(LOOP.replace("\ne 1", "\nŁąka 1").replace("d e", "d Łąka"), encoding="utf-8")
    Path("data.csv").write_text("time,Łąka\n2024-01-01 00:00,58.9\n", encoding="cp1250")
    report = cli("check", "net.inp", "data.csv", "--encoding", "cp1250", "--json").json
    assert report["scada"]["sensors"][0]["sensor"] == "pressure:Łąka"


def test_montecarlo_matches_a_step_of_scada(cli, exported):
    Path("groups.csv").write_text("Node;Group\nb;1\nc;1\n")
    options = [
        "net.inp",
        "scada.csv",
        "--at",
        "2024-01-01 00:00",
        "--count",
        30,
        "--groups",
        "groups.csv",
        "--level-tolerance",
        0.05,
    ]
    report = cli("montecarlo", *options, "--out", "o", "--json").json
    assert 0 < report["acceptance"] <= 1
    assert [row["sensor"] for row in report["summary"]] == list(pd.read_csv("scada.csv").columns[1:])
    assert len(pd.read_csv("o/readings.csv")) == 30
    assert "agreed with the readings" in cli("montecarlo", *options).out
    assert "At the end, 2 h" in cli("montecarlo", "net.inp", "--count", 3, "--duration-h", 2).out


def test_a_given_size_replaces_the_rough_one_even_if_it_is_the_default(cli):
    Path("net.inp").write_text(LOOP)
    command = ["simulate", "net.inp", "--step-min", 60, "--out", "o", "--json"]
    for options, expected in (
        ([], (0.005, 0, 0)),
        (["--drift-m", 0.2], (0.005, 0.2, 0)),
        (["--rough"], (0.03, 0.05, 0.2)),
        (["--rough", "--noise-m", 0.005, "--drift-m", 0], (0.005, 0, 0.2)),
    ):
        settings = cli(*command, *options).json["settings"]
        assert (settings["noise_m"], settings["drift_m"], settings["old_leaks"]) == expected


def test_changes_and_positions_reach_the_truth(cli):
    Path("net.inp").write_text(LOOP)
    command = ["simulate", "net.inp", "--step-min", 60, "--sensor", "b,flow:in", "--out", "o", "--old-leaks", 0.1]
    command += ["--leak", "pipe=ab,position=0.2,flow_lps=1", "--change", "jump=b,size_m=-0.3", "--change", "shut=bc"]
    command += ["--change", "customer=c,size_lps=2,start=2024-01-01 06:00"]
    assert "Old leaks: 1," in cli(*command).out
    truth = SIMULATION.read("o/truth.json")
    assert truth["leaks"][0]["position"] == 0.2
    assert [tuple(change.values()) for change in truth["changes"]] == [
        ("customer", "c", "2024-01-01T06:00:00", None, 2, None),
        ("jump", "pressure:b", "2024-01-02T00:00:00", -0.3, None, None),
        ("shut", "bc", "2024-01-02T00:00:00", None, None, None),
    ]
    assert truth["old_leaks"][0]["flow_lps"] == pytest.approx(2.2, rel=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("closed=bc", "needs one of shut"),
        ("jump=b", "size_m must be a number"),
        ("jump=b,size_lps=1", "one of jump, start, size_m"),
        ("shut=bc,opened=ab", "each key"),
        ("shut=bc,start=2023-01-01", "before the first row"),
    ],
)
def test_a_bad_change_is_named(cli, text, message):
    Path("net.inp").write_text(LOOP)
    done = cli("simulate", "net.inp", "--change", text, "--out", "o")
    assert (done.code, f"--change {text}: " in done.err, message in done.err) == (2, True, True)
