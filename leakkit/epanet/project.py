"""One EPANET project in memory. Indices count from 0 here; values are in the file's units."""

import ctypes
import os
import re
import tempfile
import threading
import weakref
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import LINK_KINDS, Count, Option
from leakkit.epanet.deck import Deck
from leakkit.epanet.library import library
from leakkit.errors import HydraulicError, NetworkError

_opening = threading.Lock()  # EN_open keeps parser state in globals
_TYPES: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double}
_MOST_ERRORS = 10
_SINGULAR = 110


class Project:
    """An open project. `call` and `get` take the toolkit's own arguments, whose indices count from 1."""

    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self._library = library()
        self._handle, code = _open(deck.text, os.devnull)
        self.close = weakref.finalize(self, _delete, self._handle)
        if code:
            raise _explain(deck, code)
        self.call("setstatusreport", 0)
        self.call("setreport", "MESSAGES NO")

    def __enter__(self) -> "Project":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def call(self, name: str, *arguments: Any) -> int:
        """Call `EN_<name>`, raise on an error and return a warning's code. Floats must be floats."""
        return self._check(getattr(self._library, f"EN_{name}")(self._handle, *map(_to_c, arguments)))

    def get(self, name: str, types: str, *arguments: Any) -> Any:
        """Call `EN_<name>` and return its outputs, of `types` i (int), l (long), d (double) or s (text)."""
        outputs = [ctypes.create_string_buffer(256) if kind == "s" else _TYPES[kind]() for kind in types]
        self.call(name, *arguments, *map(ctypes.byref, outputs))
        values = [
            self.deck.restore(output.value.decode(errors="replace")) if kind == "s" else output.value
            for kind, output in zip(types, outputs, strict=True)
        ]
        return values[0] if len(values) == 1 else values

    def count(self, what: Count) -> int:
        return int(self.get("getcount", "i", what))

    def nodes(self, what: int) -> Array:
        return self._values("getnodevalues", what, self.count(Count.NODES))

    def links(self, what: int) -> Array:
        return self._values("getlinkvalues", what, self.count(Count.LINKS))

    def set_nodes(self, what: int, indices: Any, values: Any) -> None:
        self._set(self._library.EN_setnodevalue, what, indices, values)

    def set_links(self, what: int, indices: Any, values: Any) -> None:
        self._set(self._library.EN_setlinkvalue, what, indices, values)

    def set_demands(self, indices: Any, values: Any) -> None:
        """Set each junction's first demand category."""
        self._set(self._library.EN_setbasedemand, 1, indices, values)

    def coordinates(self, node: int) -> tuple[float, float]:
        x, y = ctypes.c_double(), ctypes.c_double()
        absent = self._library.EN_getcoord(self._handle, node + 1, ctypes.byref(x), ctypes.byref(y))
        return (np.nan, np.nan) if absent else (x.value, y.value)

    def balance(self, accuracy: float, trials: int, frozen: int = 0) -> bool:
        """Solve the present time step, with `frozen` more trials at fixed statuses. Say whether it converged."""
        for option, value in ((Option.ACCURACY, accuracy), (Option.TRIALS, trials), (Option.UNBALANCED, frozen)):
            self.call("setoption", option, float(value))
        code = self._library.EN_runH(self._handle, ctypes.byref(ctypes.c_long()))
        if code == _SINGULAR:
            return False
        self._check(code)
        # Other warnings hide the one for an unbalanced system, so count the trials.
        used, error = (self.get("getstatistic", "d", what) for what in (0, 1))
        return bool(used <= trials + frozen and error <= accuracy)

    def add_pipe(self, name: str, start: int, end: int) -> int:
        """Add a pipe of EPANET's default size between two nodes, and return its index."""
        ends = [ctypes.create_string_buffer(256) for _ in range(2)]
        for node, text in zip((start, end), ends, strict=True):
            self.call("getnodeid", node + 1, text)
        return int(self.get("addlink", "i", name, LINK_KINDS.index("pipe"), *ends)) - 1

    def try_set_node(self, what: int, index: int, value: float) -> bool:
        return not self._library.EN_setnodevalue(self._handle, index + 1, what, value)

    def _values(self, name: str, what: int, count: int) -> Array:
        values = np.empty(count)
        self.call(name, what, ctypes.c_void_p(values.ctypes.data))
        return values

    def _set(self, function: Any, what: int, indices: Any, values: Any) -> None:
        rows = (np.atleast_1d(indices).astype(int) + 1).tolist()
        numbers = np.broadcast_to(np.asarray(values, dtype=float), len(rows)).tolist()
        self._check(max(map(function, repeat(self._handle), rows, repeat(int(what)), numbers), default=0))

    def _check(self, code: int) -> int:
        if code > 100:
            raise HydraulicError(f"{self.deck.name}: EPANET stopped: {_message(code)}.")
        return code


def _to_c(value: Any) -> Any:
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, str):
        return value.encode()
    return ctypes.c_long(int(value)) if isinstance(value, int | np.integer) else value


def _open(text: str, report: str) -> tuple[ctypes.c_void_p, int]:
    """A project with its hydraulics open, which is when EPANET checks the network as a whole."""
    handle = ctypes.c_void_p()
    with tempfile.TemporaryDirectory(prefix="leakkit-") as folder, _opening:
        path = Path(folder, "network.inp")
        path.write_bytes(text.encode())
        code = library().EN_createproject(ctypes.byref(handle))
        code = code or library().EN_open(handle, os.fsencode(path), os.fsencode(report), b"")
        code = code if code > 100 else library().EN_openH(handle)
    return handle, code if code > 100 else 0


def _delete(handle: ctypes.c_void_p) -> None:
    library().EN_closeH(handle)
    library().EN_close(handle)  # deleting alone leaves the report of a refused file open
    library().EN_deleteproject(handle)
    handle.value = None


def _message(code: int) -> str:
    text = ctypes.create_string_buffer(256)
    library().EN_geterror(code, text, 255)
    return text.value.decode(errors="replace")


def _explain(deck: Deck, code: int) -> NetworkError:
    """Open the file again with a report, and turn that into causes with the user's own lines and IDs."""
    with tempfile.TemporaryDirectory(prefix="leakkit-") as folder:
        path = Path(folder, "report.txt")
        _delete(_open(deck.numbered(), str(path))[0])
        report = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    found = list(_causes(report, deck)) or [(f"{deck.name}: {_message(code)}.", "")]
    lines = [line for line, _ in found[:_MOST_ERRORS]]
    if len(found) > _MOST_ERRORS:
        lines.append(f"And {len(found) - _MOST_ERRORS:,} more errors.")
    return NetworkError("\n".join(lines), dict.fromkeys(word for _, word in found if word))


def _causes(report: str, deck: Deck) -> Iterable[tuple[str, str]]:
    source = deck.source.split("\n")
    for code, cause, rest in re.findall(r"Error (\d+): *(.*)\n((?:(?!.*Error \d+:).*\n)*)", report):
        if code in ("200", "233") and "ID" not in cause:
            continue  # summaries of the errors before them
        cause, _, section = cause.strip(" :").partition(" in [")
        words = [deck.restore(word) for word in cause.split()]
        cause = f"{' '.join(words)} (EPANET error {code})"
        if place := re.search(r";line (\d+)", rest):
            quoted = " ".join(source[int(place[1]) - 1].split())[:120]
            where = f" in [{section.partition(']')[0]}]" if section else ""
            yield f"{deck.name}, line {place[1]}{where}: {cause}: {quoted}", words[-1]
        else:
            yield f"{deck.name}: {cause}.", words[-1] if code not in ("223", "224") else ""
