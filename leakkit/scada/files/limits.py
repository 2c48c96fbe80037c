"""Sizes above which a table is refused before memory is spent on it. They are our own choice.

For scale, ten years of 1-minute rows are 5.3 million rows. Three years of 100 sensors are 160 million cells, or 1.1 GiB
of CSV.
"""

from leakkit.errors import ScadaError

MAX_FILE_BYTES = 2 * 2**30
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_ROWS = 100_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 150_000_000
# A table that is nearly all empty space is no export, and gets less room.
MAX_SPARSE_CELLS = 15_000_000
# Sheets of readings pack to between a third and a thirtieth of their size.
MAX_PACKING_RATIO = 200
ALWAYS_UNPACKED_BYTES = 2**24  # a memory budget: so little is unpacked however tightly it was packed
MAX_MEMBERS = 100_000  # files in an archive: a file a day from 100 loggers for nearly three years
MAX_NESTING = 3  # archives within one another, as a .csv.gz in a zip in a zip
MAX_LINE_CHARACTERS = 2**24  # also of a quoted cell that runs over several lines

# Memory budgets: a longer table is read in parts of about this size.
PART_BYTES = 2**22
PART_CELLS = 2**19
_NARROW_COLUMNS, _MAX_PART_FACTOR = 128, 8


def part_factor(columns: int) -> int:
    """How many times larger a wide table's parts are. Each part costs time for each column, however few its rows."""
    return min(columns // _NARROW_COLUMNS + 1, _MAX_PART_FACTOR)


def unpacked_bytes(size: int) -> int:
    """The most that a file of `size` bytes may unpack to."""
    return min(MAX_UNPACKED_BYTES, max(MAX_PACKING_RATIO * size, ALWAYS_UNPACKED_BYTES))


def check_shape(name: str, rows: int, columns: int, *, cells: int | None = None) -> None:
    sizes = {"rows": (rows, MAX_ROWS), "columns": (columns, MAX_COLUMNS), "cells": (rows * columns, cells or MAX_CELLS)}
    for what, (count, limit) in sizes.items():
        if count > limit:
            raise ScadaError(f"{name}: {count:,} {what} are more than the limit of {limit:,}.")
