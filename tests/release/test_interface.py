"""A later release may add names, arguments and options. It may not remove or change those of an earlier one."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from pkgutil import resolve_name

import pandas as pd
import pooch
import pytest

import leakkit
from tests import conftest
from tests.release import interface, outputs, stored
from tests.release.records import HERE, RELEASES, entries, lost

# A signature need not show both spellings of these: test_the_origin_of_the_patterns makes the calls.
ORIGINS = {
    "locate": "origin",
    "detect": "origin",
    "monitor": "origin",
    "calibrate": "origin",
    "compare_pressures": "origin",
    "montecarlo": "pattern_origin",
}


def each(section):
    return pytest.mark.parametrize(("release", "name", "recorded"), entries("interface", section))


def broken_calls(recorded, function):
    """Why a call that fitted the recorded signature would now fail, or mean something else."""
    # The recorded text is a list of parameters whose defaults are literals.
    old = inspect.signature(eval(f"lambda {recorded[1:-1]}: 0")).parameters
    new, found = inspect.signature(function).parameters, []
    for place, one in enumerate(old.values()):
        now = new.get(one.name)
        if one.kind in (one.VAR_KEYWORD, one.VAR_POSITIONAL):
            if all(other.kind != one.kind for other in new.values()):
                found.append(f"{one} is gone")
        elif now is None:
            if ORIGINS.get(function.__name__) != one.name:
                found.append(f"{one.name} is gone")
        elif now.kind not in (one.kind, one.POSITIONAL_OR_KEYWORD):
            found.append(f"{one.name} is now {now.kind.description}")
        elif one.kind != one.KEYWORD_ONLY and list(new).index(one.name) != place:
            found.append(f"{one.name} has moved")
        elif one.name == "methods" and isinstance(one.default, tuple):  # all of them, so it grows
            found += lost(list(one.default), list(now.default), one.name)
        elif one.default is not one.empty and now.default != one.default:
            found.append(f"{one} is now {now.default!r}")
    needed = [one for one in new.values() if one.default is one.empty and "VAR" not in one.kind.name]
    return found + [f"{one.name} is now required" for one in needed if one.name not in old]


@each("packages")
def test_exported_names(release, name, recorded):
    package = import_module(name)
    assert [one for one in recorded if one not in package.__all__ or not hasattr(package, one)] == []


@each("same objects")
def test_each_path_leads_to_the_same_object(release, name, recorded):
    assert all(resolve_name(other) is resolve_name(name) for other in recorded)


@each("documented paths")
def test_documented_paths(release, name, recorded):
    if recorded == "module":
        assert inspect.ismodule(import_module(name))
    else:
        module, _, attribute = name.rpartition(".")
        assert not inspect.ismodule(getattr(import_module(module), attribute))


@each("constants")
def test_constants(release, name, recorded):
    assert lost(recorded, list(resolve_name(name))) == []


@each("functions")
def test_functions(release, name, recorded):
    assert broken_calls(recorded, resolve_name(name)) == []


@each("classes")
def test_classes(release, name, recorded):
    cls = resolve_name(name)
    now = interface.describe_class(cls)
    assert [base for base in recorded["bases"] if not issubclass(cls, resolve_name(base))] == []
    assert now["fields"][: len(recorded["fields"])] == recorded["fields"]
    assert set(recorded["properties"]) <= {*now["properties"], *now["fields"]}
    for method, signature in recorded["methods"].items():
        assert broken_calls(signature, getattr(cls, method)) == [], method


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: 0, False),
        (lambda a, b=1, c=2: 0, False),
        (lambda a, new=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1, *, c=3: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, new: 0, True),
        (lambda a, b=1, **options: 0, True),
    ],
)
def test_a_signature_may_only_grow(function, is_broken):
    assert bool(broken_calls("(a, b=1, *, c=2)", function)) == is_broken


@each("method options")
def test_a_method_takes_its_options_and_has_their_defaults(inputs, release, name, recorded):
    folder, table = inputs(release), {"locate": "candidates", "detect": "evidence", "place": "curve"}
    with pytest.raises(leakkit.OptionError, match="no option 'colour'"):
        outputs.call_method(folder, name, colour=1)
    if recorded:
        options = {key: tuple(value) if isinstance(value, list) else value for key, value in recorded.items()}
        both = outputs.call_method(folder, name, **options), outputs.usual_result(folder, name)
        part = table.get(name.split()[0])
        pd.testing.assert_frame_equal(*(pd.DataFrame(getattr(one, part) if part else one) for one in both))


def test_leak_lps_is_in_litres_a_second(inputs):
    found = outputs.call_method(inputs(RELEASES[0]), "locate angle", leak_lps=4)
    assert found.details["leak_lps"] == pytest.approx(4)


@pytest.mark.filterwarnings("ignore::leakkit.LeakkitWarning")
@pytest.mark.parametrize(("name", "keyword"), ORIGINS.items())
def test_the_origin_of_the_patterns(name, keyword):
    """Readings that are six hours late give the same answer with an origin that is six hours late."""
    folder, function = RELEASES[0] / "stored", getattr(leakkit, name)
    net, scada = stored.network(folder), stored.readings(folder, 0 if name == "monitor" else 4, 4.6)

    def answer(late):
        data = replace(scada, readings=scada.readings.shift(freq=pd.Timedelta(days=late)))
        given = {keyword: stored.day(late)}
        if name == "locate":
            return function(net, data, since=stored.day(4.25 + late), method="angle", **given).candidates["score"]
        if name in ("montecarlo", "compare_pressures"):
            leak = [leakkit.Leak(pipe="E3_0", flow=0.001)] * (name != "montecarlo")
            return function(
                net, *leak, scada=data, at=stored.day(4 + late), count=5, level_tolerance=1, **given
            ).summary
        given |= {"method": "threshold"} if name == "detect" else {}
        table = {"detect": "evidence", "monitor": "flows", "calibrate": "pipes"}[name]
        return getattr(function(net, data, **given), table).select_dtypes("number")

    usual = answer(0).to_numpy(float)
    assert usual.size
    assert answer(0.25).to_numpy(float) == pytest.approx(usual, rel=1e-6, nan_ok=True)


@each("commands")
def test_commands(release, name, recorded):
    now, count = interface.commands()[name], len(recorded["arguments"])
    assert now["arguments"][:count] == recorded["arguments"]
    assert {flag: now["options"].get(flag) for flag in recorded["options"]} == recorded["options"]
    added = [
        *now["arguments"][count:],
        *(one for flag, one in now["options"].items() if flag not in recorded["options"]),
    ]
    assert not any(one.get("required") for one in added)
    for flag in ("-h", "--help"):
        code, out, _ = interface.run_command(*[name] * (name != "leakkit"), flag)
        assert (code, out.split()[:2]) == (0, ["Usage:", "leakkit"])


def test_version():
    assert interface.run_command("--version")[:2] == (0, f"leakkit {leakkit.__version__}\n")


def test_leakkit_data_names_the_folder_of_c_town(tmp_path, monkeypatch):
    shutil.copy(outputs.TWO_NODES, tmp_path / "CTOWN.INP")
    monkeypatch.setenv("LEAKKIT_DATA", str(tmp_path))
    monkeypatch.setattr(pooch, "retrieve", lambda *_, **__: pytest.fail("C-Town must not be downloaded"))
    assert list(leakkit.load("C-Town").junction_ids) == ["J-1", "J-2"]


def test_leakkit_epanet_library_names_the_library(tmp_path):
    """In a process of its own, as a library is loaded once."""
    variables = os.environ | {"LEAKKIT_EPANET_LIBRARY": str(tmp_path / "absent-epanet.so")}
    command = [sys.executable, "-m", "leakkit", "check", outputs.TWO_NODES]
    done = subprocess.run(command, env=variables, cwd=HERE.parents[1], capture_output=True, text=True)
    assert done.returncode == 2
    assert re.search("absent-epanet.so.*cannot be loaded", done.stderr)


def test_leakkit_reference_data_names_the_folder_that_tests_read(tmp_path, monkeypatch):
    (tmp_path / "battledim").mkdir()
    monkeypatch.setenv("LEAKKIT_REFERENCE_DATA", str(tmp_path))
    assert inspect.unwrap(conftest.reference)() == tmp_path
