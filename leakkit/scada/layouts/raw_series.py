"""What the wide and the long layout share: the reader's options, and a series of values under a heading."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._text import counted
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.cells.numbers import GAP, TEXT, Cells, Numbers, read_numbers
from leakkit.scada.cells.times import Timestamps
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.channels import Heading
from leakkit.scada.files.grid import text
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.quality import FlagHistory


@dataclass(frozen=True)
class ReadOptions:
    date_order: str | None
    decimal: str | None
    missing_words: frozenset[str]
    encoding: str | None
    flags: FlagHistory = field(default_factory=FlagHistory, compare=False)  # shared by the tables of one reading


@dataclass(eq=False)
class RawSeries:
    """The values under one heading or tag, before that name is matched to a sensor."""

    heading: Heading
    stamps: Timestamps
    rows: Array
    numbers: Numbers
    bad: Array | None = None  # by the quality flags
    unit_place: str = ""  # of the line above the header that gave the unit


def parse_columns(block: Block, cells: list[Cells], options: ReadOptions) -> list[Numbers]:
    separator, missing = block.grid.separator, options.missing_words
    return read_numbers(cells, block.place, decimal=options.decimal, separator=separator, missing=missing)


def make_series(
    block: Block, position: int, heading: Heading, stamps: Timestamps, rows: Array, column: Numbers, bad: Array | None
) -> RawSeries:
    """A series from some rows of a column.

    Cells such as "3.2 bar" give the unit. A series in which most cells are unreadable numbers is refused.
    """
    numbers = Numbers(column.values[rows], column.types[rows], None if column.units is None else column.units[rows])
    if numbers.units is not None:
        units = pd.unique(numbers.units)
        unknown = np.isin(numbers.units, [unit for unit in units if unit and not unit_named(unit)])
        numbers.values[unknown], numbers.types[unknown] = np.nan, TEXT
        units = [unit for unit in units if unit_named(unit)]
        if len(units) > 1 or (units and unit_named(heading.unit) not in (None, unit_named(units[0]))):
            listed = first_few(dict.fromkeys([*filter(unit_named, [heading.unit]), *units]))
            raise ScadaError(f"{block.grid.source}: the readings of {heading.name} mix units ({listed}).")
        heading.unit = units[0] if units else heading.unit
    unread = rows[numbers.types == TEXT]
    if 2 * len(unread) > np.sum(numbers.types != GAP):
        cell = text(block.column(position).iloc[unread[0]])
        if re.match(r"\W?\d", cell):
            raise ScadaError(
                f"{block.place(unread[0])}: {cell[:40]!r} under {heading.name} is not a number "
                f"({counted(len(unread), 'such cell')}). Mend them, or leave them out with --ignore (ignore=).",
                [heading.name],
            )
    return RawSeries(heading, stamps, rows, numbers, None if bad is None else bad[rows])
