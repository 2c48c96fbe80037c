"""The table of zones: the meters of each, its customers, and its pipes."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from leakkit._checks import first_few
from leakkit.districts.zone import Logger, Zone
from leakkit.errors import ScadaError
from leakkit.scada import Scada
from leakkit.scada.files.grid import Source
from leakkit.scada.names import possible_parses
from leakkit.scada.side_tables.spellings import AROUND_NAMES, Spellings
from leakkit.scada.side_tables.tables import read_table

_TEXT = ["zone", "inflow", "outflow", "large_users", "pressure", "neighbours"]
# Each column's field in Zone, its factor to that field's unit, and the most that it can be.
_NUMBERS = {
    "connections": ("connections", 1.0, 1e8),
    "households": ("households", 1.0, 1e8),
    "non_households": ("non_households", 1.0, 1e8),
    "night_use_lps": ("night_use", 1e-3, 1e5),
    "mains_km": ("mains_km", 1.0, 1e6),
    "service_km": ("service_km", 1.0, 1e6),
    "pressure_m": ("pressure", 1.0, 300),
    "n1": ("n1", 1.0, 3),
}
_POSITIVE = ("pressure_m", "n1")
_SMALL = ["night_use_lps", "mains_km", "service_km", "pressure_m", "n1"]
ZONE_ALIASES = dict.fromkeys(["dma", "district", "zone name", "zone id", "name"], "zone")
_ALIASES = ZONE_ALIASES | dict.fromkeys(["inflows", "inlet", "inlets", "in"], "inflow")
_ALIASES |= dict.fromkeys(["outflows", "outlet", "outlets", "out"], "outflow")
_ALIASES |= {"service connections": "connections", "neighbors": "neighbours", "logger": "pressure"}
_FLOWS = ["flow", "demand"]
_KINDS = {"inflow": _FLOWS, "outflow": _FLOWS, "large_users": _FLOWS[::-1], "pressure": ["pressure"]}


def read_zone_rows(source: Source, encoding: str | None, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    columns: dict[str, Any] = {"text": _TEXT, "numbers": list(_NUMBERS), "below_thousand": _SMALL, "aliases": _ALIASES}
    table = read_table(source, required=["zone", "inflow"], encoding=encoding, decimal=decimal, notes=notes, **columns)
    if table.empty:
        raise ScadaError(f"{'The table of zones' if isinstance(source, pd.DataFrame) else source}: it lists no zone.")
    if unused := [name for name in table if name not in [*_TEXT, *_NUMBERS]]:
        notes.append(
            f"The zones' column {first_few(unused)} is not used; only these are: {', '.join([*_TEXT, *_NUMBERS])}."
        )
    return table


def column_kinds(source: Source, encoding: str | None, decimal: str | None) -> dict[str, str]:
    """The `kinds` for `read_scada`: without a network, only this table may say what a column holds."""
    table = read_zone_rows(source, encoding, decimal, [])
    kinds = {"pressure": "pressure", "outflow": "flow", "inflow": "flow"}
    return {cell.strip(AROUND_NAMES): kind for column, kind in kinds.items() for cell in table.get(column, ()) if cell}


def from_table(source: Source, scada: Scada, notes: list[str]) -> list[Zone]:
    table = read_zone_rows(source, scada._encoding, scada._decimal, notes)
    names, columns, found = Spellings(table["zone"].tolist()), _Columns(scada), dict[str, Zone]()
    for place, row in zip(table.index, table.to_dict("records"), strict=True):
        if not row["zone"]:
            raise ScadaError(f"{place}: the row names no zone.")
        if row["zone"] in found:
            raise ScadaError(f"{place}: the zone {row['zone']!r} is listed twice.", [row["zone"]])
        zone = found[row["zone"]] = _zone(row, columns, place)
        zone.neighbours = {names.one(name, place, "zone") for name in names.split(row.get("neighbours", ""))}
        zone.knows_neighbours = bool(zone.neighbours)
    return list(found.values())


def _zone(row: Mapping[str, Any], columns: "_Columns", place: str) -> Zone:
    zone = Zone(row["zone"], {})
    if not row["inflow"]:
        raise ScadaError(f"{place}: the zone {zone.name!r} has no inflow meter.", [zone.name])
    for column in _KINDS:
        for name, label in columns.listed(row.get(column, ""), column, place):
            if label is None and column in ("pressure", "large_users"):
                zone.warnings.append(f"{name} has no usable readings, and is not allowed for.")
            elif label is None:
                zone.unread.append(f"readings of {name}")
            elif label in zone.sensors:
                raise ScadaError(f"{place}: {name!r} is named twice for the zone {zone.name!r}.", [name])
            elif column == "pressure":
                zone.loggers.append(Logger(label))
            elif column == "large_users":
                zone.large_users.append(label)
            else:
                zone.meters[label] = 1 if column == "inflow" else -1
    for column, (field, factor, most) in _NUMBERS.items():
        setattr(zone, field, factor * checked_number(row, column, place, most, is_positive=column in _POSITIVE))
    return zone


def checked_number(row: Mapping[str, Any], column: str, place: str, most: float, *, is_positive: bool = False) -> float:
    """A number of a row, from 0 to `most`. NaN if it is not given."""
    value = row.get(column, math.nan)
    if value < 0 or value > most or (is_positive and value == 0):
        least = "above 0" if is_positive else "at least 0"
        raise ScadaError(f"{place}: {column} must be {least} and at most {most:,.0f}; got {value:g}.", [column])
    return float(value)


class _Columns:
    """The readings' columns by heading, by label and by bare name."""

    def __init__(self, scada: Scada) -> None:
        self._kind, self._labels = scada.sensors["kind"], dict[str, list[str]]()
        for label, tag, element in scada.sensors[["tag", "element"]].itertuples():
            for name in {label, tag, element}:
                self._labels.setdefault(name, []).append(label)
        silent = [parse.element for name in scada._names_without_readings for parse in possible_parses(name)]
        self._spellings = Spellings([*self._labels, *silent])

    def listed(self, cell: str, column: str, place: str) -> Iterator[tuple[str, str | None]]:
        """Each name in a cell, with its label; None if the files have that column, but no usable reading in it."""
        for written in self._spellings.split(cell):
            name = self._spellings.one(written, place, "column of readings named")
            labels = self._labels.get(name, [])
            fitting = next(filter(None, ([one for one in labels if self._kind[one] == k] for k in _KINDS[column])), [])
            if len(fitting) > 1:
                raise ScadaError(f"{place}: {name!r} could be {' or '.join(fitting)}. Write one of those.", [name])
            if labels and not fitting:
                kind = _KINDS[column][0]
                raise ScadaError(
                    f"{place}: {column} needs a {kind}, but {name!r} was read as a {self._kind[labels[0]]}. If it is a "
                    f"{kind}, say so in its heading or in the sensor table (--sensors).",
                    [name],
                )
            yield name, fitting[0] if fitting else None
