import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from leakkit.hydraulics.kernel import compiled, lanes, powers
from leakkit.hydraulics.kernel.tables import LANES


def test_powers_and_logarithms():
    @numba.njit
    def apply(values, results):
        for row in range(len(values)):
            x = lanes.get(values, row)
            lanes.put(results[0], row, powers.hazen_power(x))
            lanes.put(results[1], row, powers.log(x))
            lanes.put(results[2], row, powers.exp(powers.log(x)))

    values = np.geomspace(1e-15, 1e9, 500 * LANES).reshape(-1, LANES)
    results = np.empty((3, *values.shape))
    apply(values, results)
    np.testing.assert_allclose(results[0], values**0.852, rtol=2e-8)
    np.testing.assert_allclose(results[1], np.log(values), atol=1e-13)
    np.testing.assert_allclose(results[2], values, rtol=1e-13)


def double(x):
    return 2 * x


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def loaded():
    function = compiled._compile(double, (numba.float64,))
    assert function(2) == 4
    return bool(function.stats.cache_hits)


def test_the_cache_is_used_until_any_source_changes(cache, monkeypatch):
    assert [loaded(), loaded()] == [False, True]
    monkeypatch.setattr(compiled, "_SOURCES", compiled._SOURCES.partition(" ")[2])
    assert not loaded()


def test_a_damaged_cache_is_replaced(cache):
    loaded()
    for path in cache.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert [loaded(), loaded()] == [False, True]


def test_it_works_with_nowhere_to_write(cache, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("read-only file system")

    monkeypatch.setattr(os, "makedirs", refuse)
    assert [loaded(), loaded()] == [False, False]


def test_a_second_process_compiles_nothing_and_solve_needs_no_numba():
    compiled.kernel("solve")
    code = "import leakkit as l, sys; l.solve('Net3'); print('numba' in sys.modules); l.solve_batch('Net3')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout.strip(), done.stderr) == ("False", "")
