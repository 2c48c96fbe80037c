from pathlib import Path

import pytest

import leakkit
from tests.plain import TOWN

NETWORKS = Path(__file__).parents[2] / "networks"


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    def load(text):
        path = tmp_path_factory.mktemp("placement") / "net.inp"
        path.write_text(text)
        return leakkit.load(path)

    return load


@pytest.fixture(scope="session")
def small_town(written):
    return written(TOWN)


@pytest.fixture(scope="session")
def grid():
    return leakkit.load(NETWORKS / "poulakis.inp")


@pytest.fixture(scope="session")
def two_pumps():
    return leakkit.load(NETWORKS / "two_pumps.inp")


@pytest.fixture(scope="session")
def star(written):
    """Three equal branches of four pipes from a hub that a reservoir feeds."""
    junctions = [f"{arm}{at} 0 1" for arm in "abc" for at in range(1, 5)]
    pipes = [
        f"p{arm}{at} {f'{arm}{at - 1}' if at > 1 else 'hub'} {arm}{at} 400 100 100"
        for arm in "abc"
        for at in range(1, 5)
    ]
    lines = ["[JUNCTIONS]", "hub 0 0", *junctions, "[RESERVOIRS]", "R 80", "[PIPES]", "main R hub 400 200 100", *pipes]
    return written("\n".join([*lines, "[OPTIONS]", "UNITS LPS", ""]))
