"""Moving numbers between the work space and tables that have a line per scenario."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes
from leakkit.hydraulics.kernel.lanes import Lanes, get, inline, never_inline, put, routine, where
from leakkit.hydraulics.kernel.tables import LANES, SCRATCH

_PREFETCH_COLUMNS = 48  # how far ahead to fetch, as the processor does not foresee eight short lines; our estimate


@routine
def next_lanes(work: Array, values: Array, first: int, positions: bool) -> Lanes:
    """The eight `values` from `first` on, or their positions. Lanes past the end repeat the last."""
    for lane in range(LANES):
        position = min(first + lane, len(values) - 1)
        work[SCRATCH, lane] = position if positions else values[position]
    return get(work, SCRATCH)


@routine
def write_outcome(outcome: Array, first: int, mask: Lanes) -> None:
    """Store a mask in `outcome`, from `first` on."""
    for lane in range(min(LANES, len(outcome) - first)):
        outcome[first + lane] = lanes.lane_of(where(mask, 1.0, 0.0), lane) > 0


@routine
def read_table(work: Array, first: int, table: Array, lines: Lanes) -> None:
    """Copy each lane's line of `table` into the rows from `first` on. A table of one line serves every lane."""
    never_inline()
    if len(table) == 1:
        for column in range(table.shape[1]):
            put(work, first + column, table[0, column])
        return
    groups = table.shape[1] // 4 if table.strides[1] == 8 else 0
    for group in range(groups):
        lanes.prefetch(table, lines, 4 * group + _PREFETCH_COLUMNS)
        four = lanes.read_four_columns(table, lines, 4 * group)
        for column in range(4):
            put(work, first + 4 * group + column, four[column])
    for column in range(4 * groups, table.shape[1]):
        put(work, first + column, lanes.read_column(table, lines, column))


@inline
def _output(work: Array, outputs: Array, index: int) -> Lanes:
    return get(work, outputs[index].row) + outputs[index].offset


@routine
def write_table(work: Array, outputs: Array, first: int, table: Array, lines: Lanes) -> int:
    """Fill the table's columns from `outputs[first:]`, and return the index of the first output that is left."""
    never_inline()
    width = table.shape[1]
    for group in range(width // 4):
        lanes.prefetch(table, lines, 4 * group + _PREFETCH_COLUMNS)
        at = first + 4 * group
        a, b = _output(work, outputs, at), _output(work, outputs, at + 1)
        c, d = _output(work, outputs, at + 2), _output(work, outputs, at + 3)
        lanes.write_four_columns(table, lines, 4 * group, (a, b, c, d))
    for column in range(width - width % 4, width):
        lanes.write_column(table, lines, column, _output(work, outputs, first + column))
    return first + width
