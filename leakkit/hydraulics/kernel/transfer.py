"""Moving numbers between the work space and tables that have a line per scenario."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes
from leakkit.hydraulics.kernel.lanes import Lanes, get, inline, never_inline, put, routine, where
from leakkit.hydraulics.kernel.tables import LANES, SPARE

_AHEAD = 48  # columns; the processor does not foresee eight short lines at once


@routine
def next_lanes(work: Array, values: Array, first: int, positions: bool) -> Lanes:
    """The next values, or their positions. Lanes past the end repeat the last."""
    for lane in range(LANES):
        position = min(first + lane, len(values) - 1)
        work[SPARE, lane] = position if positions else values[position]
    return get(work, SPARE)


@routine
def write_outcome(outcome: Array, first: int, mask: Lanes) -> None:
    for lane in range(min(LANES, len(outcome) - first)):
        outcome[first + lane] = lanes.lane_of(where(mask, 1.0, 0.0), lane) > 0


@routine
def read_table(work: Array, first: int, table: Array, lines: Lanes) -> None:
    """A table of one line serves every lane."""
    never_inline()
    if len(table) == 1:
        for column in range(table.shape[1]):
            put(work, first + column, table[0, column])
        return
    groups = table.shape[1] // 4 if table.strides[1] == 8 else 0
    for group in range(groups):
        lanes.prefetch(table, lines, 4 * group + _AHEAD)
        four = lanes.read_four_columns(table, lines, 4 * group)
        for column in range(4):
            put(work, first + 4 * group + column, four[column])
    for column in range(4 * groups, table.shape[1]):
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
        lanes.prefetch(table, lines, 4 * group + _AHEAD)
        at = first + 4 * group
        a, b = _picked(work, picks, at), _picked(work, picks, at + 1)
        c, d = _picked(work, picks, at + 2), _picked(work, picks, at + 3)
        lanes.write_four_columns(table, lines, 4 * group, (a, b, c, d))
    for column in range(width - width % 4, width):
        lanes.write_column(table, lines, column, _picked(work, picks, first + column))
    return first + width
