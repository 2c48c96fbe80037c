"""The header of a side table, the names of its columns, and the rows that belong to it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.scada.cells.spelling import role, split_unit
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.files.grid import Grid
from leakkit.scada.layouts.header_block import Statement, read_statements

_HEADER_ROWS, _USUAL_ROWS = 100, 200  # searched for the header, and showing how full a row is: time budgets
_PLACEHOLDER = re.compile(r"(?i)[^\w%]*(?:id|text|name|n/a)?[^\w%]*")
_TIME_FORMAT = re.compile(r"(?i).*(?:yy|jj|aaaa|hh[:.]?mm).*|(?:utc|gmt)(?: ?[-+][\d:]+)?|local(?: time)?")
_DURATION = re.compile(r"(?i)s|sec|seconds|mins?|minutes|h|hours|d|days")
_TIME_WORDS = {"at", "on", "of", "and", "stamp"}  # beside those that `role` knows


def fold(name: str) -> str:
    """A heading without its case, blanks and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def event_of(heading: str) -> str:
    """What a column of times is the time of: "start" for "Start date", and "" for "Date"."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(heading)[0]).casefold())
    return "".join(word for word in words if word not in _TIME_WORDS and role(word) not in ("time", "date"))


@dataclass
class KnownColumns:
    """The columns that a caller of `read_table` knows, and the other headings that they may have."""

    names: Sequence[str]
    numbers: Sequence[str]
    times: Sequence[str]
    aliases: Mapping[str, str]

    def __post_init__(self) -> None:
        self._known = {fold(name): name for name in self.names}
        self._others = {fold(other): name for other, name in self.aliases.items()}

    def named(self, headings: list[str]) -> list[str]:
        """Each heading as the name that it stands for, or as written. A closer match takes a name first."""
        names = [self._known.get(fold(heading), heading) for heading in headings]
        for match in (self._alias, self._with_unit, self._time_of_event, self._only_time):
            for at, heading in enumerate(headings):
                if heading and names[at] not in self.names and (name := match(heading)) and name not in names:
                    names[at] = name
        return names

    def _alias(self, heading: str) -> str | None:
        return self._others.get(fold(heading))

    def _with_unit(self, heading: str) -> str | None:
        """A name such as flow_lps holds its unit, which the heading must agree with."""
        stem, unit = split_unit(heading)
        name = self._known.get(fold(stem)) or self._alias(stem)
        for other in self.numbers:
            own_stem, _, own_unit = other.rpartition("_")
            if own_stem and (name == other or fold(stem) == fold(own_stem)) and _is_same_unit(unit, own_unit):
                return other
        if name and name in self.numbers and not _PLACEHOLDER.fullmatch(unit):
            return name if "_" not in name and unit_named(unit) else None
        return name

    def _time_of_event(self, heading: str) -> str | None:
        event = event_of(heading)
        name = self._known.get(event) or self._others.get(event)
        return name if name in self.times else None

    def _only_time(self, heading: str) -> str | None:
        return self.times[0] if len(self.times) == 1 and fold(heading) and not event_of(heading) else None


def _is_same_unit(one: str, other: str) -> bool:
    return fold(one) in (other, f"{other}s", f"{other}utes") or (unit_named(one) or "?") == unit_named(other)


@dataclass
class SideTable:
    """A side table in a grid."""

    grid: Grid
    headings: list[str]  # as written, with what a row of units adds in brackets
    names: list[str]
    rows: Array
    notes: list[str] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)  # from the lines above the header


def find_table(grid: Grid, wanted: KnownColumns) -> SideTable:
    """The header and rows of a side table. The header is the row that names the most known columns."""
    rows = grid.filled()
    if grid.header is not None or not len(rows):
        return SideTable(grid, grid.header or [], wanted.named(grid.header or []), rows)
    cells = grid.rows(rows)
    filled = [sum(map(bool, row)) for row in cells]
    usual = float(np.median(filled[-_USUAL_ROWS:]))

    def score(at: int) -> tuple[int, bool, bool]:
        return len(set(wanted.named(cells[at])) & set(wanted.names)), filled[at] >= usual - 1, filled[at] > 1

    top = max(range(min(len(rows), _HEADER_ROWS)), key=score)
    headings, beside = cells[top], [cells[top]]
    left_out = {"above the header": [at for at in range(top) if filled[at] >= max(filled[top], 2)]}
    if top + 1 < len(rows) and _are_units(cells[top + 1]):
        headings = [_joined(*pair) for pair in zip(headings, cells[top + 1], strict=True)]
        beside.append(cells[top + 1])
    body = [at for at in range(top + 1, len(rows)) if cells[at] not in beside]
    remarks = {at for at in body if re.match(r"#(\s|$)", cells[at][0])}
    body = [at for at in body if at not in remarks]
    while body and filled[top] > 1 and _is_footer(grid, rows, cells, body[-1]):
        remarks.add(body.pop())
    left_out |= {"as a row of units": [top + 1] * (len(beside) > 1), "as a remark": sorted(remarks)}
    notes = [f"{grid.source}: left out {grid.listing(rows[lines])}, {why}." for why, lines in left_out.items() if lines]
    statements = read_statements(cells[:top], [grid.place(row) for row in rows[:top]], lambda name: False)
    return SideTable(grid, headings, wanted.named(headings), rows[body], notes, statements)


def _unbracketed(cell: str) -> str:
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell


def _are_units(row: list[str]) -> bool:
    """Whether each cell is a unit, a format of times or a mere dash. A lone unit in the first column is an ID."""

    def is_unit(cell: str) -> bool:
        patterns = (_PLACEHOLDER, _TIME_FORMAT, _DURATION)
        return bool(unit_named(cell)) or any(pattern.fullmatch(cell) for pattern in patterns)

    is_id = bool(row[0]) and not _PLACEHOLDER.fullmatch(row[0]) and not any(row[1:])
    return not is_id and all(is_unit(_unbracketed(cell)) for cell in row)


def _joined(heading: str, unit: str) -> str:
    unit = _unbracketed(unit)
    if not heading or _PLACEHOLDER.fullmatch(unit) or split_unit(heading)[1] == unit:
        return heading
    return f"{heading} ({unit})"


def _is_footer(grid: Grid, rows: Array, cells: list[list[str]], at: int) -> bool:
    """A remark under the table: a lone cell of several words, after an empty row or with no separator."""
    filled = [cell for cell in cells[at] if cell]
    apart = rows[at] > rows[at - 1] + 1 or (grid.widths is not None and grid.widths[rows[at]] == 1)
    return bool(apart) and len(filled) == 1 and " " in filled[0]
