"""A large table, read a part at a time with the same result as if it were read whole."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.cells.times import NO_TIME
from leakkit.scada.files.grid import Grid, Table, stacked
from leakkit.scada.large_tables.excerpt import Excerpt, merged_parts
from leakkit.scada.large_tables.joining import TraceJoiner, trace_keys
from leakkit.scada.layouts.blocks import Block, find_blocks
from leakkit.scada.layouts.layout import read_block
from leakkit.scada.layouts.raw_series import ReadOptions
from leakkit.scada.layouts.vendors import adapt_vendor_layout
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ALL_SENSORS, ReadLog, Trace, shared_date_order

# pandas can crash, and not raise an error, where memory runs out in it. So this much must be free before each part.
_SPARE_BYTES_PER_CELL = 150  # our estimate
# Each part is read together with the excerpt. With parts at least this many times as long, the time at most doubles.
MIN_PART_IN_EXCERPTS = 1.0
_ROW_NOTE = re.compile(r": set aside (?:line|row)s? (?P<rows>\d+(?:, \d+)*)(?: and [\d,]+ more)?: (?P<reason>.+)\.$")
_LISTED_ROWS = 5  # that such a note names


@dataclass
class _BlockResult:
    """What `read_block` made of a block."""

    grid: Grid
    numbers: Array  # in the file, of the rows that the traces count
    traces: list[Trace]
    log: ReadLog

    @classmethod
    def of(cls, block: Block, names: NameResolver, options: ReadOptions) -> "_BlockResult":
        log = ReadLog()
        traces = read_block(block, names, options, log)
        rows = adapt_vendor_layout(block, names, ReadLog()).rows  # without a vendor's own
        return cls(block.grid, block.grid.row_numbers()[rows], traces, log)

    def agrees_with(self, other: "_BlockResult") -> bool:
        """Whether the rows that both have were given the same times and values."""
        theirs = dict(zip(trace_keys(other.traces), other.traces, strict=True))
        shared = np.isin(self.numbers, other.numbers)
        for key, one in zip(trace_keys(self.traces), self.traces, strict=True):
            if (two := theirs.get(key)) is None:
                continue
            own = np.flatnonzero(shared[one.rows])
            _, at, there = np.intersect1d(self.numbers[one.rows[own]], other.numbers[two.rows], return_indices=True)
            same_times = np.array_equal(one.stamps.wall[one.rows[own[at]]], two.stamps.wall[two.rows[there]])
            if not same_times or not np.array_equal(one.values[own[at]], two.values[there], equal_nan=True):
                return False
        return True


class BlockInParts:
    """The traces and notes of one block, gathered from the table's parts. It starts from the excerpt's block."""

    def __init__(self, block: Block, names: NameResolver, options: ReadOptions) -> None:
        self._excerpt = _BlockResult.of(block, names, options)
        self._sample, self._names, self._joiner = block.sample, names, TraceJoiner(self._excerpt.traces)
        self._options = replace(options, date_order=options.date_order or shared_date_order(self._excerpt.traces))
        self._notes: list[str] = []  # for rows that were set aside, only the reason
        self._rows: dict[str, Array] = {}  # the first rows that were set aside, by reason
        self._counts = _rows_set_aside(self._excerpt.log)
        self._take_notes(self._excerpt.log, block.grid)

    def read(self, block: Block, part: Grid) -> _BlockResult:
        """Read `block`, which holds the rows of `part` among those of the excerpt."""
        block.sample = self._sample
        result = _BlockResult.of(block, self._names, self._options)
        if not result.agrees_with(self._excerpt):
            raise ScadaError(
                f"{part.place(0)}: this row would have the other rows' times or numbers read differently. "
                "Mend it, or split the file there."
            )
        return result

    def add(self, result: _BlockResult, part: Grid) -> None:
        self._joiner.add(result.traces, _within(result.numbers, part))
        self._counts += _rows_set_aside(result.log) - _rows_set_aside(self._excerpt.log)
        self._take_notes(result.log, result.grid)

    def _take_notes(self, log: ReadLog, grid: Grid) -> None:
        """Merge a part's notes into those so far, each once and in the order that the whole table would give."""
        position = len(self._notes)
        for note in reversed(log.notes):
            if found := _ROW_NOTE.search(note):
                # The note counts the rows of `grid`, not those of the file.
                note, rows = found["reason"], grid.row_numbers()[[int(row) for row in found["rows"].split(",")]]
                self._rows[note] = np.union1d(self._rows.get(note, rows), rows)[:_LISTED_ROWS]
            if note not in self._notes:
                self._notes.insert(position, note)
            position = self._notes.index(note)

    def finish(self, log: ReadLog) -> list[Trace]:
        grid = self._excerpt.grid
        for note in self._notes:
            if note in self._rows:
                count, rows = self._counts[f"row {note}"], self._rows[note]
                log.entries.append((ALL_SENSORS, f"row {note}", count, NO_TIME, NO_TIME, grid.source))
                listed = first_few(rows) + (f" and {count - len(rows):,} more" if count > len(rows) else "")
                note = f"{grid.source}: set aside {grid.row_noun}{'s' * (count > 1)} {listed}: {note}."
            log.notes.append(note)
        return self._joiner.traces()


def _within(numbers: Array, part: Grid) -> Array:
    first, last = part.row_numbers()[[0, -1]]
    return (numbers >= first) & (numbers <= last)


def _rows_set_aside(log: ReadLog) -> Counter[str]:
    counts: Counter[str] = Counter()
    for _, reason, count, *_ in log.entries:
        counts[reason] += count
    return counts


def read_parts(
    table: Table, excerpt: Excerpt, blocks: dict[int, BlockInParts], names: NameResolver, advance: Callable[[int], None]
) -> None:
    """Add each part of `table` to `blocks`, which are keyed by their position among the excerpt's."""

    def results(part: Grid) -> list[tuple[BlockInParts, _BlockResult]]:
        grid = stacked([excerpt.grid, part])
        found, is_own = find_blocks(grid, names.is_sensor), _within(grid.row_numbers(), part)
        if [block.header for block in found] != [block.header for block in excerpt.blocks]:
            raise ScadaError(f"{part.place(0)}: the headers cannot be followed from here on. Split the file at them.")
        return [
            (gathered, gathered.read(found[at], part))
            for at, gathered in blocks.items()
            if is_own[found[at].rows].any()
        ]

    def read(part: Grid) -> None:
        try:
            done = results(part)
        except ScadaError:
            if len(part) == 1:
                raise
        else:
            for gathered, result in done:
                gathered.add(result, part)
            return
        # Damage is refused by its share of the rows, which can be high in one part and low in the file. Fewer rows
        # beside the excerpt's come closer to the file's share, and a row that is wrong in itself stays wrong.
        for half in np.array_split(np.arange(len(part)), 2):
            read(part.take(half))

    for part in merged_parts(table.parts(), int(MIN_PART_IN_EXCERPTS * len(excerpt.grid))):
        np.empty(_SPARE_BYTES_PER_CELL * len(part) * len(part.columns), np.uint8)  # or MemoryError
        read(part)
        advance(len(part))
