"""Command lines as they arrive on Windows, where no shell expands them, and IDs that look like syntax."""

import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.core

from leakkit.cli import COMMANDS, _paths, main
from leakkit.cli._options import listed, parse_leak
from leakkit.errors import OptionError
from leakkit.network.loading import from_text
from tests.towns import LOOP


@pytest.fixture
def windows(cli, capsys, monkeypatch):
    """Run a command from `sys.argv`, which is when Typer expands arguments, and give its JSON or its error."""
    system = SimpleNamespace(**vars(os) | {"name": "nt"})  # os.name itself would turn pathlib's paths into Windows's
    for module in (typer.core, _paths):
        monkeypatch.setattr(module, "os", system)
    Path("town.inp").write_text(LOOP)
    for day in (1, 2):
        rows = "".join(f"2024-01-0{day} {hour:02}:00,{57 + hour / 100},{hour}\n" for hour in range(24))
        Path(f"day [{day}].csv").write_text(f"time,b,Temperature\n{rows}")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["leakkit", *arguments, "--json"])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return err if stop.value.code else json.loads(out)

    return run


@pytest.mark.parametrize(("files", "rows"), [("*.csv", 48), ("day [2]*", 24), ("day [1].csv", 24), ("day ?[12]*", 48)])
def test_files_are_expanded_and_other_values_are_not(windows, files, rows):
    Path("Template.docx").touch()
    scada = windows("check", "*.inp", files, "--ignore", "Temp*")["scada"]
    assert (scada["rows"], [one["sensor"] for one in scada["sensors"]]) == (rows, ["pressure:b"])


def test_the_home_folder_and_variables_in_a_file_name(windows, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE", "DATA"):
        monkeypatch.setenv(name, str(tmp_path))
    assert windows("check", "~/town.inp", "$DATA/*.csv", "--ignore", "Temp*")["scada"]["rows"] == 48
    windows("sensitivity", "town.inp", "--out", "~/result")
    assert (tmp_path / "result" / "sensitivity.csv").exists()


def test_a_pattern_that_matches_no_file_or_too_many(windows):
    assert "*.xlsx: no such file" in windows("check", "town.inp", "*.xlsx")
    assert "must name one file, but matches day [1].csv, day [2].csv" in windows("check", "*.csv")


@pytest.mark.parametrize("name", ["=A1+B2-P3", "a=b", "a,b", "a,b=c", "flow:1", "p="])
def test_an_awkward_id_in_a_leak_and_a_sensor(cli, name):
    Path("town.inp").write_text(LOOP.replace("bc b c", f"{name} b c"))
    options = ["--leak", f"pipe={name},flow_lps=5", "--sensor", f"b,flow:{name},c", "--days", 1, "--step-min", 60]
    made = cli("simulate", "town.inp", "--out", "made", "--json", *options).json
    assert [leak["pipe"] for leak in made["leaks"]] == [name]
    sensors = cli("check", "town.inp", "made/scada.csv", "--unit", f"flow:{name}=L/s", "--json").json["scada"][
        "sensors"
    ]
    assert {one["sensor"] for one in sensors} == {"pressure:b", f"flow:{name}", "pressure:c"}


@pytest.mark.parametrize("text", ["pipe=p,flow=5", "pipe=p,flw_lps=5", "flow_lps=5,x=1,pipe=p"])
def test_a_mistyped_key_is_not_taken_for_part_of_an_id(text):
    with pytest.raises(OptionError, match="each key must be one of"):
        parse_leak(text)


def test_commas_separate_except_within_an_id():
    net = from_text(LOOP.replace("bc b c", "x,y b c"), "town")
    assert listed(net, ["ab, x,y,cd,", "=q"]) == ["ab", "x,y", "cd", "=q"]


@pytest.mark.parametrize("command", sorted(set(COMMANDS) - {"demo", "battledim"}))
def test_every_command_that_reads_a_network_takes_the_version(cli, command):
    files = {"score": ["a.csv", "b.csv"], "simulate": ["--out", "made"], "place": ["--count", 1]}
    files |= {name: ["a.csv"] for name in ("locate", "plan", "detect", "monitor", "calibrate")}
    before = ["a.csv", "--network"] * (command == "zones")
    given = [*before, "Net3", *files.get(command, []), "--epanet", "1"]
    assert "epanet must be one of 2.3, 2.2" in cli(command, *given).err


def test_check_lists_the_notes_on_a_network(cli):
    Path("town.inp").write_text(LOOP + "Pressure PSI\n")
    new, old = (cli("check", "town.inp", "--json", *more).json for more in ([], ["--epanet", "2.2"]))
    assert [one["network"]["units"]["pressure"] for one in (new, old)] == ["psi", "m"]
    assert "--epanet 2.2" in new["findings"][0]
    assert new["findings"][1:] == old["findings"]
