"""Where in a grid the header and the rows of readings are, among titles, empty rows and remarks."""

import copy
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.cells.numbers import is_number
from leakkit.scada.cells.spelling import kind_named, role
from leakkit.scada.cells.times import is_date
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.files.grid import Grid, text
from leakkit.scada.layouts import headings
from leakkit.scada.layouts.header_block import Statement, is_row_of_keys, is_statement, read_statements

# Time budgets: the rows searched for a header at first and at most, and those that show what a column holds.
_FIRST_ROWS, _HEADER_ROWS, _SAMPLE_ROWS = 20, 500, 60
_MAX_LATER_HEADERS = 10_000  # a time budget
_MAX_ROWS_BESIDE_HEADER = 4  # of units, kinds, labels or counts, above and below a header (our estimate)


@dataclass
class Block:
    """A header and the rows that belong to it."""

    grid: Grid
    header: list[str]  # empty texts where the table has no header
    rows: Array
    titles: list[str]
    units: list[str]  # from a row of units beside the header
    kinds: list[str | None]  # from a row of kinds
    statements: list[Statement] = field(default_factory=list)  # from the lines above the header
    own_roles: dict[int, str | None] = field(default_factory=dict)  # where a vendor gives a heading its own meaning

    def column(self, position: int) -> pd.Series:
        return self.grid.columns[position].iloc[self.rows]

    def place(self, at: int) -> str:
        return self.grid.place(int(self.rows[at]))

    def role(self, position: int) -> str | None:
        return self.own_roles[position] if position in self.own_roles else role(self.header[position])

    @cached_property
    def sample(self) -> list[list[str]]:
        """For each column, the cells that hold something in rows from all over the block."""
        picked = self.rows[np.unique(np.linspace(0, len(self.rows) - 1, _SAMPLE_ROWS).astype(int))]
        return [[cell for cell in column if cell] for column in zip(*self.grid.rows(picked), strict=True)]

    def changed(self, **fields: object) -> "Block":
        """A copy with other fields, which keeps the sample."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def mostly(self, position: int, test: Callable[[str], object]) -> bool:
        """Whether at least half of a column's sample passes a test."""
        cells = self.sample[position]
        return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

    def groups(self, positions: Sequence[int]) -> tuple[Array, list[tuple[str, ...]]]:
        """A code for each row, and the texts in `positions` that each code stands for."""
        codes = np.zeros(len(self.rows), np.int64)
        labels: list[tuple[str, ...]] = [()]
        for position in positions:
            own, cells = pd.factorize(self.column(position).to_numpy(dtype=object))
            merged, texts = pd.factorize(np.array([*map(text, cells), ""], dtype=object))
            codes, pairs = pd.factorize(codes * len(texts) + merged[own])
            labels = [(*labels[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
        return codes, labels


@dataclass
class _PendingBlock:
    """A header with what stands above it, while its rows are being gathered."""

    header: list[str]
    above: list[list[str]]
    titles: list[str]
    statements: list[Statement]
    row_runs: list[Array] = field(default_factory=list)


def find_blocks(grid: Grid, is_sensor: Callable[[str], bool]) -> list[Block]:
    """One block, or several where exports were pasted beneath one another with their headers."""
    rows = grid.filled()
    if grid.header is not None:
        return [_block(grid, _PendingBlock(grid.header, [], grid.titles, [], [rows]), is_sensor)]
    if not len(rows):
        return []
    head = grid.rows(rows[:_FIRST_ROWS])
    _refuse_sideways(grid, head, is_sensor)
    top = headings.header_row(head, is_sensor, whole=len(rows) <= _FIRST_ROWS)
    if top is None:
        head = grid.rows(rows[:_HEADER_ROWS])
        top = headings.header_row(head, is_sensor, whole=True)
    if first := headings.first_reading(head):
        statements = read_statements(head[:first], [grid.place(row) for row in rows[:first]], is_sensor)
        export = _PendingBlock([""] * len(grid.columns), [], grid.titles, statements, [rows[first:]])
        return [_block(grid, export, is_sensor)]
    if top is None or top < 0:
        return [_block(grid, _PendingBlock([""] * len(grid.columns), [], grid.titles, [], [rows]), is_sensor)]
    exports, start = [_export(grid, rows[: top + 1], head[: top + 1], is_sensor)], top + 1
    for at in np.searchsorted(rows, _later_headers(grid, head[top], rows[start:])):
        current = exports[-1]
        first = at - _lines_above(grid, current.header, rows[start:at])
        current.row_runs.append(rows[start:first])
        own, start = rows[first : at + 1], at + 1
        later = _export(grid, own, grid.rows(own), is_sensor)
        if later.header != current.header or _known_statements(later) not in ([], _known_statements(current)):
            exports.append(_inherit_statements(later, exports[0]))
    exports[-1].row_runs.append(rows[start:])
    return [_block(grid, export, is_sensor) for export in exports]


def _export(grid: Grid, rows: Array, cells: list[list[str]], is_sensor: Callable[[str], bool]) -> _PendingBlock:
    """From the rows of a header block, of which the last is the header."""
    above, header = cells[:-1], list(cells[-1])
    if not is_sensor(header[0]):
        header[0] = re.sub(r"^(#|//)\s*", "", header[0])
    titles = [" ".join(row) for row in above if sum(map(bool, row)) == 1]
    statements = read_statements(above, [grid.place(row) for row in rows[:-1]], is_sensor)
    return _PendingBlock(headings.without_counts(header), above, grid.titles + titles, statements)


def _known_statements(export: _PendingBlock) -> list[Statement]:
    return [one for one in export.statements if one.topic != "remark" and not one.inherited]


def _inherit_statements(later: _PendingBlock, first: _PendingBlock) -> _PendingBlock:
    """What the top of a file states holds for later tables too, unless they have a header block of their own."""
    own = {one.topic for one in _known_statements(later)}
    inherited = {"timezone", "daylight"} if own else {"timezone", "daylight", "site", "serial", "unit"}
    kept = [one for one in first.statements if one.topic in inherited - own and one.is_general]
    later.statements += [replace(one, inherited=True) for one in kept]
    later.titles = list(dict.fromkeys(later.titles + first.titles))
    return later


def _refuse_sideways(grid: Grid, head: list[list[str]], is_sensor: Callable[[str], bool]) -> None:
    for row, below in pairwise(head):
        if sum(map(is_date, row[1:8])) > 2 and is_sensor(below[0]) and not any(map(is_date, below[:8])):
            raise ScadaError(f"{grid.source}: times must run down a column, not along a row.")


def _time_position(header: list[str]) -> int:
    return next((at for at, name in enumerate(header) if role(name) in ("time", "date")), 0)


def _later_headers(grid: Grid, header: list[str], body: Array) -> Array:
    """Rows that repeat the heading of the time column, or the first heading, and so start another export."""
    position = _time_position(header)
    if not header[position]:
        # pandas writes no heading over its index.
        blank = body[grid.columns[position].to_numpy()[body] == ""][:1000]
        return blank[[sorted(row) == sorted(header) for row in grid.rows(blank)]] if len(blank) else blank
    found = _repeats(grid, position, header[position], body)
    found = found[[not any(map(is_date, row[:6])) for row in grid.rows(found)]] if len(found) else found
    first = next(at for at, name in enumerate(header) if name)
    if first != position and len(others := _repeats(grid, first, header[first], body)):
        found = np.union1d(found, others[[header[position] in row for row in grid.rows(others)]])
    return found


def _repeats(grid: Grid, position: int, heading: str, body: Array) -> Array:
    cells = pd.Series(grid.columns[position].to_numpy()[body], dtype=object)
    return body[cells.isin([heading, heading.lower(), heading.upper(), heading.title()]).to_numpy()][
        :_MAX_LATER_HEADERS
    ]


def _lines_above(grid: Grid, header: list[str], rows: Array) -> int:
    """How many of the last of `rows` are no readings, and so stand above the next header."""
    position = _time_position(header)
    for count, at in enumerate(rows[::-1][:_HEADER_ROWS]):
        (row,) = grid.rows(np.array([at]))
        filled = [cell for cell in row if cell]
        is_pair = len(filled) == 2 and row[0] and not headings.is_time(row[0]) and not is_number(row[0])
        looks_timed = headings.is_time(row[position]) or sum(map(is_number, row)) > 1 or any(map(is_date, row[:1]))
        if (looks_timed or is_number(row[0])) and not is_pair and (len(filled) > 3 or not is_statement(row)):
            return count
    return len(rows) if len(rows) <= _HEADER_ROWS else 0


def _block(grid: Grid, export: _PendingBlock, is_sensor: Callable[[str], bool]) -> Block:
    """The finished block, with the rows of units, kinds and labels next to its header taken into account."""
    header, rows = export.header, export.row_runs[0] if len(export.row_runs) == 1 else np.concatenate(export.row_runs)
    above, below = export.above[-_MAX_ROWS_BESIDE_HEADER:], _rows_below(grid, rows) if any(header) else []
    if labels := next(filter(headings.is_labels, below), None):
        header = headings.stacked_headings(header, labels)
    elif headings.repeats_labels(header) and (names := _row_of_names(above, is_sensor)):
        header = headings.stacked_headings(names, header)
    units: list[str] = [""] * len(header)
    kinds: list[str | None] = [None] * len(header)
    # A title such as "Unit,bar" stands over the first sensor by chance, so a row above must cover them all.
    sensors = [at for at, name in enumerate(header) if name and role(name) in (None, "value")]
    above = [row for before, row in pairwise([[], *above]) if not is_row_of_keys(before)]
    above = [row for row in above if all(row[at] for at in sensors) and not is_statement(row)]
    for row in above + below:
        if headings.is_mostly(row, kind_named):
            kinds = [kind_named(cell) for cell in row]
        elif headings.is_mostly(row, unit_named):
            units = row
    rows = rows[len(below) :]
    statements = export.statements + _among_readings(grid, rows, is_sensor)
    return Block(grid, header, rows, export.titles, units, kinds, statements)


def _among_readings(grid: Grid, rows: Array, is_sensor: Callable[[str], bool]) -> list[Statement]:
    """A unit or a time zone may also be stated just under the header, or under the readings."""
    found = []
    edges = np.union1d(rows[:_MAX_ROWS_BESIDE_HEADER], rows[-_MAX_ROWS_BESIDE_HEADER:])
    for at, row in zip(edges, grid.rows(edges), strict=True):
        if not any(map(headings.is_time, row)):
            found += read_statements([row], [grid.place(at)], is_sensor)
    return [one for one in found if one.topic in ("unit", "timezone", "daylight")]


def _rows_below(grid: Grid, rows: Array) -> list[list[str]]:
    """The rows between a header and its readings: units, kinds, labels such as "Min", or counts."""
    below = []
    for row in grid.rows(rows[:_MAX_ROWS_BESIDE_HEADER]):
        describes = headings.is_mostly(row, unit_named) or headings.is_mostly(row, kind_named)
        describes = describes and not (is_statement(row) and not any(row[2:]))  # "Units,bar" is about all columns
        is_counts = not any(headings.without_counts(row))
        if any(is_date(cell) for cell in row[:6]) or not (describes or is_counts or headings.is_labels(row)):
            break
        below.append(row)
    return below


def _row_of_names(above: list[list[str]], is_sensor: Callable[[str], bool]) -> list[str] | None:
    """The row that names the sensors of a header such as "Time,Value,Time,Value"."""
    rows = [headings.without_counts(row) for row in reversed(above) if not is_statement(row)]
    rows = [row for row in rows if sum(map(bool, row)) > 1 and not headings.is_mostly(row, unit_named)]
    return max(rows, key=lambda row: sum(map(is_sensor, row)), default=None)
