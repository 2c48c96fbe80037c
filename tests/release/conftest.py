from functools import cache

import pytest

from tests.release import outputs


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """Gives the folder of input files for a release."""
    return cache(lambda release: outputs.prepare(release, tmp_path_factory.mktemp("release")))
