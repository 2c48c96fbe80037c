"""EPANET leaves no trace, wherever and however many times at once it runs."""

import os
import subprocess
import sys
import tempfile

import pytest

from leakkit import NetworkError, load, run, solve
from tests.plain import TOWN

TWENTY = """
import multiprocessing, leakkit.hydraulics

def work(_):
    ready.wait(60)
    leak = leakkit.Leak(pipe="BC", diameter=0.01)
    return leakkit.run(leakkit.load("town.inp"), 7200, leaks=leak).head.to_numpy().tobytes()

context = multiprocessing.get_context("fork")
ready = context.Barrier(20)
with context.Pool(20) as pool:
    answers = pool.map(work, range(20), chunksize=1)
print(len(answers), len(set(answers)))
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "town.inp").write_text(TOWN)
    return tmp_path / "work" / "town.inp"


@pytest.mark.skipif(sys.platform != "linux", reason="forks, to spare twenty imports")
def test_twenty_processes_in_one_folder_agree_and_leave_nothing(path, tmp_path):
    (tmp_path / "tmp").mkdir()
    env = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
    done = subprocess.run([sys.executable, "-c", TWENTY], cwd=path.parent, env=env, capture_output=True, timeout=120)
    assert done.stdout.split() == [b"20", b"1"], done.stderr
    assert [one for one in tmp_path.rglob("*") if one.is_file() or one.parent != tmp_path] == [path]
    assert path.read_text() == TOWN


@pytest.mark.skipif(sys.platform == "win32", reason="a working folder cannot be removed")
def test_a_working_folder_that_cannot_be_written(path, tmp_path, monkeypatch):
    expected = run(load(path), 7200).head
    (tmp_path / "gone").mkdir()
    monkeypatch.chdir(tmp_path / "gone")
    (tmp_path / "gone").rmdir()  # unlike permissions, this also stops root
    assert run(load(path), 7200).head.equals(expected)


def test_folders_with_any_name(path, tmp_path, monkeypatch):
    expected, folder = solve(load(path)).head, tmp_path / "Żółć 水 é"
    folder.mkdir()
    moved = path.rename(folder / "Ünï 网.inp")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    assert solve(load(moved)).head.equals(expected)
    moved.write_text(TOWN.replace("BC B C", "BC B X"))
    with pytest.raises(NetworkError, match="line 16"):
        load(moved)
    assert list(folder.iterdir()) == [moved]


def test_no_temporary_folder(path, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(NetworkError, match="TMPDIR"):
        load(path)
