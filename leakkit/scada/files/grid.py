"""Any table as a rectangle of cells, before anything is known about what the cells mean."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._types import Array, PathLike
from leakkit.errors import ScadaError
from leakkit.scada.files import limits

Source: TypeAlias = PathLike | pd.DataFrame

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))


class NoTableError(ScadaError):
    """The file holds no table at all. In an archive, it may be a document that came with the readings."""


@dataclass
class Grid:
    """Columns of equal length. Those of a file hold text; those of a sheet or DataFrame may hold any value."""

    source: str  # for messages
    titles: list[str]  # the sheet's and the file's name, which may say what the table holds
    columns: list[pd.Series]
    header: list[str] | None = None  # known beforehand only for a DataFrame
    sheet: str | None = None
    row_noun: str = "line"  # what messages call a row
    first_row: int = 1
    separator: str | None = None
    widths: Array | None = None  # fields on each line of a text file
    lacks_final_newline: bool = False  # so the last line may have been cut short
    notes: list[str] = field(default_factory=list)
    numbers: Array | None = None  # of each row in its file, where the grid holds only some rows from all over it

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: int) -> str:
        """Where a row is, for a message, as "scada.csv, line 4"."""
        number = row + self.first_row if self.numbers is None else self.numbers[row]
        return f"{self.source}, {self.row_noun} {number}"

    def listing(self, rows: Array) -> str:
        """Some rows for a message, as "lines 4, 7"."""
        return f"{self.row_noun}{'s' * (len(rows) > 1)} {first_few(self.row_numbers()[rows])}"

    def row_numbers(self) -> Array:
        return np.arange(len(self)) + self.first_row if self.numbers is None else self.numbers

    def take(self, positions: Array) -> "Grid":
        """Some rows, given in order, which keep their numbers."""
        return replace(
            self,
            columns=[column.iloc[positions].reset_index(drop=True) for column in self.columns],
            first_row=0,
            numbers=self.row_numbers()[positions],
            widths=None if self.widths is None else self.widths[positions],
            lacks_final_newline=self.lacks_final_newline and len(self) - 1 in positions[-1:],
        )

    def rows(self, positions: Array) -> list[list[str]]:
        """The text of some rows."""
        cells = [column.iloc[positions].tolist() for column in self.columns]
        return [[text(cell) for cell in row] for row in zip(*cells, strict=True)]

    def filled(self) -> Array:
        """The positions of the rows that hold anything."""
        empty = np.arange(len(self))
        for column in self.columns:
            if len(empty):
                empty = empty[_blanks(column.iloc[empty])]
        return np.delete(np.arange(len(self)), empty)


@dataclass
class Table:
    """A table of a file, which can be gone through in parts as often as is needed."""

    parts: Callable[[], Iterator[Grid]]  # at least one
    rows: int
    is_large: bool = False  # it comes in more than one part
    member: str | None = None  # its file's name in a zip archive

    @classmethod
    def of(cls, grid: Grid) -> "Table":
        return cls(lambda: iter([grid]), len(grid))

    def whole(self) -> Grid:
        first, *others = self.parts()
        return replace(stacked([first, *others]), first_row=first.first_row, numbers=None) if others else first


def _blanks(cells: pd.Series) -> Array:
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        return ~np.fromiter(map(bool, map(str.strip, cells.tolist())), bool, len(cells))
    blank = cells.isna().to_numpy()
    if cells.dtype.kind != "O":
        return blank
    return blank | np.array([isinstance(cell, str) and not cell.strip() for cell in cells.tolist()], bool)


def text(cell: Any) -> str:
    """A cell as the text that its writer meant: 10.0 is the ID 10, and ="007" is the ID 007."""
    if not isinstance(cell, str):
        if pd.isna(cell) is True:
            return ""
        return str(int(cell)) if isinstance(cell, float | np.floating) and cell.is_integer() else str(cell)
    cell = (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()
    if cell[:1] not in "='\"":
        return cell
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"":
        return cell[1:-1].strip()
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def from_frame(frame: pd.DataFrame, name: str) -> Grid:
    """A DataFrame as a grid. Its index becomes a column, unless it only counts the rows."""
    limits.check_shape(name, *frame.shape)
    header = [" ".join(map(text, label)).strip() if isinstance(label, tuple) else text(label) for label in frame]
    columns = [frame.iloc[:, position].reset_index(drop=True) for position in range(frame.shape[1])]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        counts_rows = index.name is None and index.dtype.kind in "iu" and not (index >= 10**8).any()
        if not counts_rows and text(index.name) not in filter(None, header):
            header.insert(0, text(index.name))
            columns.insert(0, pd.Series(index, dtype=index.dtype))
    columns = [column.astype(object) if column.dtype.kind == "O" else column for column in columns]
    return Grid(name, [], columns, header, row_noun="row", first_row=0)


def stacked(grids: Sequence[Grid]) -> Grid:
    """Rows of one table from several grids, each once and in the table's order."""
    first, width = grids[0], max(len(grid.columns) for grid in grids)
    numbers, order = np.unique(np.concatenate([grid.row_numbers() for grid in grids]), return_index=True)
    columns = []
    for at in range(width):
        pieces = [
            grid.columns[at] if at < len(grid.columns) else pd.Series([""] * len(grid), dtype=object) for grid in grids
        ]
        cells = pd.concat([piece for piece in pieces if len(piece)] or pieces, ignore_index=True)
        columns.append(cells.iloc[order].reset_index(drop=True))
    widths = [grid.widths for grid in grids if grid.widths is not None]
    return replace(
        first,
        columns=columns,
        first_row=0,
        numbers=numbers,
        widths=np.concatenate(widths)[order] if widths else None,
        lacks_final_newline=any(grid.lacks_final_newline for grid in grids),
    )
