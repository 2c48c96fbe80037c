"""Compiling the kernel on first use, and keeping it on disk where that is possible."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from importlib import resources
from types import FunctionType
from typing import Any

import numpy as np

from leakkit._compile import compiled
from leakkit._types import Array
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.tables import LANES, Constants, Elements, Graph, Rows

_SOURCES = ("adjoint", "elimination", "fittings", "friction", "lanes", "newton", "powers", "tables", "transfer")
_lock = threading.Lock()


def work_space(rows: int) -> Array:
    """Each row starts on a cache line."""
    space = np.empty((rows + 1) * LANES)
    skip = -space.ctypes.data % 64 // 8
    work = space[skip : skip + rows * LANES].reshape(rows, LANES)
    work[tables.ZERO], work[tables.ONE] = 0.0, 1.0
    return work


def kernel() -> tuple[Callable[..., None], Callable[..., None]]:
    """`newton.solve` and `adjoint.differentiate`, which run without Python's lock."""
    with _lock:
        return _load()


@cache
def _load() -> tuple[Callable[..., None], Callable[..., None]]:
    from numba import typeof, types
    from numba.core import event

    from leakkit.hydraulics.kernel import adjoint, newton

    class Notice(event.Listener):
        is_given = False

        def on_start(self, _: Any) -> None:
            if not self.is_given and sys.stderr is not None:
                print("leakkit: compiling the hydraulic kernel for this machine.", file=sys.stderr, flush=True)
            self.is_given = True

        def on_end(self, _: Any) -> None:
            pass

    def lists(*kinds: Any) -> list[Array]:
        return [np.empty(0, kind) for kind in kinds]

    rows, constants = typeof(Rows(*[0] * len(Rows._fields))), typeof(Constants(0, True, True, 0.0, 0.0, 0, 0))
    graph = typeof(Graph(*lists(tables.PIPE, tables.EDGE, "u4", "u4", tables.PIN, tables.PIVOT, "u4", "u4")))
    elements = typeof(Elements(*lists(tables.DEVICE, tables.SEGMENT, tables.OUTLET, tables.CONDITION, "f8")))
    numbers, picks, seeds, outcome = map(typeof, lists("i8", tables.PICK, tables.SEED, "i1"))
    table, given = types.float64[:, ::1], types.Array(types.float64, 2, "A", readonly=True, aligned=False)
    four = types.UniTuple(table, 4)
    solve = (table, rows, constants, graph, elements, *[given] * 5, numbers, numbers, picks, four, table, outcome)
    differentiate = (table, rows, graph, table, table, table, seeds, types.int64, numbers, picks, four)
    with event.install_listener("numba:compile", Notice()):
        return _compile(newton.solve, solve), _compile(adjoint.differentiate, differentiate)


def _compile(function: Any, signature: tuple[Any, ...]) -> Callable[..., None]:
    # Numba names a cache after its function and watches only that one's file, so the name holds a hash of them all.
    sources = b"".join((resources.files(__package__) / f"{name}.py").read_bytes() for name in _SOURCES)
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{hashlib.sha256(sources).hexdigest()[:12]}"
    return compiled(named, signature, exact=True)
