"""pyproject.toml tells the truth about imports and Pythons, and run.py reads it rightly."""

import ast
import re
import sys
import tomllib
from types import SimpleNamespace

import pytest

import run
from tests.conftest import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def imported(folder):
    names = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module)
    return {name.split(".")[0] for name in names} - sys.stdlib_module_names - {"leakkit"}


def declared(requirements):
    return {re.match(r"[\w-]+", one)[0].replace("-", "_").replace("pillow", "PIL") for one in requirements}


def test_the_package_declares_what_it_imports_and_nothing_else():
    used, required = imported("leakkit"), declared(PROJECT["dependencies"])
    assert used - required <= declared(EXTRAS["dask"])
    assert required - used == {"epyt", "six", "tzdata"}  # for its library, for wntr, and for zoneinfo


def test_the_tests_declare_what_they_import():
    known = declared(PROJECT["dependencies"] + EXTRAS["dask"] + EXTRAS["test"])
    assert imported("tests") - known <= {"tests", "benchmarks", "run"}


def test_each_requirement_is_pinned_to_its_lower_bound(monkeypatch):
    extras = '\n[project.optional-dependencies]\ndask = ["c>=3"]\ntest = ["leakkit[dask]", "d>=4.1"]'
    monkeypatch.setattr(run, "PYPROJECT", '[project]\ndependencies = ["a>=1.2,<2", "b>=2"]' + extras)
    assert run.lowest_versions() == ["a==1.2", "b==2", "c==3", "d==4.1"]
    monkeypatch.setattr(run, "PYPROJECT", '[project]\ndependencies = ["a<2"]' + extras)
    with pytest.raises(SystemExit, match="no lower bound for a<2"):
        run.lowest_versions()


def test_every_requirement_has_a_lower_bound():
    everything = [*PROJECT["dependencies"], *(one for extra in EXTRAS.values() for one in extra)]
    assert [one for one in everything if ">=" not in one and not one.startswith("leakkit[")] == []


@pytest.mark.parametrize("minor", range(9, 16))
def test_run_py_takes_the_pythons_that_pip_takes(minor, monkeypatch):
    first, beyond = map(int, re.fullmatch(r">=3\.(\d+),<3\.(\d+)", PROJECT["requires-python"]).groups())
    monkeypatch.setattr(run, "sys", SimpleNamespace(version_info=(3, minor, 0), exit=sys.exit))
    if first <= minor < beyond:
        run.check_python()
    else:
        with pytest.raises(SystemExit, match=f"this is Python 3.{minor}"):
            run.check_python()
