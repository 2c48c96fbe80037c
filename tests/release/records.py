"""Where each release's records are, and what it means for the present code to hold one."""

import json
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("v*/interface.json"))


def read(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def entries(name, section):
    """The parameters (release, key, recorded) for each entry of a section, in every release."""
    return [
        pytest.param(release, key, recorded, id=f"{release.name}-{key}")
        for release in RELEASES
        for key, recorded in read(release, name)[section].items()
    ]


def lost(old, new, where=""):
    """What `new` lacks or changes of `old`. A mapping may gain keys and a list items; None stands for anything."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{where}/{key} is gone" for key in old if key not in new]
        return gone + [one for key in old if key in new for one in lost(old[key], new[key], f"{where}/{key}")]
    if isinstance(old, list) and isinstance(new, list):
        new = [one for one in new if one in old]
    return [] if old is None or old == new else [f"{where} was {old!r} and is {new!r}"]
