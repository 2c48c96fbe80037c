import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from leakkit.hydraulics.kernel import compiled, lanes, powers
from leakkit.hydraulics.kernel.building import llvm_code
from leakkit.hydraulics.kernel.native import Native, Table
from leakkit.hydraulics.kernel.tables import LANES


def test_powers_and_logarithms():
    @numba.njit
    def apply(values, results):
        for row in range(len(values)):
            x = lanes.get(values, row)
            lanes.put(results[0], row, powers.hazen_williams_power(x))
            lanes.put(results[1], row, powers.log(x))
            lanes.put(results[2], row, powers.exp(powers.log(x)))

    values = np.geomspace(1e-15, 1e9, 500 * LANES).reshape(-1, LANES)
    results = np.empty((3, *values.shape))
    apply(values, results)
    np.testing.assert_allclose(results[0], values**0.852, rtol=2e-8)
    np.testing.assert_allclose(results[1], np.log(values), atol=1e-13)
    np.testing.assert_allclose(results[2], values, rtol=1e-13)


def scale(given, into, factors):
    for row in range(len(given)):
        into[row] = given[row, 1] * factors[0] + factors[1] * factors[2]


KINDS = (Table(np.dtype(float), 2, dense=False), Table(np.dtype(float)), (float, int, bool))


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def loaded(source=b"first"):
    function, into = Native("scale", source, KINDS, lambda: llvm_code(scale, KINDS)), np.zeros(3)
    function(np.arange(6.0).reshape(2, 3).T[::-1], into, (0.5, -7, True))
    assert into.tolist() == [-4.5, -5, -5.5]
    with pytest.raises(TypeError, match="needs"):
        function(np.ones((3, 2)), np.zeros(6)[::2], (0.5, -7, True))
    return function.was_cached


def test_the_cache_is_used_until_the_source_changes(cache):
    assert [loaded(), loaded(), loaded(b"second")] == [False, True, False]


def test_every_compiled_module_counts_as_source():
    modules = Path(compiled.__file__).parent.glob("*.py")
    assert {one.stem for one in modules if "kernel.lanes" in one.read_text(encoding="utf-8")} < {
        *compiled._SOURCES.split()
    }


def test_a_damaged_cache_is_replaced(cache):
    loaded()
    (path,) = cache.rglob("*.o")
    path.write_bytes(path.read_bytes()[:400])
    assert [loaded(), loaded()] == [False, True]


def test_it_works_with_nowhere_to_write(cache):
    (cache / "leakkit").write_text("not a folder")
    assert [loaded(), loaded()] == [False, False]


def test_a_second_process_needs_no_numba():
    for name in ("solve", "advance", "differentiate"):
        compiled.kernel(name)
    code = "import leakkit as l, sys; l.solve_batch('Net3'); l.montecarlo('Net3', 2, duration=3600)"
    code += "; l.sensitivity('Net3', ['pressure:123']); print('numba' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout.strip(), done.stderr) == ("False", "")
