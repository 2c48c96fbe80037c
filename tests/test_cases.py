"""The cases in tests/data/cases: exports as programs write them, and networks as they are run."""

import json
from pathlib import Path

import pytest

from tests.case_checker import judge

FOLDER = Path(__file__).parent / "data" / "cases"
# leakkit keeps EPANET 2.3's reading of this file, so a warning is the right result.
_WARNED = {"pressure_psi_with_lps"}


def cases():
    for listing in sorted(FOLDER.glob("*/cases.json")):
        for case in json.loads(listing.read_text(encoding="utf-8")):
            yield pytest.param(case, listing.parent, id=case["name"])


@pytest.mark.parametrize(("case", "folder"), list(cases()))
def test_a_case_gives_its_right_result(case, folder):
    """Stricter than the case asks: a refusal or a note that names the cause will not do."""
    passed, outcome = judge(case, folder)
    assert passed and (outcome == "right" or case["name"] in _WARNED), outcome
