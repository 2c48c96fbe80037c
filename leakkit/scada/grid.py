"""Any table as a rectangle of cells, before anything is known about what the cells mean."""

import csv
import io
import os
import re
from collections import Counter
from dataclasses import dataclass, field
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from leakkit import _files
from leakkit._types import Array, PathLike
from leakkit.errors import OptionError, ScadaError
from leakkit.scada import limits, workbook

Source: TypeAlias = PathLike | pd.DataFrame

_SEPARATORS = "\t;|,"
_QUOTED = re.compile(r'"[^"\n]*"')
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_BLANK_DELIMITED = re.compile(r'"[^"]*"|\S+(?: +\d\d?:\d\d\S*(?: [AP]M\b)?)?(?: [(\[][^)\]]*[)\]])?')
_PACKED = {b"\x1f\x8b": "gzip", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR", b"\xfd7zXZ": "xz", b"PAR1": "Parquet"}
# These limits are our estimates.
_MAX_CONTROL_SHARE = 0.02  # of the characters of a text file
_MAX_PADDING = 50  # cells of the rectangle for each cell that a line holds
_SEPARATOR_TIE = 0.8  # share of the best score at which an earlier mark of _SEPARATORS wins


@dataclass
class Grid:
    """Columns of equal length. Those of a file hold text; those of a sheet or DataFrame may hold any value."""

    source: str  # for messages
    titles: list[str]  # the sheet's and the file's name, which may say what the table holds
    columns: list[pd.Series]
    header: list[str] | None = None  # known beforehand only for a DataFrame
    sheet: str | None = None
    row_word: str = "line"
    first_row: int = 1
    separator: str | None = None
    widths: Array | None = None  # fields on each line of a text file
    open_end: bool = False  # the last line has no line end, so it may have been cut
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {row + self.first_row}"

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


def read_grids(source: Source, *, encoding: str | None = None, name: str = "the DataFrame") -> list[Grid]:
    """The one table of a text file or DataFrame, or a table for each sheet of a workbook."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return [_from_frame(pd.DataFrame(source), name)]
    if not isinstance(source, str | os.PathLike):
        raise OptionError(f"A table must be a path or a DataFrame; got {type(source).__name__}.")
    name, stem = os.fspath(source), Path(source).stem
    data = _files.read_bytes(source, limit=limits.FILE_BYTES, error=ScadaError)
    if workbook.is_workbook(data):
        return [
            Grid(f"{name}, sheet {sheet!r}", [sheet, stem], columns, None, sheet, "row", top + 1)
            for sheet, top, columns in workbook.sheets(data, name)
        ]
    for mark, kind in _PACKED.items():
        if data.startswith(mark):
            raise ScadaError(f"{name}: this is a {kind} file. Unpack it, or save it as CSV or xlsx.")
    content, guessed = _files.decode(data, name, encoding=encoding, error=ScadaError)
    del data
    grid = _from_text(content, name, stem)
    if guessed:
        grid.notes.append(f"{name} is not UTF-8 and was read as {guessed}; --encoding (encoding=) overrides that.")
    return [grid]


def _from_frame(frame: pd.DataFrame, name: str) -> Grid:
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
    return Grid(name, [], columns, header, row_word="row", first_row=0)


def _from_text(content: str, name: str, stem: str) -> Grid:
    if not content or content.isspace():
        raise ScadaError(f"{name}: the file is empty.")
    start = content[:4096].lstrip()
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > _MAX_CONTROL_SHARE * len(start) or start.startswith("%PDF"):
        raise ScadaError(f"{name}: this is not a text file.")
    if re.match(r'(?i)<(\?xml|!doctype|html|table)|\[?\s*\{\s*"', start):
        raise ScadaError(f"{name}: this is XML, HTML or JSON, not a table. Save it as CSV or xlsx.")
    limits.check_shape(name, content.count("\n"), 1)
    lines = content.split("\n")
    open_end = bool(lines[-1].strip())
    if not open_end:
        lines.pop()
    for end in (0, -1):  # a table copied from a document with its code fence
        lines[end] = "" if lines[end].startswith("```") else lines[end]
    declared = re.fullmatch(r'(?i)"?sep=(.)"?\W*', lines[0])
    if declared:
        lines[0] = ""
    separator = declared[1] if declared and declared[1].isascii() else _separator(lines)
    if separator is None:
        lines, separator = _blank_delimited(lines), "\t"
    unquoted = (_QUOTED.sub("", line) for line in lines) if '"' in content else lines
    widths = np.fromiter(map(methodcaller("count", separator), unquoted), np.int64, len(lines)) + 1
    limits.check_shape(name, len(lines), int(widths.max()))
    if len(lines) * widths.max() > max(_MAX_PADDING * widths.sum(), limits.SPARSE_CELLS):
        raise ScadaError(
            f"{name}, line {widths.argmax() + 1}: the line has {widths.max():,} cells, which would leave the table "
            f"mostly empty; other lines have {np.median(widths):,.0f}."
        )
    columns = _split(lines, separator, int(widths.max()), name)
    if len(columns[0]) != len(lines):
        _refuse_runaway_quote(columns, separator, int(np.median(widths)), name)
        return Grid(name, [stem], columns, separator=separator)
    return Grid(name, [stem], columns, separator=separator, widths=widths, open_end=open_end)


def _split(lines: list[str], separator: str, width: int, name: str) -> list[pd.Series]:
    # A first line of full width keeps pandas from taking the width from a title.
    data = "\n".join([separator * width, *lines, ""]).encode("utf-8", errors="replace")
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != " ",
        )
    except (pd.errors.ParserError, csv.Error) as cause:
        odd = next((number for number, line in enumerate(lines, 1) if line.count('"') % 2), None)
        if odd:
            raise ScadaError(f"{name}, line {odd}: a quotation mark is never closed.") from None
        raise ScadaError(f"{name}: cannot be split into columns ({str(cause).strip()}).") from None
    return [frame[position].iloc[1:].reset_index(drop=True) for position in range(width)]


def _refuse_runaway_quote(columns: list[pd.Series], separator: str, width: int, name: str) -> None:
    """A quoted cell may span lines, but one that has swallowed whole rows is a slip."""
    for column in columns:
        for row, cell in enumerate(column.tolist()):
            if "\n" in cell and cell.count(separator) >= max(width - 1, 2) and re.search(r"\n.*\d:\d\d", cell):
                raise ScadaError(f"{name}, line {row + 1}: a quotation mark is not closed on its line.")


def _separator(lines: list[str]) -> str | None:
    """The mark that most lines hold equally often. The comma comes last because it may be the decimal mark."""
    sample = lines[:60] + lines[60 :: max(len(lines) // 200, 1)]
    sample = [_QUOTED.sub("", line[:100_000]) for line in sample if line.strip() and line[0] != "#"]
    scores = {}
    for mark in _SEPARATORS:
        counts = Counter(line.count(mark) for line in sample if mark in line)
        if counts:
            scores[mark] = counts.total() + max(counts.values())
    if not scores or max(scores.values()) < len(sample) / 2:
        return None
    return next(mark for mark, score in scores.items() if score >= _SEPARATOR_TIE * max(scores.values()))


def _blank_delimited(lines: list[str]) -> list[str]:
    """Columns set off by blanks get tabs, if they line up. Otherwise each line is one cell."""
    split = [_BLANK_DELIMITED.findall(line) for line in lines]
    counts = Counter(len(cells) for cells in split if cells)
    width, lines_of_width = counts.most_common(1)[0] if counts else (0, 0)
    if width < 2 or lines_of_width < counts.total() / 2:
        return lines
    # Blanks cannot show which value is missing, so a line of another width stays whole and gets reported.
    return ["\t".join(cells) if len(cells) == width else " ".join(cells) for cells in split]
