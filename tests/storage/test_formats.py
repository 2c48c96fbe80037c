import json
from dataclasses import fields, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from leakkit import OptionError
from leakkit.evaluation.metrics import METRICS
from leakkit.hydraulics import Leak
from leakkit.monitoring.state import STATE_CLASSES
from leakkit.storage.files import Format, _unpack
from leakkit.storage.formats import COMPARISON, MONITOR, MONTECARLO_RUN, SIMULATION
from leakkit.storage.hashing import digest, fingerprint
from leakkit.storage.monitor_migrations import monitor_2
from leakkit.storage.schema import ArrayOf, ByName, Nullable
from tests.towns import LOOP, town

TESTS = Path(__file__).parents[1]
STATES = [TESTS / "data" / "monitor-1.state", TESTS / "release" / "v0.1.0" / "stored" / "monitor.state"]
SCHEMA = {"pipes": [{"id": str, "flows": ArrayOf(float)}], "ends": Nullable((int, int)), "sizes": ByName(float)}
SURVEY = Format("leakkit survey", SCHEMA, header="header")
CONTENT = {"pipes": [{"id": "a/1", "flows": np.arange(3.0)}], "ends": (1, 2), "sizes": {"é": 0.5}}


def test_only_the_keys_of_the_schema_are_stored_and_classes_are_the_readers(tmp_path):
    pipes = [SimpleNamespace(id="a/1", flows=np.arange(3.0), cache=object())]
    SURVEY.write(tmp_path / "x", CONTENT | {"pipes": pipes, "other": 1})
    np.testing.assert_equal(SURVEY.read(tmp_path / "x"), CONTENT)
    assert SURVEY.read(tmp_path / "x", {"pipes": SimpleNamespace})["pipes"][0].id == "a/1"


def test_each_version_goes_through_the_later_migrations_in_order(tmp_path):
    steps = (lambda old: {"n": old["n"] + 1}, lambda old: {"n": old["n"] * 10})
    versions = [Format("leakkit count", {"n": int}, steps[:count]) for count in range(3)]
    for version, expected in zip(versions, (20, 10, 1), strict=True):
        version.write(tmp_path / "x", {"n": 1})
        assert versions[-1].read(tmp_path / "x") == {"n": expected}
    with pytest.raises(OptionError, match="version 3, from a newer leakkit"):
        versions[1].read(tmp_path / "x")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pipes": [{"id": str, "length": float}]}, "pipes/0/length is missing"),
        ({"pipes": [{"id": int}]}, "pipes/0/id cannot be 'a/1'"),
        ({"pipes": [{"flows": ArrayOf(int)}]}, "pipes/0/flows cannot be a 1-dimensional array of float64"),
        ({"pipes": [{"flows": ArrayOf(float, 2)}]}, "pipes/0/flows cannot be a 1-dim"),
        ({"ends": (int, int, int)}, r"ends cannot be \[1, 2\]"),
        ({"ends": [bool]}, "ends/0 cannot be 1"),
        ({"sizes": ByName(int)}, "sizes/é cannot be 0.5"),
    ],
)
def test_damage_is_named_by_file_place_and_cause(tmp_path, change, message):
    SURVEY.write(tmp_path / "x", CONTENT)
    with pytest.raises(OptionError, match=f"x: this leakkit survey file is damaged .{message}"):
        replace(SURVEY, schema=SCHEMA | change).read(tmp_path / "x")


@pytest.mark.parametrize("version", [0, "1", None, True, 1.5])
def test_a_version_is_a_whole_number(tmp_path, version):
    (tmp_path / "x").write_text(json.dumps({"format": "leakkit count", "version": version}))
    with pytest.raises(OptionError, match="not a leakkit count file"):
        Format("leakkit count", {}).read(tmp_path / "x")


def test_what_could_not_be_read_back_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="pipes/0/flows"):
        SURVEY.write(tmp_path / "x", CONTENT | {"pipes": [{"id": "a", "flows": np.array([{}])}]})
    assert not list(tmp_path.iterdir())


def records(schema, key=""):
    if isinstance(schema, Nullable | list):
        yield from records(schema[0] if isinstance(schema, list) else schema.schema, key)
    elif isinstance(schema, dict):
        yield key, schema
        for inner, part in schema.items():
            yield from records(part, inner)


def test_no_field_is_left_out_of_its_format():
    """When this fails, the format needs a new version: see docs/storage.md."""
    for key, record in records(MONITOR.schema):
        assert set(record) == {one.name for one in fields(STATE_CLASSES[key])}, key
    # A Monte Carlo run refuses any position but the middle.
    assert set(MONTECARLO_RUN["leaks"][0]) == {one.name for one in fields(Leak)} - {"position"}
    assert set(METRICS) <= set(COMPARISON.schema["answer"])


@pytest.mark.parametrize("path", STATES, ids=lambda path: path.name)
def test_a_monitor_state_of_version_1_keeps_its_reports_and_hours_and_then_names_no_class(path, tmp_path):
    with np.load(path) as file:
        arrays = dict(file)
    old = monitor_2(_unpack(path.read_bytes(), "facts"))
    MONITOR.write(tmp_path / "x", MONITOR.read(path, STATE_CLASSES))
    new = MONITOR.read(tmp_path / "x", STATE_CLASSES)
    assert len(new.leaks) == len(old["leaks"]) == new.delivered_leaks > 0
    for now, then in zip(new.leaks, old["leaks"], strict=True):
        assert vars(now.first_site).items() <= then["first_site"].items()
        assert (now.start, now.reported, now.end) == (then["start"], then["reported"], then["end"])
        assert [vars(one) for one in now.updates] == then["updates"]
    assert any(np.array_equal(new.estimator.hours.mean, one, equal_nan=True) for one in arrays.values())
    with np.load(tmp_path / "x") as file:
        text = file["facts"].tobytes().decode() + " ".join(file)
    assert not [cls for cls in STATE_CLASSES.values() if cls.__name__ in text]


def test_a_truth_of_version_1_has_its_leaks_at_the_middle_and_no_changes():
    path = TESTS / "release" / "v0.1.0" / "stored" / "simulation" / "truth.json"
    then, now = json.loads(path.read_bytes()), SIMULATION.read(path)
    assert then["version"] == 1
    assert now["leaks"] == [leak | {"position": 0.5} for leak in then["leaks"]]
    assert (now["settings"], now["throttled"], now["old_leaks"], now["changes"]) == (then["settings"], [], [], [])


def test_the_digest_is_sha256():
    assert digest("abc", 16) == "ba7816bf8f01cfea"  # FIPS 180-2, appendix B.1
    assert digest({"b": np.arange(2), "a": None}) == digest('{"a": null, "b": [0, 1]}')


@pytest.mark.parametrize(
    ("old", "new", "same", "exactly"),
    [
        ("", "", True, True),
        ("[PIPES]", "[TITLE]\nanother\n[PIPES]", True, False),
        ("[TIMES]", "[STATUS]\nbc Closed\n[TIMES]", True, False),
        ("a 0 0\nb 2 4 day", "b 2 4 day\na 0 0", True, False),
        ("bc b c 400", "bc b c 401", False, False),
        ("day 0.5", "day 0.6", False, False),
    ],
)
def test_what_a_fingerprint_notices(old, new, same, exactly):
    one, other = town(LOOP), town(LOOP.replace(old, new))
    assert (fingerprint(one) == fingerprint(other)) == same
    assert (fingerprint(one, exact=True) == fingerprint(other, exact=True)) == exactly
