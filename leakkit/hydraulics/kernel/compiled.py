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
from leakkit.hydraulics.kernel.tables import LANES, Constants, Elements, Graph, Operation, Rows

_SOURCES = "adjoint elimination fittings friction lanes newton periods powers rules snapshots statuses tables transfer"
_lock = threading.Lock()


def work_space(rows: int) -> Array:
    """Each row starts on a cache line."""
    space = np.empty((rows + 1) * LANES)
    skip = -space.ctypes.data % 64 // 8
    work = space[skip : skip + rows * LANES].reshape(rows, LANES)
    work[tables.ZERO] = 0.0
    return work


def kernel(name: str) -> Callable[..., None]:
    """`snapshots.solve`, `periods.advance` or `adjoint.differentiate`, which run without Python's lock."""
    with _lock:
        return _load(name)


@cache
def _load(name: str) -> Callable[..., None]:
    from numba import typeof, types
    from numba.core import event

    from leakkit.hydraulics.kernel import adjoint, periods, snapshots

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

    rows = typeof(Rows(*[0] * len(Rows._fields)))
    constants = typeof(Constants(0, True, True, True, 0.0, 0.0, 0, 0, 0, 0))
    graph = typeof(Graph(*lists(tables.PIECE, tables.EDGE, *["u4"] * 3, tables.PIN, "u4", tables.PIVOT, "u4", "u4")))
    elements = typeof(Elements(*lists(tables.DEVICE, "u4", tables.SEGMENT, tables.OUTLET, *[tables.CONTROL] * 2, "f8")))
    operation = typeof(
        Operation._make([*lists(tables.TANK, tables.SEGMENT, tables.PREMISE, tables.ACTION), *[0] * 5, True])
    )
    numbers, picks, seeds, outcome = map(typeof, lists("i8", tables.PICK, tables.SEED, "?"))
    table, given = types.float64[:, ::1], types.Array(types.float64, 2, "A", readonly=True, aligned=False)
    four, system = types.UniTuple(table, 4), (table, rows, constants, graph, elements)
    entries = {
        "solve": (snapshots.solve, (*system, *[given] * 5, numbers, numbers, picks, four, table, outcome)),
        "advance": (periods.advance, (*system, operation, *[given] * 4, numbers, picks, table, table, outcome)),
        "differentiate": (
            adjoint.differentiate,
            (table, rows, graph, table, table, table, seeds, types.int64, numbers, picks, four),
        ),
    }
    with event.install_listener("numba:compile", Notice()):
        return _compile(*entries[name])


def _compile(function: Any, signature: tuple[Any, ...]) -> Callable[..., None]:
    # Numba names a cache after its function and watches only that one's file, so the name holds a hash of them all.
    sources = b"".join((resources.files(__package__) / f"{name}.py").read_bytes() for name in _SOURCES.split())
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{hashlib.sha256(sources).hexdigest()[:12]}"
    return compiled(named, signature, exact=True)
