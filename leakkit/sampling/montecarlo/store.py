"""Where the chunks of a Monte Carlo run are kept: in memory, or in a folder from which a killed run resumes."""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from leakkit import _files
from leakkit._types import Array, PathLike
from leakkit.errors import OptionError
from leakkit.sampling.montecarlo.jobs import Chunk
from leakkit.storage.formats import MONTECARLO, MONTECARLO_CHUNK
from leakkit.storage.schema import conform

RECORD, CHUNKS = "run.json", "chunks"
HASH_VERSION = 2  # the version of the format whose way of hashing a new folder takes
ANY_HASH = "any"  # in a run's identity, it fits whatever hash a folder has


class MemoryStore:
    """`finished` holds the failures and the tally of each chunk that is done, by its number."""

    def __init__(self) -> None:
        self.finished: dict[int, dict[str, Any]] = {}
        self._values: dict[int, Array] = {}

    def put(self, chunk: Chunk) -> None:
        self._values[chunk.number] = chunk.values
        self.finished[chunk.number] = {"failed": chunk.failed, "tally": chunk.tally}

    def values(self, number: int) -> Array:
        return self._values[number]

    def columns(self, wanted: slice, count: int) -> Array:
        """These columns of all `count` scenarios, as a new array with a row per column."""
        table, done = np.empty((wanted.stop - wanted.start, count)), 0
        for number in sorted(self.finished):
            part = self.values(number)[:, wanted]
            table[:, done : done + len(part)] = part.T
            done += len(part)
        return table


class FolderStore(MemoryStore):
    """run.json says which run this is. A chunk counts once its .json, with the checksum of its .npy, is there."""

    def __init__(self, path: PathLike, identity: Callable[[int], dict[str, Any]], chunk_size: int) -> None:
        """`identity` gives the run with the hashes of a version of the format. A folder keeps its first chunk size."""
        super().__init__()
        self._path, advice = Path(path).absolute(), "Choose another folder."
        try:
            if not (self._path / RECORD).exists():
                if (self._path / CHUNKS).exists():
                    raise OptionError(f"{path} has a folder {CHUNKS} but no {RECORD} to say whose it is. {advice}")
                record = {"chunk size": chunk_size, "hashes": HASH_VERSION, "run": identity(HASH_VERSION)}
                MONTECARLO.write(self._path / RECORD, record)
            record = MONTECARLO.read(Path(path, RECORD))
            run, stored = identity(record["hashes"]), record["run"]
            if differing := [key for key in run if run[key] not in (stored[key], stored[key] and ANY_HASH)]:
                raise OptionError(f"{path} holds another run, which differs in: {', '.join(differing)}. {advice}")
            for leftover in (self._path / CHUNKS).glob(".*.tmp.*"):
                leftover.unlink(missing_ok=True)
        except OSError as cause:
            raise OptionError(f"{path}: cannot be used ({cause.strerror or cause}).") from None
        self.chunk_size, self.hashes = record["chunk size"], record["hashes"]
        numbers = range(-(-record["run"]["count"] // self.chunk_size))
        self.finished = {number: outcome for number in numbers if (outcome := self._intact_outcome(number))}

    def put(self, chunk: Chunk) -> None:
        # By columns, as the summary reads them.
        values = np.asfortranarray(chunk.values, dtype="<f8")
        with _files.atomic(self._file(chunk.number, "npy")) as partial:
            np.save(partial, values, allow_pickle=False)
        outcome = {"failed": chunk.failed, "tally": chunk.tally, "crc32": _checksum(values)}
        _files.write_json(self._file(chunk.number, "json"), outcome)
        self.finished[chunk.number] = outcome

    def values(self, number: int) -> Array:
        try:
            return np.load(self._file(number, "npy"), mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError):
            raise OptionError(f"{self._file(number, 'npy')} is gone or damaged. Run again to restore it.") from None

    def _file(self, number: int, suffix: str) -> Path:
        return self._path / CHUNKS / f"{number:07d}.{suffix}"

    def _intact_outcome(self, number: int) -> dict[str, Any] | None:
        try:
            outcome = conform(MONTECARLO_CHUNK, json.loads(self._file(number, "json").read_bytes()), {})
            return outcome if outcome["crc32"] == _checksum(self.values(number)) else None
        except (OSError, ValueError):
            return None


def _checksum(values: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(values.T).data, zlib.crc32(repr(values.shape).encode()))
