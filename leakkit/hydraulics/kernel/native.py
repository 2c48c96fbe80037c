"""Machine code on disk, and calls into it.

Importing Numba and waking its compiler takes most of a second, even to load a function from its own cache. So the
kernel is kept as a plain object file, which llvmlite loads alone. Its one argument points to 64-bit words that hold
all the others.
"""

import ctypes
import hashlib
import os
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from leakkit._files import atomic
from leakkit.errors import OptionError

ENTRY = "leakkit_entry"
_Function = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)  # Numba's result and error come before the words
_DIGEST = hashlib.sha256().digest_size


class Table(NamedTuple):
    """The type of an array. One that is not `dense` may have any strides, and is only read."""

    dtype: Any
    ndim: int = 1
    dense: bool = True


class Native:
    """A function whose arguments are of the `kinds`: Table, int, float, bool, or tuples of those.

    `key` names its source. `build` gives its LLVM code, and is called only if no cache has it for this processor.
    """

    def __init__(self, name: str, key: bytes, kinds: tuple[Any, ...], build: Callable[[], str]) -> None:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        features = ""
        with suppress(RuntimeError):  # LLVM cannot tell them on every platform
            features = llvm.get_host_cpu_features().flatten()
        triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, jit=True)
        file = f"{name}-{hashlib.sha256(key + f'{triple} {cpu} {features}'.encode()).hexdigest()[:16]}.o"
        code = _read(file)
        self.was_cached = code is not None
        if code is None:
            code = machine.emit_object(llvm.parse_assembly(build()))
            _write(file, code)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._function, self._kinds = _Function(self._engine.get_function_address(ENTRY)), kinds

    def __call__(self, *arguments: Any) -> None:
        """It runs without Python's lock."""
        words: list[int] = []
        _flatten(self._kinds, arguments, words)
        result, error = ctypes.c_int64(), ctypes.c_void_p()
        if self._function(ctypes.byref(result), ctypes.byref(error), struct.pack(f"{len(words)}q", *words)) > 0:
            raise RuntimeError("The hydraulic kernel has failed.")


def _flatten(kinds: tuple[Any, ...], values: Any, words: list[int]) -> None:
    """Append the arguments to `words`. An array is its address, shape and strides, which the compiled code trusts."""
    for kind, value in zip(kinds, values, strict=True):
        if kind is int or kind is bool:
            words.append(int(value))
        elif kind is float:
            words.append(int(np.float64(value).view(np.int64)))
        elif not isinstance(kind, Table):
            _flatten(kind, value, words)
        elif value.dtype == kind.dtype and value.ndim == kind.ndim and (value.flags.c_contiguous or not kind.dense):
            words += (value.ctypes.data, *value.shape, *value.strides)
        else:
            raise TypeError(f"The kernel needs {kind}; got {value.dtype} of shape {value.shape}.")


def _folders() -> Iterator[Path]:
    """The folders in which machine code is looked for and kept, in order of preference."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(named, "leakkit")
        return
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # no home
        usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "leakkit")


def _read(file: str) -> bytes | None:
    """A file starts with its hash, since loading a damaged one would end the process."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / file).read_bytes()
            if content[:_DIGEST] == hashlib.sha256(content[_DIGEST:]).digest():
                return content[_DIGEST:]
    return None


def _write(file: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OptionError):
            with atomic(folder / file) as partial:
                partial.write_bytes(hashlib.sha256(code).digest() + code)
            return
