"""Rows that cannot be used: no readable time, too many or too few cells, a last line that was cut."""

import re

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._text import counted
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.cells.numbers import Numbers, is_number
from leakkit.scada.cells.times import NO_TIME, Timestamps
from leakkit.scada.files.grid import text
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.header_block import is_statement, read_statements
from leakkit.scada.traces import ALL_SENSORS, ReadLog

_ARRAY_FULL = "Resize to show all values"
_MAX_UNTIMED_SHARE = 0.1  # of the rows; more mean a spelling that we cannot read, not damage (our estimate)
_TEXTS_COMPARED = 200  # of the rows without a time, for a header block among them: a time budget
_ROWS_COMPARED = 12  # above the last line, to tell whether it was cut (our estimate)


def refuse_unnamed(block: Block, position: int) -> None:
    """A column without a name may be empty, count the rows or hold remarks; numbers in it would be lost."""
    column = block.column(position)
    cells = [text(cell) for cell in pd.unique(column.to_numpy(dtype=object))]
    numeric = [cell for cell in cells if is_number(cell)]
    if not numeric or (not any(block.header[:position]) and all(cell.isdecimal() for cell in numeric)):
        return
    at = next(at for at, cell in enumerate(column) if text(cell) == numeric[0])
    beyond = block.grid.separator and not any(block.header[position:])
    cause = "the row has more cells than the header has names" if beyond else f"column {position + 1} has no name"
    if beyond and block.grid.separator == ",":
        cause += ". Decimal commas need quotation marks, or semicolons between the cells"
    raise ScadaError(f"{block.place(at)}: {cause}.")


def usable_rows(
    block: Block, stamps: Timestamps, written: pd.Series, columns: dict[int, Numbers], log: ReadLog, *, wide: bool
) -> Array:
    """The positions in the block of the rows to keep. `written` is the column that `stamps` came from."""
    keep = stamps.wall != NO_TIME
    if not keep.all():
        has_values = np.any([~np.isnan(column.values) for column in columns.values()] or [keep], axis=0)
        lost = np.flatnonzero(~keep)
        cells = [text(cell) for cell in written.iloc[lost]]
        if keep.any():
            _refuse_late_statement(block, lost, cells, np.flatnonzero(keep))
        if _ARRAY_FULL in cells:
            place = block.place(lost[cells.index(_ARRAY_FULL)])
            log.notes.append(
                f"{place}: PI DataLink had more values than it showed. Resize the array, and save it again."
            )
        like_times = np.array([bool(re.search(r"\d[-/.:]\d|^\d+$", cell)) for cell in cells])
        serious = lost[has_values[lost] & (like_times | (np.array(cells) == ""))]
        if not keep.any() or len(serious) > max(2, _MAX_UNTIMED_SHARE * len(keep)):
            at = serious[0] if len(serious) else lost[0]
            raise ScadaError(
                f"{block.place(at)}: {text(written.iloc[at])[:40]!r} cannot be read as a date and time "
                f"({len(lost):,} of {counted(len(keep), 'row')}). Write times as 2024-01-31 13:45."
            )
        set_rows_aside(block, lost[has_values[lost] | like_times], "without a readable time", log)
    if block.grid.widths is not None and columns:
        short = _short_rows(block, keep, columns, wide)
        set_rows_aside(block, short, "cut short", log)
        keep[short] = False
        stamps.wall[short] = NO_TIME
    return np.flatnonzero(keep)


def _refuse_late_statement(block: Block, lost: Array, cells: list[str], timed: Array) -> None:
    """Another site, unit or time zone among the readings starts another logger's, which need their own header."""
    keys = {cell for cell in list(dict.fromkeys(cells))[:_TEXTS_COMPARED] if is_statement([cell])}
    known = {(one.topic, one.values) for one in block.statements} | {("unit", (unit,)) for unit in block.units}
    for at in [at for at, cell in zip(lost, cells, strict=True) if cell in keys][:_TEXTS_COMPARED]:
        for one in read_statements(block.grid.rows(block.rows[at : at + 1]), [""], lambda _: False):
            is_new = one.is_general and (one.topic, one.values) not in known
            if is_new and one.topic in ("site", "unit", "timezone") and timed[0] < at < timed[-1]:
                raise ScadaError(
                    f"{block.place(at)}: {one.key} changes to {one.values[0]} among the readings. Repeat the header "
                    "beneath that line, or split the file there."
                )


def set_rows_aside(block: Block, positions: Array, reason: str, log: ReadLog) -> None:
    if len(positions):
        grid = block.grid
        log.set_aside(ALL_SENSORS, f"row {reason}", np.full(len(positions), NO_TIME), grid.source)
        rows = first_few(np.sort(block.rows[positions]) + grid.first_row)
        log.notes.append(f"{grid.source}: set aside {grid.row_noun}{'s' * (len(positions) > 1)} {rows}: {reason}.")


def _short_rows(block: Block, keep: Array, columns: dict[int, Numbers], wide: bool) -> Array:
    """The rows that lost a cell. Some programs merely leave out empty cells at the end, so the values decide."""
    assert block.grid.widths is not None
    widths = block.grid.widths[block.rows]
    full = max(at for at, name in enumerate(block.header) if name or at in columns) + 1
    short = keep & (widths < full)
    damaged = np.zeros(len(keep), bool)
    if wide and short.any() and (keep & ~short).any():
        usual = {at: pd.Series(column.values[keep & ~short]).median() for at, column in columns.items()}
        for width in np.unique(widths[short]):
            rows = np.flatnonzero(short & (widths == width))
            # Where a cell is missing earlier in the row, the last ones look like the columns further right.
            for at in [at for at in columns if at < width and at + full - width in columns][-1:]:
                values = columns[at].values[rows]
                low, high = pd.Series(columns[at].values[keep & ~short]).quantile([0, 1])
                strays = (values < low - (high - low)) | (values > high + (high - low))
                damaged[rows] = strays & (np.abs(values - usual[at + full - width]) < np.abs(values - usual[at]))
    if block.grid.lacks_final_newline and keep[-1] and block.rows[-1] == len(block.grid) - 1:
        damaged[-1] |= short[-1] and short.mean() < 0.5
        damaged[-1] |= widths[-1] - 1 in columns and _last_cell_cut(block, widths[-1] - 1, wide)
    return np.flatnonzero(damaged)


def _last_cell_cut(block: Block, position: int, wide: bool) -> bool:
    """Whether the file ends inside a number: before the decimal mark that the cells above all have."""
    *above, last = (text(cell) for cell in block.grid.columns[position].iloc[block.rows[-_ROWS_COMPARED - 1 :]])
    if not re.fullmatch(r"-?\d*[.,]?", last) or not last or len(above) < 3:
        return False
    if last[-1] in ".,-":
        return True
    whole_parts = [re.fullmatch(r"(-?\d+)[.,]\d+", cell) for cell in (above[-3:] if wide else above)]
    return last != "0" and all(part and len(part[1]) > len(last) for part in whole_parts)
