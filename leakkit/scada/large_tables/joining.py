"""The traces of a block's parts as one trace a sensor, in about twelve bytes a reading."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.scada.cells.times import Timestamps
from leakkit.scada.traces import Trace

_CODE_TYPE = np.int32  # enough for limits.MAX_CELLS stamps


@dataclass
class _TraceBuffer:
    """A trace that grows part by part. Byte arrays grow in place; joining pieces would take twice the room."""

    first: Trace
    codes: bytearray = field(default_factory=bytearray)
    values: bytearray = field(default_factory=bytearray)
    rejected: dict[str, bytearray] = field(default_factory=dict)  # each only as far as its last fault
    count: int = 0

    def add(self, trace: Trace, own: Array, codes: Array) -> None:
        self.codes += codes.astype(_CODE_TYPE).tobytes()
        self.values += trace.values[own].astype(float).tobytes()
        for reason, mask in trace.rejected.items():
            marks = self.rejected.setdefault(reason, bytearray())
            if mask[own].any():
                marks += bytes(self.count - len(marks)) + mask[own].tobytes()
        self.count += len(codes)

    def trace(self, stamps: Timestamps, rows: Array) -> Trace:
        rejected = {}
        for reason, marks in self.rejected.items():
            if marks:
                marks += bytes(self.count - len(marks))
            rejected[reason] = np.frombuffer(marks, bool) if marks else np.broadcast_to(False, self.count)
        return replace(self.first, stamps=stamps, rows=rows, values=np.frombuffer(self.values), rejected=rejected)


class _StampCodes:
    """Gives stamps a code each. A table that is sorted by tag repeats all its times for each tag.

    A stamp is looked up only among those that have been sorted, and sorting waits until their number has doubled.
    So the work grows as the table does, and a stamp may get a second code, which `distinct` puts right.
    """

    def __init__(self) -> None:
        self._given: dict[int, list[tuple[Array, Array]]] = {}  # wall-clock times and their codes, by offset
        self._sorted: dict[int, tuple[Array, Array]] = {}
        self._count = self._sorted_count = 0

    def codes(self, stamps: Timestamps, wanted: Array) -> Array:
        codes = np.zeros(len(wanted), _CODE_TYPE)
        for offset in pd.unique(stamps.offset[wanted]):
            rows = wanted & (stamps.offset == offset)
            positions, walls = pd.factorize(stamps.wall[rows])
            codes[rows] = self._looked_up(walls, offset)[positions]
        if self._count > 2 * self._sorted_count:
            for offset, given in self._given.items():
                walls, own = map(np.concatenate, zip(*given, strict=True))
                walls, first = np.unique(walls, return_index=True)
                self._sorted[offset] = walls, own[first]
            self._sorted_count = self._count
        return codes

    def _looked_up(self, walls: Array, offset: int) -> Array:
        codes, is_new = np.zeros(len(walls), _CODE_TYPE), np.ones(len(walls), bool)
        if offset in self._sorted:
            known, known_codes = self._sorted[offset]
            at = np.searchsorted(known, walls).clip(max=len(known) - 1)
            codes, is_new = known_codes[at], known[at] != walls
        codes[is_new] = self._count + np.arange(is_new.sum())
        self._count += int(is_new.sum())
        self._given.setdefault(offset, []).append((walls[is_new], codes[is_new]))
        return codes

    def distinct(self) -> tuple[Array, Array, Array]:
        """The wall-clock time and offset of each distinct stamp, and the position among them of each code."""
        self._sorted.clear()
        positions, walls, offsets = np.empty(self._count, _CODE_TYPE), list[Array](), []
        for offset in list(self._given):
            own_walls, codes = map(np.concatenate, zip(*self._given.pop(offset), strict=True))
            at, own_walls = pd.factorize(own_walls)
            positions[codes] = at + sum(map(len, walls))
            walls.append(own_walls)
            offsets.append(np.full(len(own_walls), offset))
        return np.concatenate(walls), np.concatenate(offsets), positions


class TraceJoiner:
    """Collects the traces of one block's parts, and joins them into one trace for each sensor."""

    def __init__(self, sample: Sequence[Trace]) -> None:
        """`sample` holds the traces of the block's excerpt, which give the order of the sensors."""
        self._traces = {key: _TraceBuffer(trace) for key, trace in zip(trace_keys(sample), sample, strict=True)}
        self._stamps = _StampCodes()

    def add(self, traces: Sequence[Trace], is_own: Array) -> None:
        """Take from each trace the readings in those rows of the block that `is_own` marks."""
        codes: dict[int, Array] = {}
        for key, trace in zip(trace_keys(traces), traces, strict=True):
            if id(trace.stamps) not in codes:
                codes[id(trace.stamps)] = self._stamps.codes(trace.stamps, is_own)
            own = is_own[trace.rows]
            self._traces.setdefault(key, _TraceBuffer(trace)).add(trace, own, codes[id(trace.stamps)][trace.rows[own]])

    def traces(self) -> list[Trace]:
        if not self._traces:
            return []
        wall, offset, recoded = self._stamps.distinct()
        stamps = replace(next(iter(self._traces.values())).first.stamps, wall=wall, offset=offset)
        traces: list[Trace] = []
        for key in list(self._traces):
            buffer = self._traces.pop(key)
            rows = recoded[np.frombuffer(buffer.codes, _CODE_TYPE)]
            # Sensors mostly share their times.
            rows = traces[-1].rows if traces and np.array_equal(rows, traces[-1].rows) else rows
            traces.append(buffer.trace(stamps, rows))
        return traces


def trace_keys(traces: Sequence[Trace]) -> list[tuple[object, int]]:
    """What tells the traces of a block apart. Two columns may have the same heading."""
    counts: Counter[object] = Counter()
    keys: list[tuple[object, int]] = []
    for trace in traces:
        name = (trace.channel.sensor.label, trace.channel.tag, trace.channel.unit)
        keys.append((name, counts[name]))
        counts[name] += 1
    return keys
