"""The kernel's entry points, which are compiled on first use."""

import sys
import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module, resources
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.native import Native, Table
from leakkit.hydraulics.kernel.tables import LANES, Constants, Elements, Graph, Rows, RunTables

# The modules that decide the machine code. A change to any of them makes the kernel compile again.
_SOURCES = "adjoint building compiled device_loss elimination friction lanes native newton outlet_flow periods powers"
_SOURCES += " rules snapshots statuses tables transfer"
_lock = threading.Lock()


def _lists(*dtypes: Any) -> list[Any]:
    """The types of one-dimensional arrays of these `dtypes`."""
    return [Table(np.dtype(one)) for one in dtypes]


def _kinds(fields: Any, *dtypes: Any) -> Any:
    """A named tuple's types, for arrays of these `dtypes` and then numbers."""
    return fields._make([*_lists(*dtypes), *list(fields.__annotations__.values())[len(dtypes) :]])


_TABLE, _INPUT = Table(np.dtype(float), 2), Table(np.dtype(float), 2, dense=False)
_NUMBERS, _OUTPUTS, _SEEDS, _FLAGS = _lists("i8", tables.OUTPUT, tables.SEED, bool)
_GRAPH = _kinds(
    Graph, tables.PIPE_PART, tables.EDGE, "u4", "u4", "u4", tables.PRESSURE_VALVE, "u4", tables.PIVOT, "u4", "u4"
)
_ELEMENTS = _kinds(Elements, tables.DEVICE, "u4", tables.SEGMENT, tables.OUTLET, tables.CONTROL, tables.CONTROL, "f8")
_RUN_TABLES = _kinds(RunTables, tables.TANK, tables.SEGMENT, tables.PREMISE, tables.ACTION)
_SYSTEM, _FOUR = (_TABLE, _kinds(Rows), _kinds(Constants), _GRAPH, _ELEMENTS), (_TABLE,) * 4
_ENTRIES = {
    "solve": ("snapshots", (*_SYSTEM, *[_INPUT] * 5, _NUMBERS, _NUMBERS, _OUTPUTS, _FOUR, _TABLE, _FLAGS)),
    "advance": ("periods", (*_SYSTEM, _RUN_TABLES, *[_INPUT] * 4, _NUMBERS, _OUTPUTS, _TABLE, _TABLE, _FLAGS)),
    "differentiate": ("adjoint", (*_SYSTEM[:2], _GRAPH, *[_TABLE] * 3, _SEEDS, int, _NUMBERS, _OUTPUTS, _FOUR)),
}


def work_space(rows: int) -> Array:
    """A new work space, in which each row starts on a cache line."""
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
def _load(name: str) -> Native:
    module, kinds = _ENTRIES[name]

    def build() -> str:
        from leakkit.hydraulics.kernel.building import llvm_code

        _give_notice()
        return llvm_code(getattr(import_module(f"{__package__}.{module}"), name), kinds)

    sources = b"".join((resources.files(__package__) / f"{one}.py").read_bytes() for one in _SOURCES.split())
    return Native(name, sources, kinds, build)


@cache
def _give_notice() -> None:
    if sys.stderr is not None:
        print("leakkit: compiling the hydraulic kernel for this machine.", file=sys.stderr, flush=True)
