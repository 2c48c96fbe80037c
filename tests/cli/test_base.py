import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import leakkit
from leakkit._json import plain
from leakkit.cli import COMMANDS, _options
from tests.towns import LOOP


def test_help_imports_no_numerical_stack():
    script = """
import contextlib, sys
from leakkit.cli import COMMANDS, main
for command in [[], *([name] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
sys.exit(" ".join({"numpy", "pandas", "scipy", "numba", "wntr", "matplotlib"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(f"Usage: leakkit {name}" in done.stdout for name in COMMANDS)


def test_version(cli):
    assert cli("--version").out == f"leakkit {leakkit.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nonsense"], "No such command"),
        (["check"], "NETWORK"),
        (["check", "absent.inp", "--json"], "absent.inp: no such file"),
        (["check", "Net3", "a.csv", "--unit", "L/s"], "--unit takes a name and a value"),
        (["simulate", "Net3", "--out", "o", "--days", "nan"], "--days"),
        (["simulate", "Net3", "--out", "o", "--leak", "pipe=10"], "needs one of flow_lps"),
        (["simulate", "Net3", "--out", "o", "--leak", "pipe=10,flow_lps=x"], "flow_lps must be a number"),
        (["simulate", "Net3", "--out", "o", "--leak", "pipe=10,flow_lps=1,end=2024-01-01"], "before its start"),
        (["montecarlo", "Net3", "--at", "2024-01-01"], "need SCADA"),
        (["montecarlo", "Net3", "--count", "0"], "count"),
        (["montecarlo", "Net3", "--count", "50000000"], "--out"),
    ],
)
def test_bad_input_gives_2_and_a_message_and_writes_nothing(cli, arguments, message):
    done = cli(*arguments)
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert not list(Path().iterdir())


def test_ids_are_printed_as_written_and_warnings_go_to_standard_error(cli):
    Path("net.inp").write_text(LOOP.replace("\ne 1", "\nx[/b]\x1b 1").replace("d e", "d x[/b]\x1b"))
    done = cli("simulate", "net.inp", "--out", "o", "--days", 0.1, "--close", "de", "--json")
    assert done.json["closed"] == ["de"]
    assert done.err == "Warning: net.inp: closed links cut off x[/b]\\x1b from every source; heads there are NaN.\n"


def test_commas_separate_names_except_within_an_id(tmp_path):
    (tmp_path / "net.inp").write_text(LOOP.replace("\nde ", "\nd,e "))
    given = ["a, b,", "d,e", "flow:d,e", "flow:ab,c", "1:d,e"]
    expected = ["a", "b", "d,e", "flow:d,e", "flow:ab", "c", "1:d", "e"]
    assert _options.listed(leakkit.load(tmp_path / "net.inp"), given) == expected


def test_an_input_is_never_written_over(cli):
    Path("scada.csv").write_text(LOOP)
    assert "write over the input" in cli("simulate", "scada.csv", "--out", ".").err
    assert "is not a folder" in cli("simulate", "scada.csv", "--out", "scada.csv/below").err
    assert Path("scada.csv").read_text() == LOOP


def test_json_has_no_nan_and_iso_times():
    table = pd.DataFrame({"at": [pd.Timestamp("2024-01-02 03:04", tz="UTC"), pd.NaT], "x": [np.inf, 1.5]})
    assert plain({"rows": table, "n": np.int64(2), "ok": np.True_}) == {
        "rows": [{"at": "2024-01-02T03:04:00+00:00", "x": None}, {"at": None, "x": 1.5}],
        "n": 2,
        "ok": True,
    }


def test_ctrl_c_is_quiet(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("leakkit.network.load", interrupt)
    done = cli("check", "Net3")
    assert (done.code, done.err.strip()) == (130, "")


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "leakkit", "--version"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.stderr == b""
