"""From files and DataFrames to the traces of their sensors."""

from collections.abc import Callable, Container, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePosixPath
from typing import TypeVar

from leakkit._progress import progress
from leakkit.errors import ScadaError
from leakkit.scada.cells.spelling import role
from leakkit.scada.cells.times import ORDERS, DateOrderError
from leakkit.scada.files.formats import naming_memory_errors, read_tables
from leakkit.scada.files.grid import Grid, Source, Table
from leakkit.scada.large_tables.excerpt import make_excerpt
from leakkit.scada.large_tables.parts import BlockInParts, read_parts
from leakkit.scada.layouts.blocks import Block, find_blocks
from leakkit.scada.layouts.layout import read_block
from leakkit.scada.layouts.raw_series import ReadOptions
from leakkit.scada.layouts.time_columns import NoTimesError
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog, Trace, shared_date_order

T = TypeVar("T")


def read_all(sources: list[Source], names: NameResolver, options: ReadOptions, log: ReadLog) -> list[Trace]:
    """The traces of all sources.

    A table whose dates do not show whether the day or the month comes first, such as one day's export, is read again in
    the order that the other tables show.
    """
    readers = [
        _SourceReader(source, f"DataFrame {number}" if len(sources) > 1 else "the DataFrame", names)
        for number, source in enumerate(sources, 1)
    ]
    traces = [trace for reader in readers for trace in reader.read(options, log)]
    order = shared_date_order(traces)
    for reader in readers:
        if reader.ambiguous_dates and order:
            traces += reader.read(replace(options, date_order=order), log, only=set(reader.ambiguous_dates))
            log.notes.append(
                f"Ambiguous dates were read {ORDERS[order]}, as in the other files; --date-order overrides that."
            )
        for refusal in reader.ambiguous_dates.values():
            raise refusal
    return traces


@dataclass
class _SourceReader:
    """Reads one file. A workbook or archive may have tables of remarks beside the readings, but must have readings."""

    source: Source
    name: str  # of a DataFrame
    names: NameResolver
    ambiguous_dates: dict[int, DateOrderError] = field(default_factory=dict)  # by the table's position in the file
    _refusals: list[ScadaError] = field(default_factory=list)
    _has_readings: bool = False

    def read(self, options: ReadOptions, log: ReadLog, only: Container[int] | None = None) -> list[Trace]:
        traces: list[Trace] = []
        self.ambiguous_dates, left_out = {}, list[str]()
        tables = read_tables(
            self.source, left_out, encoding=options.encoding, name=self.name, is_ignored=self._ignores_member
        )
        with naming_memory_errors(self.source), closing(tables):
            for position, table in enumerate(tables):
                if only is not None and position not in only:
                    continue
                own = ReadLog()
                try:
                    traces += (self._read_in_parts if table.is_large else self._read_whole)(table, options, own)
                except DateOrderError as refusal:
                    self.ambiguous_dates[position] = refusal.with_traceback(None)  # which would hold the whole table
                else:
                    log.entries += own.entries
                    log.notes += own.notes
        log.notes += left_out
        if not self._has_readings and not self.ambiguous_dates:
            nothing = ScadaError(" ".join([f"{self.source}: there are no readings.", *left_out[:3]]))
            raise self._refusals[0] if self._refusals else nothing
        return traces

    def _ignores(self, name: str, *spellings: str) -> bool:
        """Whether --ignore leaves out a sheet or an archive's file. The source then needs no other readings."""
        ignored = not self.names.is_sensor(name) and self.names.matches_ignored([name, *spellings])
        self._has_readings |= ignored
        return ignored

    def _ignores_member(self, member: str) -> bool:
        path = PurePosixPath(member)
        return self._ignores(path.stem, path.name, member)

    def _read_whole(self, table: Table, options: ReadOptions, log: ReadLog) -> list[Trace]:
        grid = table.whole()
        if grid.sheet is not None and self._ignores(grid.sheet):
            return []
        read = partial(read_block, names=self.names, options=options, log=log)
        found = self._read_blocks(table, grid, find_blocks(grid, self.names.is_sensor), read, log)
        return [trace for _, traces in found for trace in traces]

    def _read_in_parts(self, table: Table, options: ReadOptions, log: ReadLog) -> list[Trace]:
        with progress("Reading", 3 * table.rows) as advance:  # the second pass takes twice as long as the first
            excerpt = make_excerpt(table, self.names.is_sensor, advance)
            start = partial(BlockInParts, names=self.names, options=options)
            blocks = dict(self._read_blocks(table, excerpt.grid, excerpt.blocks, start, log))
            if blocks:
                read_parts(table, excerpt, blocks, self.names, lambda rows: advance(2 * rows))
            return [trace for block in blocks.values() for trace in block.finish(log)]

    def _read_blocks(
        self, table: Table, grid: Grid, blocks: list[Block], read: Callable[[Block], T], log: ReadLog
    ) -> Iterator[tuple[int, T]]:
        """What `read` makes of each block that holds readings, with the block's position."""
        log.notes += grid.notes
        for position, block in enumerate(blocks):
            if not len(block.rows):
                self._refusals.append(ScadaError(f"{grid.source}: there are no rows of readings."))
                log.notes.append(str(self._refusals[-1]))
                # A day on which a logger sent nothing does not spoil the other files.
                self._has_readings |= any(role(name) or self.names.is_sensor(name) for name in block.header)
                continue
            try:
                yield position, read(block)
                self._has_readings = True
            except NoTimesError as refusal:
                alone = grid.sheet is None and table.member is None
                if alone or sum(map(self.names.is_sensor, block.header)) > 1:
                    raise
                self._refusals.append(refusal)
                log.notes.append(f"{grid.source}: left out, because no column holds times.")
