"""The excerpt of a large table: its headers, a random sample of its rows, and the first row of each spelling.

Each part of the table is read together with these rows, so whatever depends on the whole table comes out the same in
every part: which column is which, the decimal mark, the scheme of quality flags, and each tag's kind and unit.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.scada.cells.spelling import role
from leakkit.scada.cells.times import is_clock, is_date
from leakkit.scada.files.grid import Grid, Table, stacked
from leakkit.scada.layouts.blocks import Block, find_blocks

# Time budgets.
HEAD_ROWS = 2000  # in which the first header is looked for
EDGE_ROWS = 25  # kept at the start of each block and at the end of the table
SAMPLE_ROWS, _SAMPLE_CELLS = 20_000, 200_000
_SAMPLE_RUNS = 40  # of neighbouring rows in the sample
_MAX_SPELLINGS = 256  # of a column: shapes of cells, and as many words or codes
_MAX_TAGS = _MAX_DAYS = 50_000

_ZEROS = str.maketrans("123456789\0", "0" * 9 + "1")
_DAY_OR_MONTH_FIRST = re.compile(r"\D*\d\d?[-/. ] ?00?[-/. ] ?00")
_CODE = re.compile(r"-?\d{1,10}|.*[^\W\d_eE].*", re.S)  # the shape of a whole number, or of a word


@dataclass
class Excerpt:
    grid: Grid
    blocks: list[Block]


def make_excerpt(table: Table, is_sensor: Callable[[str], bool], advance: Callable[[int], None]) -> Excerpt:
    """Go through the table once, and keep its excerpt. `advance` is told the number of rows of each part."""
    outline: list[Grid] = []  # the rows from which find_blocks knows what block a later row is in
    kept: list[Grid] = []
    seen: dict[int, _SeenSpellings] = defaultdict(_SeenSpellings)
    sample = np.zeros(0, np.int64)
    for part in merged_parts(table.parts(), HEAD_ROWS, first_only=True):
        if not len(sample):
            sample = _sample(table.rows, min(SAMPLE_ROWS, max(_SAMPLE_CELLS // len(part.columns), EDGE_ROWS)))
        grid = stacked([*outline, part])
        blocks, numbers = find_blocks(grid, is_sensor), grid.row_numbers()
        chosen = np.isin(numbers, sample) | (numbers > table.rows - EDGE_ROWS)
        for at, block in enumerate(blocks):
            if len(block.rows) and numbers[block.rows[-1]] >= part.row_numbers()[0]:
                chosen[block.rows[seen[at].rows_with_new_spellings(block, is_sensor)]] = True
        outline = [grid.take(_outline(grid, blocks))]
        kept.append(grid.take(np.flatnonzero(chosen)))
        advance(len(part))
    grid = stacked([*outline, *kept])
    blocks = find_blocks(grid, is_sensor)
    for block in blocks:
        # Odd rows are over-represented here, so they must not decide what a column mostly holds.
        typical = block.rows[np.isin(grid.row_numbers()[block.rows], sample)]
        if len(typical) >= EDGE_ROWS:
            block.sample = replace(block, rows=np.union1d(typical, block.rows[[0, -1]])).sample
    return Excerpt(grid, blocks)


def _sample(rows: int, size: int) -> Array:
    """Numbers of rows, the same each time. Half come in runs, which show what neighbouring rows have in common."""
    rng = np.random.default_rng(0)
    runs = rng.integers(rows, size=(_SAMPLE_RUNS, 1)) + np.arange(size // (2 * _SAMPLE_RUNS))
    return np.union1d(rng.integers(rows, size=size - runs.size), runs) + 1


def merged_parts(parts: Iterable[Grid], least: int, *, first_only: bool = False) -> Iterator[Grid]:
    """The same rows, in parts of at least `least` rows."""
    held: list[Grid] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held)) >= least:
            yield stacked(held) if len(held) > 1 else part
            held, least = [], 1 if first_only else least
    if held:
        yield stacked(held)


def _outline(grid: Grid, blocks: list[Block]) -> Array:
    """The rows between the blocks, and the first rows of each."""
    wanted = np.ones(len(grid), bool)
    for block in blocks:
        if len(block.rows):
            wanted[block.rows[0] : block.rows[-1] + 1] = False
    between = np.flatnonzero(wanted)
    filled = between[grid.take(between).filled()]
    near = np.intersect1d(between, np.concatenate([filled - 1, filled, filled + 1]))
    return np.unique(np.concatenate([near, *(block.rows[:EDGE_ROWS] for block in blocks)]))


@dataclass
class _SeenSpellings:
    """The spellings that the rows of one block have shown so far, by column and by what is counted."""

    keys: dict[tuple[int, str], set[object]] = field(default_factory=lambda: defaultdict(set))
    tags: int | None = None  # the position of the column of tags, in the long layout
    beside_tags: list[int] | None = None

    def rows_with_new_spellings(self, block: Block, is_sensor: Callable[[str], bool]) -> Array:
        """The positions in `block` of the rows that show something for the first time."""
        if self.beside_tags is None or len(block.rows) <= 2 * EDGE_ROWS:
            self._find_tags(block, is_sensor)
        found, kinds = [], {}
        for at in range(len(block.header)):
            codes, first, cells = _distinct(block.column(at))
            shape_codes, shapes = _shapes(cells)
            found.append(first[self._new(at, "shape", shape_codes, shapes, _MAX_SPELLINGS)])
            is_code = np.array([bool(_CODE.fullmatch(shape)) and not _is_time(shape) for shape in shapes])
            coded = np.arange(len(cells)) if at == self.tags else np.flatnonzero(is_code[shape_codes])
            most = _MAX_TAGS if at == self.tags else _MAX_SPELLINGS
            found.append(first[coded[self._new(at, "cell", np.arange(len(coded)), cells[coded], most)]])
            dated = np.flatnonzero(np.array([bool(_DAY_OR_MONTH_FIRST.match(one)) for one in shapes])[shape_codes])
            days = pd.factorize(cells[dated].astype("U10").astype(object))
            midnights = first[dated[self._new(at, "day", days[0], days[1], _MAX_DAYS)]]
            found += [midnights, np.maximum(midnights - 1, 0)]
            if at == self.tags:
                kinds[at] = codes, cells
            elif at in (self.beside_tags or ()):
                kinds[at] = self._kinds(at, cells, coded, shape_codes, shapes, codes)
        if self.tags is not None:
            tag_codes, tags = kinds.pop(self.tags)
            for at, (codes, labels) in kinds.items():
                pair_codes, pairs = pd.factorize(tag_codes * len(labels) + codes)
                named = list(zip(tags[pairs // len(labels)], labels[pairs % len(labels)], strict=True))
                found.append(self._new(at, "pair", pair_codes, named, _MAX_TAGS))
        return np.concatenate(found)

    def _find_tags(self, block: Block, is_sensor: Callable[[str], bool]) -> None:
        roles = [None if is_sensor(name) else role(name) for name in block.header]
        others = [
            at
            for at, cells in enumerate(block.sample)
            if roles[at] not in ("time", "date") and 2 * sum(map(_is_time, cells)) <= len(cells)
        ]
        scores = {
            at: sum(map(is_sensor, block.sample[at])) / max(len(block.sample[at]), 1) + (roles[at] == "tag") / 2
            for at in others
            if roles[at] != "value" and not is_sensor(block.header[at])
        }
        best = max(scores, key=scores.__getitem__, default=None)
        self.tags = best if best is not None and scores[best] >= 0.5 else None
        self.beside_tags = [] if self.tags is None else others

    def _kinds(
        self, at: int, cells: Array, coded: Array, shape_codes: Array, shapes: Array, codes: Array
    ) -> tuple[Array, Array]:
        """What each row holds beside its tag: a word or a single digit, or else a number of some form."""
        kinds = np.array([re.sub(r"\d+", "#", shape) for shape in shapes], dtype=object)
        is_known = np.array([shape in self.keys[at, "shape"] for shape in shapes])
        kinds = np.where(is_known, kinds, "?")[shape_codes]
        words = self.keys[at, "cell"]
        literal = [one for one in coded if cells[one] in words and not re.fullmatch(r"-?\d\d+", cells[one])]
        kinds[literal] = cells[literal]
        kind_codes, labels = pd.factorize(kinds)
        return kind_codes[codes], labels

    def _new(self, at: int, what: str, codes: Array, keys: Sequence | Array, most: int) -> Array:
        """Where in `codes` each of `keys` first comes, if it was not seen before."""
        known, new = self.keys[at, what], []
        for code, key in enumerate(keys):
            if len(known) >= most:
                break
            if key not in known:
                known.add(key)
                new.append(code)
        return _first_positions(codes)[new] if new else np.zeros(0, np.int64)


def _is_time(cell: str) -> bool:
    return is_date(cell) or is_clock(cell)


def _first_positions(codes: Array) -> Array:
    """Where each code first comes. `pd.factorize` numbers them in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _distinct(column: pd.Series) -> tuple[Array, Array, Array]:
    """A code for each cell, and the first position and the text of each code."""
    if column.dtype.kind in "fMm":  # typed values have no spelling
        column = pd.Series(np.where(column.isna(), "", "0.0"), dtype=object)
    codes, cells = pd.factorize(column.to_numpy(dtype=object), use_na_sentinel=False)
    if pd.api.types.infer_dtype(cells, skipna=False) != "string":
        cells = np.array([*map(str, cells)], dtype=object)
    return codes, _first_positions(codes), cells


def _shapes(cells: Array) -> tuple[Array, Array]:
    """Each text with its digits as 0, but a leading zero as 1: 0,125 shows a decimal comma, and 3,125 does not."""
    joined = "\n".join(["", *cells])
    if joined.count("\n") > len(cells):
        joined = "\n".join(["", *(cell.replace("\n", " ") for cell in cells)])
    shapes = joined.replace("\n0", "\n\0").replace("\n-0", "\n-\0").translate(_ZEROS).split("\n")[1:]
    return pd.factorize(np.array(shapes, dtype=object))
