"""One time axis for all tables: time zones, offsets and the two daylight-saving hours."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from leakkit._checks import first_few, suggest
from leakkit._types import Array
from leakkit.errors import OptionError, ScadaError
from leakkit.scada.cells.times import DAY, NO_TIME, Timestamps
from leakkit.scada.traces import ReadLog, Trace, as_index

_AMBIGUOUS_HOUR = "stamped in the hour that daylight saving repeats, with nothing to show which of the two"
_MAX_OFFSET_CHANGES = 4  # a year: twice what daylight saving makes
_MAX_DISORDER_SHARE = 0.05  # share of the rows that may be out of order in a table that counts as sorted (our estimate)


def timezone_named(name: str | dt.tzinfo | None) -> dt.tzinfo | None:
    if name is None or isinstance(name, dt.tzinfo):
        return name
    wanted = str(name).strip().replace(" ", "_").casefold()
    if wanted in ("utc", "z", "gmt"):
        return dt.UTC
    if fixed := re.fullmatch(r"(?:utc|gmt)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", wanted):
        ahead = dt.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return dt.timezone(ahead if fixed[1] == "+" else -ahead)
    known = {tz.casefold(): tz for tz in zoneinfo.available_timezones()}
    if wanted in known:
        return zoneinfo.ZoneInfo(known[wanted])
    raise OptionError(
        f"--timezone (timezone=) must name a zone such as Europe/Nicosia, or an offset such as +02:00; got {name!r}."
        + suggest(str(name), sorted(known.values()))
    )


@dataclass
class TimeAxis:
    """The common time axis. Its times are UTC if there is a time zone, and the wall clock if there is none."""

    tz: dt.tzinfo | None
    # Where only offsets are known and they change: the UTC time from which each holds.
    offsets: pd.Series | None = None
    _utc: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # of each table, by the id of its stamps

    def times_of(self, trace: Trace) -> Array:
        """The time of each reading. It rejects those in an hour that daylight saving skips or leaves unclear."""
        if self.tz is None:
            return trace.stamps.wall[trace.rows]
        if id(trace.stamps) not in self._utc:
            self._utc[id(trace.stamps)] = _utc_candidates(trace.stamps, self.tz)
        early, late = (times[trace.rows] for times in self._utc[id(trace.stamps)])
        trace.rejected["stamped in the hour that daylight saving skips"] = early == NO_TIME
        twice = early != late
        if twice.any():
            second, undecided = _second_pass(trace.stamps.wall[trace.rows], twice, trace.values)
            trace.rejected[_AMBIGUOUS_HOUR] = undecided
            return np.where(second, late, early)
        return early

    def wall_clock(self, times: Array) -> pd.DatetimeIndex:
        """What the local clock showed at `times`."""
        index = as_index(times, self.tz)
        return index.tz_localize(None) if self.offsets is None else with_offsets(index, self.offsets)

    def format(self, time: int) -> str:
        """A time as the local clock showed it, for a message."""
        return f"{self.wall_clock(np.array([time]))[0]:%Y-%m-%d %H:%M}"


def with_offsets(index: pd.DatetimeIndex, offsets: pd.Series) -> pd.DatetimeIndex:
    """The wall clock at the times of `index`, where only the `offsets` of an `TimeAxis` are known."""
    utc = index.tz_convert(None)
    since = np.searchsorted(offsets.index, utc.as_unit("us").asi8, side="right") - 1
    return utc + offsets.to_numpy()[since.clip(min=0)].astype("timedelta64[us]")


def choose_axis(traces: Sequence[Trace], tz: dt.tzinfo | None, log: ReadLog) -> TimeAxis:
    """The time axis, from `tz` if it is given, or else from the time zones and offsets that the tables state."""
    tables = {id(trace.stamps): (trace.source, trace.stamps) for trace in traces}.values()
    tz = tz or _stated_timezone([stamps for _, stamps in tables], log)
    if tz is not None:
        _note_converted_times([stamps for _, stamps in tables], tz, log)
        return TimeAxis(tz)
    stated = [source for source, stamps in tables if (stamps.offset != NO_TIME).any()]
    local = [source for source, stamps in tables if ((stamps.offset == NO_TIME) & (stamps.wall != NO_TIME)).any()]
    if not stated:
        return TimeAxis(None)
    if local:
        raise ScadaError(
            f"{stated[0]} has times with an offset from UTC, and {local[0]} has times without one. "
            "Give the zone of the latter with --timezone (timezone=), such as Europe/Nicosia."
        )
    timezones = {str(stamps.tz): stamps.tz for _, stamps in tables if stamps.tz and str(stamps.tz) != "UTC"}
    if len(timezones) == 1:
        return TimeAxis(timezones.popitem()[1])
    series = []
    for _, stamps in tables:
        known = stamps.wall != NO_TIME
        series.append(pd.Series(stamps.offset[known], (stamps.wall - stamps.offset)[known]))
    # A table in UTC says nothing about the local clock.
    series = [offsets for offsets in series if offsets.any()]
    if not series:
        log.notes.append(
            "The times are in UTC, so demand patterns follow UTC; --timezone (timezone=) gives the local clock."
        )
        return TimeAxis(dt.UTC)
    offsets = pd.concat(series).groupby(level=0).max()
    changes = offsets[offsets.diff() != 0]
    if len(changes) == 1:
        return TimeAxis(dt.timezone(dt.timedelta(microseconds=int(changes.iloc[0]))))
    if len(changes) > 3 + _MAX_OFFSET_CHANGES * (offsets.index[-1] - offsets.index[0]) / (365 * DAY):
        log.notes.append(
            "The offsets from UTC keep changing, so demand patterns follow the commonest; --timezone (timezone=) "
            "gives the local clock."
        )
        return TimeAxis(dt.timezone(dt.timedelta(microseconds=int(offsets.mode().iloc[0]))))
    return TimeAxis(dt.UTC, changes)


def _stated_timezone(tables: list[Timestamps], log: ReadLog) -> dt.tzinfo | None:
    """A zone such as Europe/Berlin that a file states is the best sign of the local clock."""
    named = {str(stamps.tz): stamps for stamps in tables if stamps.stated_at and stamps.tz}
    if len(named) > 1:
        one, other = list(named.values())[:2]
        raise ScadaError(
            f"{one.stated_at} gives the time zone {one.tz}, and {other.stated_at} gives {other.tz}. "
            "Say which is the local clock with --timezone (timezone=)."
        )
    if not named:
        return None
    _, stamps = named.popitem()
    if not all(other.stated_at and other.tz for other in tables):
        log.notes.append(
            f"The local clock of all files was taken to be {stamps.tz}, from {stamps.stated_at}; "
            "--timezone (timezone=) overrides that."
        )
    return stamps.tz


def _note_converted_times(tables: list[Timestamps], tz: dt.tzinfo, log: ReadLog) -> None:
    """Name the files that state another time zone than --timezone, as the user may not expect theirs to win."""
    places = []
    for stamps in tables:
        if stamps.stated_at:
            utc = _utc_candidates(stamps, tz)[0]
            known = utc != NO_TIME
            if (as_index(utc[known], tz).tz_localize(None).asi8 != stamps.wall[known]).any():
                places.append(stamps.stated_at)
    if places:
        log.notes.append(
            f"The time zone in {first_few(dict.fromkeys(places), 3)} is not the local clock, {tz} (--timezone), "
            "so those times were converted."
        )


def _utc_candidates(stamps: Timestamps, tz: dt.tzinfo) -> tuple[Array, Array]:
    """The earlier and the later UTC time that each stamp can mean."""
    wall, tz = as_index(stamps.wall, None), stamps.tz or tz
    one, other = (
        wall.tz_localize(tz, ambiguous=np.full(len(wall), summer), nonexistent="NaT").asi8 for summer in (True, False)
    )
    stated = (stamps.offset != NO_TIME) & (stamps.wall != NO_TIME)
    utc = stamps.wall - stamps.offset
    return np.where(stated, utc, np.minimum(one, other)), np.where(stated, utc, np.maximum(one, other))


def _second_pass(wall: Array, twice: Array, values: Array) -> tuple[Array, Array]:
    """Which readings belong to the second pass through a repeated hour, and for which that cannot be told.

    Only the order of the rows tells, so it counts only in a table that otherwise runs forwards or backwards.
    """
    second, undecided = np.zeros(len(wall), bool), twice.copy()
    steps = np.diff(wall[~twice])
    forwards, backwards = np.sum(steps > 0), np.sum(steps < 0)
    ordered = min(forwards, backwards) <= _MAX_DISORDER_SHARE * len(steps)
    days = wall // DAY
    for day in np.unique(days[twice]):
        rows = np.flatnonzero(twice & (days == day))[:: -1 if backwards > forwards else 1]
        times = wall[rows]
        turns = np.flatnonzero(np.diff(times) <= 0)
        distinct, first, counts = np.unique(times, return_index=True, return_counts=True)
        together = np.all(np.abs(np.diff(rows)) == 1)
        if ordered and together and len(turns) == 1:
            second[rows[turns[0] + 1 :]], undecided[rows] = True, False
        elif (counts == 2).all():
            # Sorting by the stamp has mixed the two passes. Equal values need no telling apart.
            later = np.delete(np.arange(len(rows)), first)
            later = later[np.argsort(times[later])]
            same = values[rows[first]] == values[rows[later]]
            second[rows[later]] = True
            undecided[rows] = ~same[np.searchsorted(distinct, times)]
    return second, undecided


def note_repeated_hour(times: Array, log: ReadLog) -> None:
    """Say so if conflicting local stamps fill no more than one night hour of an autumn weekend."""
    index = as_index(np.unique(times), None)
    at_night = (index.hour < 4) | (index.hour == 23)
    likely = index[(index.day_of_week >= 5) & index.month.isin([3, 4, 9, 10, 11]) & at_night]
    for day in likely.normalize().unique():
        that_day = index[index.normalize() == day]
        if that_day[-1] - that_day[0] <= pd.Timedelta(hours=1):
            log.notes.append(
                f"The stamps that repeat on {day:%Y-%m-%d} look like the end of daylight saving; "
                "--timezone (timezone=) keeps both hours."
            )
