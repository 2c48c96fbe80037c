"""One sensor's readings from one table, and the log of what was set aside or assumed."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._text import counted
from leakkit._types import Array
from leakkit.scada.cells.times import NO_TIME, Timestamps
from leakkit.scada.channels import Channel

ALL_SENSORS = "all"
MARKED_MISSING = "marked as missing"


@dataclass
class Trace:
    """One sensor's readings from one table, in the file's own order and unit.

    For a table that was read in parts, `stamps` holds only the distinct times, and the arrays may be read-only.
    """

    channel: Channel
    source: str
    stamps: Timestamps  # of the whole table, shared by its traces
    rows: Array  # for each reading, in the file's order, the position of its time in `stamps`
    values: Array  # in the channel's unit
    rejected: dict[str, Array]  # for each reason, a mask of the values that are to be set aside

    def usable(self) -> Array:
        return self.values[~np.any([np.isnan(self.values), *self.rejected.values()], axis=0)]


@dataclass
class ReadLog:
    """Everything that was set aside or assumed. Times are microseconds on the common time axis."""

    entries: list[tuple[str, str, int, int, int, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def set_aside(self, sensor: str, reason: str, times: Array, source: str) -> None:
        if len(times):
            known = times[times != NO_TIME]
            first, last = (known.min(), known.max()) if len(known) else (NO_TIME, NO_TIME)
            self.entries.append((sensor, reason, len(times), first, last, source))

    def table(self, tz: object) -> pd.DataFrame:
        """The entries as `Scada.set_aside`."""
        table = pd.DataFrame(sorted(self.entries), columns=["sensor", "reason", "count", "first", "last", "source"])
        for name in ("first", "last"):
            table[name] = as_index(table[name].to_numpy(dtype=np.int64), tz)
        return table.astype({"count": np.int64})

    def sentences(self, table: pd.DataFrame) -> tuple[str, ...]:
        """`Scada.notes`: a sentence for each reason in `table`, followed by the other notes."""
        said = []
        for reason, group in table[table["sensor"] != ALL_SENSORS].groupby("reason"):
            count, first, last = group["count"].sum(), group["first"].min(), group["last"].max()
            when = "" if pd.isna(first) else f", at {first:%Y-%m-%d %H:%M}"
            if last > first:
                when = f", between {first:%Y-%m-%d %H:%M} and {last:%Y-%m-%d %H:%M}"
            said.append(
                f"Set aside {counted(count, 'reading')} of {first_few(group['sensor'].unique())}{when}: {reason}."
            )
        return tuple(dict.fromkeys(said + self.notes))


def shared_date_order(traces: list[Trace]) -> str | None:
    """The order of day and month, if all tables that show one agree."""
    orders = {trace.stamps.order for trace in traces} - {None}
    return orders.pop() if len(orders) == 1 else None


def as_index(times: Array, tz: object) -> pd.DatetimeIndex:
    """Microseconds from 1970 as an index. With a time zone `tz` they count as UTC."""
    index = pd.DatetimeIndex(times.view("datetime64[us]"), name="time")
    return index if tz is None else index.tz_localize("UTC").tz_convert(tz)
