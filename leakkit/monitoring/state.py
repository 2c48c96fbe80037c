"""The state file: a zip of one JSON document and plain arrays, replaced whole, with one writer at a time."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from leakkit import _files
from leakkit._types import PathLike
from leakkit.detection.sequential.saving import flatten, restore
from leakkit.errors import OptionError
from leakkit.monitoring.history import History
from leakkit.monitoring.ledger import Entry, Site, Update
from leakkit.monitoring.steward import Books, Signal, Suspicion

FORMAT, VERSION = "leakkit monitor state", 1


@dataclass(frozen=True)
class Fault:
    sensor: str
    kind: str
    start: float
    detected: float


@dataclass(eq=False)
class Saved:
    network: str  # the fingerprint of the network before any calibration
    model: str  # and of the one that is solved
    origin: str | None
    false_alarms: float
    books: Books
    zoned: bool | None = None
    faults: list[Fault] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)  # the listed ones that were taken in


_PARTS = (Saved, Fault, Books, History, Entry, Site, Update, Signal, Suspicion)


@contextmanager
def only_writer(path: PathLike | None) -> Iterator[None]:
    """The system releases the lock when a process dies, so a kill never leaves the state locked."""
    if path is None:
        yield
        return
    lock = filelock.FileLock(f"{Path(path).resolve()}.lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OptionError(f"{path}: another run is using this state. Wait for it to end.") from None
    except OSError as cause:
        raise OptionError(f"{path}: cannot be written ({cause.strerror or cause}).") from None
    try:
        yield
    finally:
        lock.release()


def save(path: PathLike, saved: Saved, detector: dict[str, Any] | None) -> None:
    arrays = {f"detector/{name}": values for name, values in (detector or {}).items() if name != "facts"}
    facts = {"format": FORMAT, "version": VERSION, "monitor": flatten(saved, arrays, "monitor")}
    facts["detector"] = detector and detector["facts"]
    with _files.atomic(Path(path).resolve()) as partial, partial.open("wb") as file:
        np.savez_compressed(file, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **arrays)


def read(path: PathLike) -> tuple[Saved, dict[str, Any] | None]:
    """The monitor's state, and the detector's."""
    try:
        with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        facts = json.loads(arrays["facts"].tobytes())
        if facts["format"] != FORMAT:
            raise KeyError
        if facts["version"] > VERSION:
            raise OptionError(f"{path}: this state has version {facts['version']}, from a newer leakkit. Upgrade it.")
        saved = restore(facts["monitor"], arrays, _PARTS)
    except OptionError:
        raise
    except (zipfile.BadZipFile, OSError, EOFError, KeyError, TypeError, ValueError) as cause:
        reason = getattr(cause, "strerror", None) or "it is damaged, or is no state of leakkit monitor"
        raise OptionError(f"{path}: cannot be read ({reason}). It was left as it is.") from None
    own = {name.removeprefix("detector/"): values for name, values in arrays.items() if name.startswith("detector/")}
    return saved, facts["detector"] and {"facts": facts["detector"], **own}
