"""One EPANET project in memory. Indices count from 0 here; values are in the file's units."""

import ctypes
import os
import re
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import LINK_KINDS, Count, Option
from leakkit.epanet.deck import Deck, excerpt
from leakkit.epanet.library import c_path, library, lock_holding_library
from leakkit.errors import HydraulicError, NetworkError

_opening = threading.Lock()  # EN_open keeps parser state in globals
_TYPES: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double}
_MAX_LISTED_ERRORS = 10  # in one message
_LAST_WARNING, _SINGULAR = 100, 110  # EPANET's return codes
_MAX_SINGLE_CALLS = 30  # our estimate of how many single calls cost as much as fetching all nodes or links


class Project:
    """An open project. `call` and `get` take the toolkit's own arguments, whose indices count from 1."""

    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self._limits: dict[Option, float] = {}
        self._handle, code = _open(deck.text.encode(), os.devnull)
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
        return self._check(getattr(library(), f"EN_{name}")(self._handle, *map(_to_c, arguments)))

    def get(self, name: str, types: str, *arguments: Any) -> Any:
        """Call `EN_<name>` and return its outputs, of `types` i (int), l (long), d (double) or s (text)."""
        outputs = _outputs(types)
        self.call(name, *arguments, *map(ctypes.byref, outputs))
        values = [self._text(one.value) if isinstance(one.value, bytes) else one.value for one in outputs]
        return values[0] if len(values) == 1 else values

    def each(self, name: str, types: str, *columns: Iterable[int]) -> list[Any]:
        """`get` for each row of whole-number arguments, several times faster."""
        function, handle = getattr(lock_holding_library(), f"EN_{name}"), self._handle
        outputs = _outputs(types)
        pointers, first = [ctypes.byref(output) for output in outputs], outputs[0]
        values: list[Any] = []
        for row in zip(*columns, strict=False):
            if code := function(handle, *row, *pointers):
                self._check(code)
            values.append(first.value if len(types) == 1 else [output.value for output in outputs])
        return list(map(self._text, values)) if types == "s" else values

    def count(self, what: Count) -> int:
        return int(self.get("getcount", "i", what))

    def nodes(self, what: int, indices: Array | None = None) -> Array:
        return self._values("getnodevalue", what, Count.NODES, indices)

    def links(self, what: int, indices: Array | None = None) -> Array:
        return self._values("getlinkvalue", what, Count.LINKS, indices)

    def set_nodes(self, what: int, indices: Any, values: Any) -> None:
        self._set(library().EN_setnodevalue, what, indices, values)

    def set_links(self, what: int, indices: Any, values: Any) -> None:
        self._set(library().EN_setlinkvalue, what, indices, values)

    def set_demands(self, indices: Any, values: Any) -> None:
        """Set each junction's first demand category. This runs at every step, in under half of `set_nodes`' time."""
        indices, (buffer, cells) = np.atleast_1d(indices), self._doubles
        for at in range(0, len(indices), len(buffer)):
            numbers = (indices[at : at + len(buffer)] + 1).tolist()
            buffer[: len(numbers)] = values[at : at + len(buffer)]
            self._check(
                max(map(lock_holding_library().EN_setbasedemand, repeat(self._handle), numbers, repeat(1), cells))
            )

    def coordinates(self, node: int) -> tuple[float, float]:
        x, y = ctypes.c_double(), ctypes.c_double()
        absent = library().EN_getcoord(self._handle, node + 1, ctypes.byref(x), ctypes.byref(y))
        return (np.nan, np.nan) if absent else (x.value, y.value)

    def balance(self, accuracy: float, trials: int, frozen: int = 0) -> bool:
        """Solve the present time step, with `frozen` more trials at fixed statuses. Say whether it converged."""
        for option, value in ((Option.ACCURACY, accuracy), (Option.TRIALS, trials), (Option.UNBALANCED, frozen)):
            if self._limits.get(option) != value:
                self.call("setoption", option, float(value))
                self._limits[option] = value
        code = library().EN_runH(self._handle, ctypes.byref(ctypes.c_long()))
        if code == _SINGULAR:
            return False
        self._check(code)
        # Other warnings hide the one for an unbalanced system, so count the trials.
        used, error = self.each("getstatistic", "d", (0, 1))
        return bool(used <= trials + frozen and error <= accuracy)

    def add_pipe(self, name: str, start: int, end: int) -> int:
        """Add a pipe of EPANET's default size between two nodes, and return its index."""
        ends = [ctypes.create_string_buffer(256) for _ in range(2)]
        for node, text in zip((start, end), ends, strict=True):
            self.call("getnodeid", node + 1, text)
        return int(self.get("addlink", "i", name, LINK_KINDS.index("pipe"), *ends)) - 1

    def try_set_node(self, what: int, index: int, value: float) -> bool:
        return not library().EN_setnodevalue(self._handle, index + 1, what, value)

    @cached_property
    def _doubles(self) -> tuple[Array, list[ctypes.c_double]]:
        """An array and a C view of each of its cells, which ctypes passes on without converting anything."""
        buffer = np.empty(1024)
        return buffer, [ctypes.c_double.from_buffer(buffer, at * 8) for at in range(len(buffer))]  # type: ignore[arg-type]

    def _text(self, value: bytes) -> str:
        return self.deck.restore(value.decode(errors="replace"))

    def _values(self, name: str, what: int, among: Count, indices: Array | None) -> Array:
        if indices is not None and len(indices) < _MAX_SINGLE_CALLS:
            return np.array(self.each(name, "d", (indices + 1).tolist(), repeat(int(what))), dtype=float)
        values = np.empty(self.each("getcount", "i", [int(among)])[0])
        self._check(getattr(library(), f"EN_{name}s")(self._handle, int(what), ctypes.c_void_p(values.ctypes.data)))
        return values if indices is None else values[indices]

    def _set(self, function: Any, what: int, indices: Any, values: Any) -> None:
        rows = (np.atleast_1d(indices).astype(int) + 1).tolist()
        numbers = np.broadcast_to(np.asarray(values, dtype=float), len(rows)).tolist()
        self._check(max(map(function, repeat(self._handle), rows, repeat(int(what)), numbers), default=0))

    def _check(self, code: int) -> int:
        if code > _LAST_WARNING:
            raise HydraulicError(f"{self.deck.name}: EPANET stopped: {_message(code)}.")
        return code


