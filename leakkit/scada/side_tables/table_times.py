"""The times of a side table, in any spelling that a SCADA file may have, as ISO 8601 text."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.cells.spelling import role, split_unit
from leakkit.scada.cells.times import (
    MINUTE,
    NO_TIME,
    ORDERS,
    SECOND,
    DateOrderError,
    Timestamps,
    has_clock,
    is_clock,
    is_date,
    join_clock,
    read_times,
)
from leakkit.scada.cells.timezone_names import means_local, parse_timezone
from leakkit.scada.files.grid import text
from leakkit.scada.side_tables.table_header import SideTable, event_of
from leakkit.scada.traces import as_index

_BLANK = re.compile(r"(?i)|[-–?]+|n/?a|nan|nat|null|none")
_DAY_NUMBER = re.compile(r"[2-7]\d{4}|\d{8}")  # a spreadsheet's day, or 20240131
_CLOCK_NUMBER = re.compile(r"\d{1,4}|[0-2]\d{5}|0[.,]\d+|1899-.*|0 days.*")  # as 930, or a spreadsheet's time of day
_SAMPLE_ROWS = 200  # that show what a column holds: a time budget


def time_columns(found: SideTable, name: str, taken: Sequence[int], known: Sequence[str]) -> tuple[int, ...]:
    """The column `name`, or the columns of the date and the time of day if it holds only one of them."""
    headings, own = found.headings, found.names.index(name)

    def mostly(at: int, test: Callable[[str], object]) -> bool:
        cells = [cell for cell in map(text, found.grid.columns[at].iloc[found.rows[:_SAMPLE_ROWS]]) if cell]
        return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

    def says(at: int, what: str) -> bool:
        return what in map(role, re.findall(r"[A-Z]?[^\W_A-Z]+|[A-Z]+", split_unit(headings[at])[0]))

    def holds_days(at: int) -> bool:
        return mostly(at, _is_day) or (not says(at, "time") and mostly(at, _DAY_NUMBER.fullmatch))

    def holds_clocks(at: int) -> bool:
        return mostly(at, is_clock) or (says(at, "time") and mostly(at, _CLOCK_NUMBER.fullmatch))

    is_day = holds_days(own)
    if not is_day and not holds_clocks(own) and mostly(own, bool):
        return (own,)
    free = [at for at in range(len(headings)) if at != own and at not in taken and found.names[at] not in known]
    fitting = [at for at in free if (holds_clocks if is_day else holds_days)(at)]
    # "Start date" goes with "Start time", or with a mere "Time" that follows it, but never with "End time".
    event, beside = event_of(headings[own]), own + 1 if is_day else own - 1
    same = [at for at in fitting if event_of(headings[at]) == event]
    plain = [at for at in fitting if not event or not event_of(headings[at])]
    partners = same or [at for at in plain if at == beside or (not is_day and len(plain) == 1)]
    if not partners:
        return (own,)
    partner = beside if beside in partners else partners[0]
    return (own, partner) if is_day else (partner, own)


def _is_day(cell: str) -> bool:
    return is_date(cell) and (not has_clock(cell) or re.search(r"[ T]00?:00(:00)?$", cell) is not None)


def read_time_columns(
    found: SideTable, columns: dict[str, tuple[int, ...]], order: str | None, usual_order: str | None, notes: list[str]
) -> dict[str, list[str]]:
    """Each time as "2024-01-31T13:45:00", with its offset from UTC if it has one, and "" for an empty cell.

    `order` must fit the dates. `usual_order` is taken unless they show another.
    """
    places = [found.grid.place(row) for row in found.rows]
    cells = {name: _cells(found, group, notes) for name, group in columns.items()}
    if order is None:
        order = _order(list(cells.values()), places, usual_order)
        if usual_order and order != usual_order:
            notes.append(f"{found.grid.source}: unlike the readings' dates, these are not {ORDERS[usual_order]}.")
    texts = {}
    for name, column in cells.items():
        stamps = _stamps(column, places, order, name)
        notes += stamps.notes
        in_heading = next(filter(None, (_timezone_in_heading(found.headings[at]) for at in columns[name])), None)
        _apply_timezone(stamps, in_heading or _stated_timezone(found, notes), places)
        texts[name] = _iso(stamps)
    return texts


def _cells(found: SideTable, group: tuple[int, ...], notes: list[str]) -> pd.Series:
    def written(at: int) -> pd.Series:
        cells = found.grid.columns[at].iloc[found.rows].astype(object)
        return pd.Series(["" if _BLANK.fullmatch(text(cell)) else cell for cell in cells], dtype=object)

    if len(group) == 1:
        return written(group[0])
    days, clocks = map(written, group)
    if len(untimed := np.flatnonzero((days != "") & (clocks == ""))):
        rows = found.grid.listing(found.rows[untimed])
        notes.append(f"{found.grid.source}, {rows}: there is a date but no time of day, so 00:00 was taken.")
        clocks.iloc[untimed] = "00:00"
    return join_clock(days, clocks)


def _order(columns: list[pd.Series], places: list[str], usual: str | None) -> str | None:
    """One order of day and month for all columns: the usual one if it fits, or else one that a column proves."""
    if usual:
        with suppress(ScadaError):
            for column in columns:
                read_times(column, places.__getitem__, usual)
            return usual
    for column in columns:
        with suppress(DateOrderError):
            stamps = read_times(column, places.__getitem__)
            if stamps.order and not stamps.notes:
                return stamps.order
    return None


def _stamps(column: pd.Series, places: list[str], order: str | None, name: str) -> Timestamps:
    """The times of a column. A filled cell that holds no time is refused."""
    stamps = read_times(column, places.__getitem__, order)
    for row in np.flatnonzero((stamps.wall == NO_TIME) & (column != "")):
        # Unlike readings, the rows of a list may lie months apart and be typed each in its own way.
        alone = read_times(column.iloc[[row]], [places[row]].__getitem__, order)
        if alone.wall[0] == NO_TIME:
            raise ScadaError(
                f"{places[row]}: {name} must be a date and time, such as 2024-01-31 13:45; "
                f"got {text(column.iloc[row])!r}.",
                [name],
            )
        stamps.wall[row], stamps.offset[row] = alone.wall[0], alone.offset[0]
    return stamps


def _apply_timezone(stamps: Timestamps, zone: dt.tzinfo | None, places: list[str]) -> None:
    """Give the times that have no offset that of `zone`."""
    rows = np.flatnonzero((stamps.offset == NO_TIME) & (stamps.wall != NO_TIME))
    if zone is None or not len(rows):
        return
    utc: Array = as_index(stamps.wall[rows], None).tz_localize(zone, ambiguous="NaT", nonexistent="NaT").asi8
    for row in rows[utc == NO_TIME]:
        raise ScadaError(f"{places[row]}: daylight saving skips or repeats this time. Add its offset, as +01:00.")
    stamps.offset[rows] = stamps.wall[rows] - utc


def _stated_timezone(found: SideTable, notes: list[str]) -> dt.tzinfo | None:
    for one in found.statements:
        if one.topic == "timezone" and not means_local(one.values[0]):
            zone = parse_timezone(one.values[0])
            unknown = f"the local clock, as the time zone {one.values[0]!r} is not known"
            notes.append(f"{one.place}: the times were read as {zone or unknown}.")
            return zone
    return None


def _timezone_in_heading(heading: str) -> dt.tzinfo | None:
    """The zone in a heading such as "Time (UTC)"."""
    stated = re.search(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?[-+]\d\d?(?::?\d\d)?)?", heading)
    words = split_unit(heading)[1]
    named = parse_timezone(words) if re.search(r"[^\W\d]{3}", words) else None
    return named or (parse_timezone(stated[0]) if stated else None)


def _iso(stamps: Timestamps) -> list[str]:
    def suffix(offset: int) -> str:
        hours, minutes = divmod(abs(offset) // MINUTE, 60)
        return "" if offset == NO_TIME else f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"

    unit = "us" if (stamps.wall[stamps.wall != NO_TIME] % SECOND).any() else "s"
    walls = np.datetime_as_string(stamps.wall.view("datetime64[us]").astype(f"datetime64[{unit}]")).tolist()
    pairs = zip(walls, stamps.offset.tolist(), strict=True)
    return ["" if wall == "NaT" else wall + suffix(offset) for wall, offset in pairs]
