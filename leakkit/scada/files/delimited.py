"""Delimited text as grids, a part at a time. The separator is settled for the file, and each line is one row."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import methodcaller

import numpy as np
import pandas as pd

from leakkit._files import Text
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.files import limits
from leakkit.scada.files.grid import Grid, NoTableError, Table

_SEPARATORS = "\t;|,"
_QUOTED = re.compile(r'"[^"\n]*"')
_BLANK_DELIMITED = re.compile(r'"[^"]*"|\S+(?: +\d\d?:\d\d\S*(?: [AP]M\b)?)?(?: [(\[][^)\]]*[)\]])?')
_INNER_BREAK = "\r"  # stands for a line end inside a quoted cell; decoded text has no other
# Time budgets: the first lines, and at least as many from the rest of the file, that show the separator.
_FIRST_LINES, _SPREAD_LINES = 60, 200
_SAMPLED_CHARACTERS = 100_000  # of each such line
# These limits are our estimates.
_MAX_CONTROL_SHARE = 0.02  # of the characters of a text file
_MAX_PADDING_RATIO = 50  # cells of the rectangle for each cell that a line holds
_SEPARATOR_TIE_SHARE = 0.8  # share of the best score at which an earlier mark of _SEPARATORS wins


def text_table(text: Text, name: str, titles: list[str]) -> Table:
    """Find the separator of a text file from a sample of its lines, and return its table."""
    sample, count, pieces = _sample(text, name)
    declared = re.fullmatch(r'(?i)"?sep=(.)"?\W*', sample[0])
    sample = sample[bool(declared) or sample[0].startswith("```") :]
    separator = declared[1] if declared and declared[1].isascii() else _separator(sample)
    blank_width = None if separator else _blank_delimited_width(sample)
    columns = blank_width or sample[-1].count(separator or "\t") + 1 if sample else 1
    part_bytes = limits.PART_BYTES * limits.part_factor(columns)
    file = _TextFile(text, name, titles, count, separator or "\t", blank_width, bool(declared), part_bytes)
    return Table(file.parts, count, is_large=pieces > 1)


def _whole_lines(pieces: Iterable[str], name: str, size: int) -> Iterator[str]:
    """The text in pieces of about `size` characters that end with a line. Only the last may lack its line end."""
    rest, line = "", 1
    for piece in pieces:
        rest += piece
        while len(rest) > size and (end := rest.find("\n", size) + 1):
            yield rest[:end]
            line, rest = line + rest.count("\n", 0, end), rest[end:]
        if len(rest) - rest.rfind("\n") > limits.MAX_LINE_CHARACTERS:
            line += rest.count("\n")
            raise ScadaError(f"{name}, line {line}: the line has more than {limits.MAX_LINE_CHARACTERS:,} characters.")
    if rest:
        yield rest


def _lines(piece: str) -> list[str]:
    return piece.removesuffix("\n").split("\n")


def _sample(text: Text, name: str) -> tuple[list[str], int, int]:
    """The first lines and evenly spaced later ones, and the numbers of lines and of pieces."""
    kept: dict[int, str] = {}
    count, pieces, stride, start = 0, 0, 1, ""
    for piece in _whole_lines(text, name, limits.PART_BYTES):
        if len(start) < 4096:
            start = (start + piece).lstrip()[:4096]
            _refuse_other_text(start, name)
        lines = _lines(piece)
        end = count + len(lines)
        limits.check_shape(name, end, 1)
        while end > 2 * _SPREAD_LINES * stride:
            stride *= 2
        wanted = [*range(count, min(end, _FIRST_LINES)), *range(count + -count % stride, end, stride)]
        kept = {at: line for at, line in kept.items() if at < _FIRST_LINES or at % stride == 0}
        kept |= {at: lines[at - count][:_SAMPLED_CHARACTERS] for at in wanted}
        count, pieces = end, pieces + 1
    if not start:
        raise NoTableError(f"{name}: the file is empty.")
    return list(kept.values()), count, pieces


def _refuse_other_text(start: str, name: str) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > _MAX_CONTROL_SHARE * len(start) or start.startswith("%PDF"):
        raise NoTableError(f"{name}: this is not a text file.")
    if re.match(r'(?i)<(\?xml|!doctype|html|table)|\[?\s*\{\s*"', start):
        raise NoTableError(f"{name}: this is XML, HTML or JSON, not a table. Save it as CSV or xlsx.")


def _separator(sample: list[str]) -> str | None:
    """The mark that most lines hold equally often. The comma comes last because it may be the decimal mark."""
    sample = [_QUOTED.sub("", line) for line in sample if line.strip() and line[0] != "#"]
    scores = {}
    for mark in _SEPARATORS:
        counts = Counter(line.count(mark) for line in sample if mark in line)
        if counts:
            scores[mark] = counts.total() + max(counts.values())
    if not scores or max(scores.values()) < len(sample) / 2:
        return None
    return next(mark for mark, score in scores.items() if score >= _SEPARATOR_TIE_SHARE * max(scores.values()))


def _blank_delimited_width(sample: list[str]) -> int | None:
    """The number of columns that are set off by blanks, if they line up. Otherwise each line is one cell."""
    counts = Counter(len(cells) for cells in map(_BLANK_DELIMITED.findall, sample) if cells)
    width, lines_of_width = counts.most_common(1)[0] if counts else (0, 0)
    return width if width >= 2 and lines_of_width >= counts.total() / 2 else None


@dataclass
class _TextFile:
    """A text file whose separator is known, which can be split into grids as often as is needed."""

    text: Text
    name: str
    titles: list[str]
    count: int  # of lines
    separator: str
    blank_width: int | None  # of a table that is set off by blanks, which become tabs
    declares_separator: bool  # in its first line, as "sep=;"
    part_bytes: int
    _widest: tuple[int, int] = (0, 0)  # the cells and the number of the widest line so far; all rows get that width

    def parts(self) -> Iterator[Grid]:
        notes = []
        if guessed := self.text.guessed:
            notes.append(f"{self.name} is not UTF-8 and was read as {guessed}; --encoding (encoding=) overrides that.")
        for first, piece in self._whole_rows():
            lines, widths = self._rows(piece, first)
            self._check_size(widths, first)
            yield Grid(
                self.name,
                self.titles,
                self._split(lines, int(widths.max()), first),
                first_row=first,
                separator=self.separator,
                widths=widths,
                lacks_final_newline=not piece.endswith("\n") and bool(lines[-1].strip()),
                notes=notes,
            )

    def _quoted_cells(self) -> re.Pattern[str]:
        """A quotation mark counts only at the start of a cell. The group is empty if the cell is not closed."""
        blanks = "" if self.separator == " " else " *"
        return re.compile(rf'(?<![^{re.escape(self.separator)}\n]){blanks}"[^"]*(?:""[^"]*)*("?)')

    def _cleaned(self) -> Iterator[str]:
        """The text without the lines round the table, and with tabs for the blanks between columns."""
        done = 0
        for piece in _whole_lines(self.text, self.name, self.part_bytes):
            if not done and (self.declares_separator or piece.startswith("```")):
                piece = re.sub(r".*", " ", piece, count=1)
            done += piece.count("\n") + (not piece.endswith("\n"))
            if done >= self.count and "```" in piece:  # a table copied from a document with its code fence
                piece = re.sub(r"(?m)^```.*(?=\n?\Z)", " ", piece)
            if self.blank_width:
                # Blanks cannot show which value is missing, so a line of another width stays whole and gets reported.
                split = map(_BLANK_DELIMITED.findall, piece.split("\n"))
                piece = "\n".join(("\t" if len(cells) == self.blank_width else " ").join(cells) for cells in split)
            yield piece

    def _whole_rows(self) -> Iterator[tuple[int, str]]:
        """Pieces that do not end inside a quoted cell, each with the number of its first line."""
        quoted, first, rest = self._quoted_cells(), 1, ""
        for piece in self._cleaned():
            piece, rest = rest + piece, ""
            if '"' in piece and quoted.sub("_", piece).count("\n") < piece.count("\n") + (not piece.endswith("\n")):
                piece, rest = self._closed(piece, quoted)
            if piece:
                yield first, piece
                first += piece.count("\n") + piece.count(_INNER_BREAK)
            if len(rest) > limits.MAX_LINE_CHARACTERS:
                break
        if rest:
            raise ScadaError(f"{self.name}, line {first}: a quotation mark is never closed.")

    @staticmethod
    def _closed(piece: str, quoted: re.Pattern[str]) -> tuple[str, str]:
        """The rows whose cells are all closed, with their inner line ends marked, and the rest."""
        is_open = False

        def marked(cell: re.Match[str]) -> str:
            nonlocal is_open
            is_open = not cell[1]
            return cell[0].replace("\n", _INNER_BREAK)

        piece = quoted.sub(marked, piece)
        end = piece.rfind("\n") + 1 if is_open else len(piece)
        return piece[:end], piece[end:].replace(_INNER_BREAK, "\n")

    def _rows(self, piece: str, first: int) -> tuple[list[str], Array]:
        """The text of each row and its number of cells. A row that spans lines is followed by empty ones."""
        rows = _lines(piece)
        unquoted = _lines(self._quoted_cells().sub("_", piece)) if '"' in piece else rows
        widths = np.fromiter(map(methodcaller("count", self.separator), unquoted), np.int64, len(rows)) + 1
        if _INNER_BREAK not in piece:
            return rows, widths
        lines: list[str] = []
        starts = []
        for row, width in zip(rows, widths, strict=True):
            starts.append(len(lines))
            if _INNER_BREAK in row:
                self._refuse_runaway_quote(row, width, first + len(lines))
            lines += [row.replace(_INNER_BREAK, "\n"), *[""] * row.count(_INNER_BREAK)]
        padded = np.ones(len(lines), np.int64)
        padded[starts] = widths
        return lines, padded

    def _refuse_runaway_quote(self, row: str, width: int, line: int) -> None:
        """A quoted cell may span lines, but one that has swallowed whole rows is a slip."""
        for found in self._quoted_cells().finditer(row):
            cell = found[0]
            if cell.count(self.separator) >= max(width - 1, 2) and re.search(rf"{_INNER_BREAK}.*\d:\d\d", cell):
                raise ScadaError(f"{self.name}, line {line}: a quotation mark is not closed on its line.")

    def _check_size(self, widths: Array, first: int) -> None:
        """Refuse a table that is too large, or that one very wide line would fill with empty cells."""
        if widths.max() > self._widest[0]:
            self._widest = int(widths.max()), int(widths.argmax()) + first
        width, line = self._widest
        limits.check_shape(self.name, self.count, width)
        if self.count * width > max(_MAX_PADDING_RATIO * self.count * widths.mean(), limits.MAX_SPARSE_CELLS):
            raise ScadaError(
                f"{self.name}, line {line}: the line has {width:,} cells, which would leave "
                f"the table mostly empty; other lines have {np.median(widths):,.0f}."
            )

    def _split(self, lines: list[str], width: int, first: int) -> list[pd.Series]:
        # A first line of full width keeps pandas from taking the width from a title.
        data = "\n".join([self.separator * width, *lines, ""]).encode("utf-8", errors="replace")
        try:
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=self.separator,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=self.separator != " ",
            )
        except (pd.errors.ParserError, csv.Error) as cause:
            if "out of memory" in str(cause):
                raise MemoryError from None
            raise ScadaError(f"{self.name}: cannot be split into columns ({str(cause).strip()}).") from None
        if len(frame) != len(lines) + 1:
            raise ScadaError(f"{self.name}, from line {first}: the quotation marks do not pair up.")
        return [frame[position].iloc[1:].reset_index(drop=True) for position in range(width)]