def refusal(content: bytes) -> str | None:
    """Why plain EPANET refuses a file of exactly these bytes, or None if it opens it."""
    handle, code = _open(content, os.devnull)
    _delete(handle)
    return _message(code) if code else None


def refused_lines(deck: Deck) -> set[int]:
    """The numbers of the lines in the deck's source that EPANET finds fault with."""
    return {int(number) for number in re.findall(r";line (\d+)", _report(deck))}


def _outputs(types: str) -> list[Any]:
    return [ctypes.create_string_buffer(256) if kind == "s" else _TYPES[kind]() for kind in types]


def _to_c(value: Any) -> Any:
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, str):
        return value.encode()
    return ctypes.c_long(int(value)) if isinstance(value, int | np.integer) else value


@contextmanager
def _private_file(name: str) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="leakkit-") as folder:
            yield Path(folder, name)
    except OSError as cause:
        raise NetworkError(f"EPANET needs a temporary file, which cannot be written ({cause}). Set TMPDIR.") from None


def _open(content: bytes, report: str) -> tuple[ctypes.c_void_p, int]:
    """A project with its hydraulics open, which is when EPANET checks the network as a whole."""
    handle = ctypes.c_void_p()
    with _private_file("network.inp") as path:
        path.write_bytes(content)
        with _opening:
            code = library().EN_createproject(ctypes.byref(handle))
            code = code or library().EN_open(handle, c_path(path), c_path(report), b"")
    code = code if code > _LAST_WARNING else library().EN_openH(handle)
    return handle, code if code > _LAST_WARNING else 0


def _delete(handle: ctypes.c_void_p) -> None:
    library().EN_closeH(handle)
    library().EN_close(handle)  # deleting alone leaves the report of a refused file open
    library().EN_deleteproject(handle)
    handle.value = None


def _message(code: int) -> str:
    text = ctypes.create_string_buffer(256)
    library().EN_geterror(code, text, 255)
    return text.value.decode(errors="replace")


def _report(deck: Deck) -> str:
    """What EPANET reports when it opens the file. Each line that it quotes ends with its number."""
    with _private_file("report.txt") as path:
        _delete(_open(deck.numbered().encode(), str(path))[0])
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def _explain(deck: Deck, code: int) -> NetworkError:
    """Open the file again with a report, and turn that into causes with the user's own lines and IDs."""
    found = list(_causes(_report(deck), deck)) or [(f"{deck.name}: {_message(code)}.", "")]
    lines = [line for line, _ in found[:_MAX_LISTED_ERRORS]]
    if len(found) > _MAX_LISTED_ERRORS:
        lines.append(f"And {len(found) - _MAX_LISTED_ERRORS:,} more errors.")
    return NetworkError("\n".join(lines), dict.fromkeys(word for _, word in found if word))


def _causes(report: str, deck: Deck) -> Iterable[tuple[str, str]]:
    source = deck.source.split("\n")
    for code, cause, rest in re.findall(r"Error (\d+): *(.*)\n((?:(?!.*Error \d+:).*\n)*)", report):
        if code in ("110", "200", "233") and "ID" not in cause:
            continue  # summaries of the errors before them
        cause, in_rule, rule = cause.strip(" :").partition(" in following line of ")
        cause, _, section = cause.partition(" in [")
        words = [deck.restore(word) for word in cause.split()]
        cause, culprit = f"{' '.join(words)} (EPANET error {code})", words[-1]
        place = re.search(r";line (\d+)", rest)
        number = int(place[1]) if place else 0
        if in_rule:
            section, culprit = "RULES", deck.restore(rule.split()[-1])
            number = deck.rule_line(rule.split()[-1], rest.partition("\n")[0])
        if number:
            where = f" in [{section.partition(']')[0]}]" if section else ""
            yield f"{deck.name}, line {number}{where}: {cause}: {excerpt(source[number - 1])}", culprit
        else:
            yield f"{deck.name}: {cause}.", culprit if code not in ("223", "224") else ""
