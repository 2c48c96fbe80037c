"""Moving numbers between the work space and tables that have a line per scenario."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes
from leakkit.hydraulics.kernel.lanes import Lanes, get, inline, never_inline, put, routine


@routine
def read_table(work: Array, first: int, table: Array, lines: Lanes) -> None:
    """A table of one line serves every lane."""
    never_inline()
    if len(table) == 1:
        for column in range(table.shape[1]):
            put(work, first + column, table[0, column])
        return
    for column in range(table.shape[1]):
        put(work, first + column, lanes.read_column(table, lines, column))


@inline
def _picked(work: Array, picks: Array, index: int) -> Lanes:
    return get(work, picks[index].row) + picks[index].offset


@routine
def write_table(work: Array, picks: Array, first: int, table: Array, lines: Lanes) -> int:
    """Fill the table's columns from `picks[first:]`, and return the first pick that is left."""
    never_inline()
    width = table.shape[1]
    for group in range(width // 4):
        at = first + 4 * group
        a, b = _picked(work, picks, at), _picked(work, picks, at + 1)
        c, d = _picked(work, picks, at + 2), _picked(work, picks, at + 3)
        lanes.write_four_columns(table, lines, 4 * group, (a, b, c, d))
    for column in range(width - width % 4, width):
        lanes.write_column(table, lines, column, _picked(work, picks, first + column))
    return first + width
