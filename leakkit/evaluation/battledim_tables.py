"""The tables that a score is made from: reports, the true leaks, and what those lost."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from leakkit import _files
from leakkit._checks import choice, number
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network
from leakkit.scada.cells.spelling import split_unit
from leakkit.scada.cells.times import NO_TIME, ORDERS, read_times
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.files.grid import text
from leakkit.scada.side_tables.tables import exact_ids, find_ids, read_table
from leakkit.scada.units import FLOWS
from leakkit.storage.formats import SIMULATION

# Other headers that a column may have.
_PIPE_HEADINGS = dict.fromkeys(("link", "link id", "pipe id", "id"), "pipe")
_REPORT_HEADINGS = _PIPE_HEADINGS | dict.fromkeys(("time", "timestamp", "report time", "start time"), "reported")
_LEAK_HEADINGS = _PIPE_HEADINGS | {
    "start time": "start",
    "end time": "end",
    "peak time": "peak",
    "leak diameter (m)": "diameter_m",
}
# Each column that can give a leak's size: what it gives, and its unit in SI.
_SIZE_COLUMNS = {
    "diameter_m": ("diameter", 1.0),
    "diameter_mm": ("diameter", 1e-3),
    "flow_lps": ("flow", 1e-3),
    "diameter": ("diameter", 1.0),
    "flow": ("flow", 1.0),
}
_LPS_PREFIX = "leak_lps:"  # how `simulate` begins the name of a column of leak flows
_MAX_DIAMETER = 5.0  # m; our estimate of the widest main, to catch millimetres given as metres
_PUBLISHED_HEADER = re.compile(r"[-\s]*#\s*(linkID\s*,.*)", re.IGNORECASE)
_MAX_FILE_BYTES = 2**28  # a memory budget


@dataclass(eq=False)
class TableReader:
    """Reads the tables of one score. Times with an offset become UTC, and cannot be mixed with those without."""

    net: Network
    date_order: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    _first: dict[bool, str] = field(default_factory=dict)  # the first row with (True) and without an offset from UTC

    def __post_init__(self) -> None:
        if self.date_order is not None:
            choice("--date-order (date_order=)", self.date_order, ORDERS)

    def reports(self, source: Any) -> pd.DataFrame:
        """The pipe and the time `reported` of each report."""
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            source = source.leaks if hasattr(source, "leaks") else _pairs(source)
        table = self._table(source, ("pipe", "reported"), (), _REPORT_HEADINGS)
        return pd.DataFrame({"pipe": self._pipes(table), "reported": self._times(table, "reported")})

    def leaks(self, source: Any) -> pd.DataFrame:
        """Each leak's pipe, start, peak and end (NaT if never repaired), and its diameter or flow, if given."""
        # A file's columns have their unit in the name; Python's are SI.
        sizes = [name for name in _SIZE_COLUMNS if isinstance(source, pd.DataFrame) or "_" in name]
        table = self._table(source, ("pipe", "start"), ("end", "peak"), _LEAK_HEADINGS, sizes)
        leaks = pd.DataFrame({"pipe": self._pipes(table), "start": self._times(table, "start")})
        for name in ("peak", "end"):
            given = name in table and (table[name] != "").any()
            leaks[name] = self._times(table, name, gaps=True) if given else leaks["start"].where(leaks.index < 0)
            for place in table.index[leaks[name] < leaks["start"]]:
                raise ScadaError(f"{place}: the leak's {name} is before its start.")
        leaks = leaks.assign(peak=leaks["peak"].fillna(leaks["start"]), diameter=np.nan, flow=np.nan)
        for name in (name for name in sizes if name in table):
            size, unit = _SIZE_COLUMNS[name]
            for place, value in table[name].dropna().items():
                number(f"{place}: {name}", value, 0, (_MAX_DIAMETER if size == "diameter" else np.inf) / unit)
            leaks[size] = leaks[size].fillna(pd.Series(table[name].to_numpy(dtype=float) * unit))
        return leaks

    def flows(self, source: Any) -> pd.DataFrame:
        """Leak flows (m³/s) by time. A file's are in the network's unit, unless named as `simulate` names them."""
        if isinstance(source, pd.DataFrame):
            if not isinstance(source.index, pd.DatetimeIndex):
                raise OptionError("leak_flows needs times as its index, and a column for each leak.")
            flows = source.set_axis([str(name) for name in source.columns], axis=1)
            flows.index = self._times(pd.DataFrame({"time": source.index}, ["leak_flows"] * len(source)), "time")
            name = "leak_flows"
        else:
            table = read_table(source, required=("time",), times=("time",), **self._read_options)
            flows, name = table.drop(columns="time").set_axis(self._times(table, "time")), os.fspath(source)
        for column, kind in flows.dtypes.items():
            if kind.kind not in "fiu" or not np.isfinite(flows[column].to_numpy(dtype=float)).all():
                raise ScadaError(f"{name}: {column} must hold a number in every row.", [str(column)])
        if len(flows) < 2 or not flows.index.is_unique:
            raise ScadaError(f"{name}: leak flows need at least two rows, and no time may be repeated.")
        if not isinstance(source, pd.DataFrame):
            headings, factors = zip(*map(self._flow_unit, flows.columns), strict=True) if flows.shape[1] else ((), ())
            flows = (flows * list(factors)).set_axis(list(headings), axis=1)
        pipes = pd.Series([column.removeprefix(_LPS_PREFIX) for column in flows], [name] * flows.shape[1], dtype=object)
        return flows.set_axis(exact_ids(self.net, "pipe", pipes), axis=1).sort_index()

    def _flow_unit(self, heading: str) -> tuple[str, float]:
        """A heading of leak flows without its unit, and that unit in m³/s."""
        name, unit = split_unit(heading)
        if heading not in self.net.link_ids and (known := unit_named(unit)) in FLOWS:
            return name, FLOWS[known]
        return heading, 1e-3 if heading.startswith(_LPS_PREFIX) else self.net.units.flow_si

    @property
    def _read_options(self) -> dict[str, Any]:
        return {"encoding": self.encoding, "decimal": self.decimal, "date_order": self.date_order}

    def time(self, name: str, value: Any) -> pd.Timestamp | None:
        return None if value is None else self._times(pd.DataFrame({"the time": [text(value)]}, [name]), "the time")[0]

    def _table(
        self, source: Any, required: tuple[str, ...], more: tuple[str, ...], aliases: dict, numbers: Iterable[str] = ()
    ) -> pd.DataFrame:
        name = "the DataFrame"  # as read_table calls one
        if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json":
            name, source = os.fspath(source), _json_leaks(source, required)
        elif isinstance(source, str | os.PathLike) and (listed := _organisers_list(source)) is not None:
            name, source = os.fspath(source), listed
        elif isinstance(source, pd.DataFrame) and "pipe" not in source and source.index.name == "pipe":
            source = source.reset_index()
        if isinstance(source, pd.DataFrame):
            if not len(source):
                return pd.DataFrame(columns=list(required))
            source = source.map(lambda cell: str(cell) if pd.api.types.is_list_like(cell) else cell)
        try:
            kinds: dict[str, Any] = {
                "times": (*required[1:], *more),
                "numbers": tuple(numbers),
                "below_thousand": tuple(numbers),
            }
            table = read_table(
                source, required=required, text=("pipe",), aliases=aliases, **kinds, **self._read_options
            )
            return table.rename(index=lambda place: place.replace("the DataFrame", name))
        except ScadaError as cause:
            raise ScadaError(str(cause).replace("the DataFrame", name), cause.ids) from None

    def _pipes(self, table: pd.DataFrame) -> list[str]:
        return self.net.link_ids[find_ids(self.net, "pipe", table["pipe"])].tolist()

    def _times(self, table: pd.DataFrame, name: str, *, gaps: bool = False) -> pd.DatetimeIndex:
        if not len(table):
            return pd.DatetimeIndex([], dtype="datetime64[us]")
        places, cells = table.index, table[name]
        stamps = read_times(cells, lambda row: places[row], self.date_order)
        known, zoned = stamps.wall != NO_TIME, stamps.offset != NO_TIME
        for row in np.flatnonzero(~known):
            if not gaps or cells.iloc[row]:
                raise ScadaError(f"{places[row]}: {name} must be a date and time; got {cells.iloc[row]!r}.")
        for has_offset in np.unique(zoned[known]).tolist():
            self._first.setdefault(has_offset, places[np.argmax(known & (zoned == has_offset))])
        if len(self._first) > 1:
            raise ScadaError(
                f"{self._first[True]} has a time with an offset from UTC, but {self._first[False]} has none. "
                "Give all times with an offset, or all without."
            )
        instants = stamps.wall - np.where(known & zoned, stamps.offset, 0)
        index = pd.DatetimeIndex(instants.astype("datetime64[us]")).where(known)
        return index.tz_localize("UTC") if True in self._first else index


