"""The one reader and writer of stored files: JSON, or a NumPy .npz of arrays and a JSON header. Never a pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from leakkit import _files
from leakkit._types import Array, PathLike
from leakkit.errors import LeakkitError, OptionError
from leakkit.storage.schema import Classes, conform

_MOST_BYTES = 2**31  # of a file, packed or not: a memory budget
_MISSHAPEN = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RuntimeError)
_UNREADABLE = (*_MISSHAPEN, EOFError, OSError, MemoryError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class Format:
    """A kind of file. Each file holds `name` under "format", its "version", and the keys of `schema`."""

    name: str
    schema: dict[str, Any]
    migrations: tuple[Callable[[dict[str, Any]], dict[str, Any]], ...] = ()  # from version 1 to 2, and so on
    header: str | None = None  # the name of the array that holds the JSON in an .npz; None for a JSON file
    error: type[LeakkitError] = OptionError  # what a file that cannot be read raises

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def write(self, path: PathLike, value: Any) -> None:
        """Replace the file whole, or not at all."""
        content = {"format": self.name, "version": self.version, **conform(self.schema, value, {})}
        if self.header is None:
            _files.write_json(path, content)
            return
        arrays: dict[str, Any] = dict(_take_arrays(content))
        arrays[self.header] = np.frombuffer(json.dumps(content).encode(), np.uint8)
        with _files.atomic(path) as partial, partial.open("wb") as file:
            np.savez_compressed(file, **arrays)

    def read(self, path: PathLike, classes: Classes | None = None) -> Any:
        """The content of a file of this or an earlier version, in today's schema.

        Records become dictionaries, or the `classes` named for their keys. The key "" stands for the whole file.
        """
        data = _files.read_bytes(path, limit=_MOST_BYTES, error=self.error)
        try:
            content = json.loads(data) if self.header is None else _unpack(data, self.header)
            version = content["version"] if content["format"] == self.name else None
        except _UNREADABLE:
            version = None
        if type(version) is not int or version < 1:
            raise self.error(f"{path}: this is not a {self.name} file, or it is damaged.")
        if version > self.version:
            raise self.error(self.too_new(path, version))
        try:
            for migrate in self.migrations[version - 1 :]:
                content = migrate(content)
            return conform(self.schema, content, classes or {})
        except _MISSHAPEN as cause:
            raise self.damaged(path, f"{cause} is missing" if isinstance(cause, KeyError) else cause) from None

    def too_new(self, path: PathLike, version: int) -> str:
        advice = f"This one reads up to version {self.version}. Upgrade it."
        return f"{path}: this file has version {version}, from a newer leakkit. {advice}"

    def damaged(self, path: PathLike, cause: object) -> LeakkitError:
        return self.error(f"{path}: this {self.name} file is damaged ({str(cause).rstrip('.')}).")


@contextmanager
def only_writer(path: PathLike) -> Iterator[None]:
    """Hold a lock on a file. The system releases it when a process dies, so a kill never leaves the file locked."""
    try:
        lock = filelock.FileLock(f"{Path(path).resolve()}.lock", timeout=0).acquire()
    except filelock.Timeout:
        raise OptionError(f"{path}: another run is using this file. Wait for it to end.") from None
    except OSError as cause:
        raise OptionError(f"{path}: cannot be written ({cause.strerror or cause}).") from None
    with lock:
        yield


def _take_arrays(content: Any, prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Remove the arrays from nested records, and yield each under its path, such as "history/time"."""
    for key, item in list(content.items() if isinstance(content, dict) else enumerate(content)):
        if isinstance(item, np.ndarray):
            yield f"{prefix}{key}", content.pop(key)
        elif isinstance(item, dict | list):
            yield from _take_arrays(item, f"{prefix}{key}/")


def _unpack(data: bytes, header: str) -> Any:
    """The header of an .npz, with each array put back at its path."""
    with zipfile.ZipFile(io.BytesIO(data)) as packed:
        if sum(member.file_size for member in packed.infolist()) > _MOST_BYTES:
            raise MemoryError
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        arrays = dict(archive)
    content = json.loads(arrays.pop(header).tobytes())
    for name, values in arrays.items():
        *parents, last = name.split("/")
        reduce(lambda within, key: within[int(key) if key.isdigit() else key], parents, content)[last] = values
    return content
