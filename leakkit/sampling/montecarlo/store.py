"""Where the chunks of a Monte Carlo run are kept: in memory, or in a folder from which a killed run resumes."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from leakkit import _files
from leakkit._types import Array, PathLike
from leakkit.errors import OptionError
from leakkit.sampling.montecarlo.jobs import Chunk

RECORD, CHUNKS = "run.json", "chunks"
_FORMAT, _VERSION = "leakkit montecarlo", 1


class Memory:
    """`notes` holds the failures and the tally of each chunk that is done."""

    def __init__(self) -> None:
        self.notes: dict[int, dict[str, Any]] = {}
        self._values: dict[int, Array] = {}

    def put(self, chunk: Chunk) -> None:
        self._values[chunk.number] = chunk.values
        self.notes[chunk.number] = {"failed": chunk.failed, "tally": chunk.tally}

    def values(self, number: int) -> Array:
        return self._values[number]

    def columns(self, wanted: slice, count: int) -> Array:
        """These columns of all `count` scenarios, as a new array with a row per column."""
        table, done = np.empty((wanted.stop - wanted.start, count)), 0
        for number in sorted(self.notes):
            part = self.values(number)[:, wanted]
            table[:, done : done + len(part)] = part.T
            done += len(part)
        return table


class Folder(Memory):
    """run.json says which run this is. A chunk counts once its .json, with the checksum of its .npy, is there."""

    def __init__(self, path: PathLike, run: dict[str, Any], n_chunks: int) -> None:
        super().__init__()
        self._path = Path(path).absolute()
        record = json.loads(json.dumps({"format": _FORMAT, "version": _VERSION, "run": run}))
        try:
            self._claim(record, str(path))
            for leftover in (self._path / CHUNKS).glob(".*.tmp.*"):
                leftover.unlink(missing_ok=True)
        except OSError as cause:
            raise OptionError(f"{path}: cannot be used ({cause.strerror or cause}).") from None
        self.notes = {number: note for number in range(n_chunks) if (note := self._intact(number))}

    def put(self, chunk: Chunk) -> None:
        # By columns, as the summary reads them.
        values = np.asfortranarray(chunk.values, dtype="<f8")
        with _files.atomic(self._file(chunk.number, "npy")) as partial:
            np.save(partial, values, allow_pickle=False)
        note = {"failed": chunk.failed, "tally": chunk.tally, "crc32": _checksum(values)}
        _files.write_json(self._file(chunk.number, "json"), note)
        self.notes[chunk.number] = note

    def values(self, number: int) -> Array:
        try:
            return np.load(self._file(number, "npy"), mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError):
            raise OptionError(f"{self._file(number, 'npy')} is gone or damaged. Run again to restore it.") from None

    def _file(self, number: int, suffix: str) -> Path:
        return self._path / CHUNKS / f"{number:07d}.{suffix}"

    def _intact(self, number: int) -> dict[str, Any] | None:
        try:
            note = json.loads(self._file(number, "json").read_bytes())
            is_whole = note.keys() == {"failed", "tally", "crc32"} and note["crc32"] == _checksum(self.values(number))
        except (OSError, ValueError, AttributeError):
            return None
        return note if is_whole else None

    def _claim(self, record: dict[str, Any], name: str) -> None:
        file, advice = self._path / RECORD, "Choose another folder."
        if not file.exists():
            if (self._path / CHUNKS).exists():
                raise OptionError(f"{name} has a folder {CHUNKS} but no {RECORD} to say whose it is. {advice}")
            _files.write_json(file, record)
        try:
            found = json.loads(file.read_bytes())
        except ValueError:
            found = None
        if not isinstance(found, dict) or found.get("format") != _FORMAT or not isinstance(found.get("run"), dict):
            raise OptionError(f"{name}: its {RECORD} is not the record of a Monte Carlo run. {advice}")
        if found.get("version") != _VERSION:
            raise OptionError(f"{name} holds a run in format {found.get('version')}; this is {_VERSION}. {advice}")
        if differing := [key for key, value in record["run"].items() if found["run"].get(key) != value]:
            raise OptionError(f"{name} holds another run, which differs in: {', '.join(differing)}. {advice}")


def _checksum(values: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(values.T).data, zlib.crc32(repr(values.shape).encode()))