def _pairs(reports: Any) -> pd.DataFrame:
    pairs = list(reports) if isinstance(reports, Iterable) else [reports]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise OptionError("reports must be a file, a DataFrame, the result of monitor, or pairs of pipe and time.")
    return pd.DataFrame(pairs, columns=["pipe", "reported"], dtype=object)


def _organisers_list(path: str | os.PathLike) -> pd.DataFrame | None:
    """The organisers' lists: a comment `# linkID, startTime, ...` and a line for each, alone or in YAML."""
    if Path(path).suffix.lower() not in (".yalm", ".yaml", ".yml", ".txt", ".csv"):
        return None
    lines = _files.read_bytes(path, limit=_MAX_FILE_BYTES, error=ScadaError).decode("utf-8-sig", "replace").splitlines()
    first, header = next(
        ((at, found) for at, one in enumerate(lines) if (found := _PUBLISHED_HEADER.match(one))), (0, None)
    )
    if header is None:
        return None
    names, rows = [one.strip() for one in header[1].split(",")], []
    for at, line in enumerate(lines[first + 1 :], first + 2):
        if re.match(r"\w[\w ]*:(\s|$)", line):  # the next key of the YAML file
            break
        if cells := line.partition("#")[0].strip().removeprefix("- ").strip():
            rows.append([one.strip() for one in cells.split(",")])
            if len(rows[-1]) != len(names):
                raise ScadaError(f"{path}, line {at}: there are {len(rows[-1])} values for {len(names)} columns.")
    return pd.DataFrame(rows, columns=names, dtype=object)


def _json_leaks(path: str | os.PathLike, required: tuple[str, ...]) -> pd.DataFrame:
    """The `leaks` that `monitor --json` prints and that `simulate` writes in truth.json."""
    data = _files.read_bytes(path, limit=_MAX_FILE_BYTES, error=ScadaError)
    content: Any = None
    with suppress(ValueError, RecursionError):
        content = json.loads(_files.decode(data, os.fspath(path), encoding=None, error=ScadaError)[0])
    match content:
        case {"format": SIMULATION.name, "version": int(version)} if version > SIMULATION.version:
            raise ScadaError(SIMULATION.too_new(path, version))
        case {"leaks": [*leaks]} if all(isinstance(leak, dict) for leak in leaks):
            return pd.DataFrame(leaks, dtype=object)
    raise ScadaError(f"{path}: this is not JSON with a list `leaks`, each with {' and '.join(required)}.")
