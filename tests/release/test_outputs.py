"""The keys, files and columns of an earlier release stay, with their types and in their order.

The inputs are chosen so that lists have items. If a better method leaves one empty, change the input in outputs.py.
"""

import pytest

from tests.release import outputs
from tests.release.records import entries, lost


@pytest.mark.parametrize(("release", "case", "recorded"), entries("outputs", "commands"))
def test_what_a_command_prints_and_writes(inputs, release, case, recorded):
    assert lost(recorded, outputs.describe_command(inputs(release), case)) == []


@pytest.mark.parametrize(("release", "name", "recorded"), entries("outputs", "results"))
def test_the_tables_of_a_result(inputs, release, name, recorded):
    assert lost(recorded, outputs.describe_result(outputs.RESULTS[name](inputs(release)))) == []


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        ({"a": [{"b": 2.5, "c": "text", "new": 1}], "newer": 1}, False),
        ({"a": [{"b": 1}]}, True),
        ({"a": [{"b": "1", "c": None}]}, True),
        ({"a": [{"b": None, "c": None}]}, True),
        ({"a": []}, True),
    ],
)
def test_json_may_only_grow(now, is_broken):
    assert bool(lost(outputs.shape({"a": [{"b": 1, "c": None}]}), outputs.shape(now))) == is_broken
