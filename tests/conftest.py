import os
from pathlib import Path

import pytest

import leakkit

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's data, which is read in place."""
    folder = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", ROOT.parent / "shared"))
    if not (folder / "battledim").is_dir():
        pytest.skip("needs the reference data; set LEAKKIT_REFERENCE_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def ltown():
    return leakkit.load("L-Town")


@pytest.fixture(scope="session")
def net3():
    return leakkit.load("Net3")


@pytest.fixture(scope="session")
def ctown(reference):
    return leakkit.load(reference / "networks" / "CTOWN.INP")
