"""Which columns hold times, and which of several is the time of measurement."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.scada.cells.spelling import role, split_label, split_statistic, statistic, words_of
from leakkit.scada.cells.times import (
    MINUTE,
    NO_TIME,
    DateOrderError,
    Timestamps,
    has_clock,
    is_clock,
    is_date,
    join_clock,
    read_times,
)
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.headings import is_time_heading
from leakkit.scada.layouts.stated_timezones import apply_stated_timezone
from leakkit.scada.layouts.vendors import wincc_date_order
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog

TimeColumns: TypeAlias = tuple[int, ...]  # a column of times, or the columns of the date and the time of day

# What a heading says of its times, from the least to the most likely to be those of the measurement.
_PROCESSED, _UNKNOWN, _PLAIN, _MEASURED = range(4)
_PROCESSING_WORDS = re.compile(
    r"rece[ip]|recv|rcvd|rx$|arriv|upload|download|insert|ingest|import|export|creat|updat|modif|edit|stored|saved|"
    r"writ|sent$|transmi|server|sync|process|poll|publish|retriev|deliver|empfang|eingang|recu$|recib|ricev|ontvang"
)
_MEASURING_WORDS = re.compile(
    r"measur|sampl|reading|source|device|logger|observ|acqui|mess(?!age)|mesur|medi[cd]|misur"
)
_NUMERIC_TIME = re.compile(r"(\d{5}([.,]\d+)?|\d{8,19}(\.\d+)?)$")  # a spreadsheet's day, a Unix time or 20240131
# These limits are our estimates.
_SAME_TIME = MINUTE  # two columns that differ by no more tell the same time
_BATCH_REPEAT_SHARE = (
    0.1  # share of the rows by which a column repeats its times more often than another, if it is a batch's
)
_MIN_ORDERED_SHARE = 0.95  # share of the rows in which one time must precede another


class NoTimesError(ScadaError):
    """The table has no column of times, so it may be a sheet of remarks."""


def find_time_columns(block: Block, names: NameResolver) -> list[TimeColumns]:
    """Each column of times, or pair of columns with the date and the time of day."""
    header, sample = block.header, block.sample
    roles = [None if names.is_sensor(name) else block.role(at) for at, name in enumerate(header)]
    free = [at for at, name in enumerate(header) if block.own_roles.get(at) != "remark"]
    dates = [at for at in free if block.mostly(at, is_date) and not names.is_ignored(header[at])]
    if all(_heading_rank(block, (at,)) < _PLAIN for at in dates):
        # A Unix time is just a number, so it needs a heading that speaks of time.
        has_rival = any(_heading_rank(block, (at,)) > _PROCESSED for at in dates)
        named = [at for at in free if roles[at] in ("time", "date") or (not has_rival and _mentions_time(header[at]))]
        named = [at for at in named if not names.is_sensor(header[at]) and not names.is_ignored(header[at])]
        counts = [at for at in named if at not in dates and block.mostly(at, _NUMERIC_TIME.match)]
        has_date = any(roles[at] == "date" for at in [*dates, *counts])
        dates = sorted([*dates, *(at for at in counts if not (has_date and roles[at] == "time"))])
    if not dates:
        named = [at for at, name in enumerate(roles) if name in ("time", "date") and sample[at]]
        dates = sorted(named, key=lambda at: roles[at] != "date")[:1]
    if not dates and sample and not names.is_sensor(header[0]):
        dates = [0] if block.mostly(0, re.compile(r"(\d{5}([.,]\d+)?|\d{10,19}(\.\d+)?)$").match) else []
    if not dates:
        sideways = sum(map(is_date, header)) > 2
        advice = "Times must run down a column, not along a row." if sideways else "Write them as 2024-01-31 13:45."
        start = f" The first column begins with {sample[0][0][:40]!r}." if sample and sample[0] else ""
        raise NoTimesError(f"{block.grid.source}: no column holds dates and times.{start} {advice}")
    groups: list[TimeColumns] = []
    for at in dates:
        taken = {other for group in groups for other in group}
        others = [other for other in free if other not in dates and other not in taken]
        groups.append((at, *_time_of_day(block, at, others, roles)))
    return groups


def _mentions_time(heading: str) -> bool:
    return is_time_heading(heading) or heading in ("_start", "_stop") or words_of(heading)[1:] == ["at"]


def _time_of_day(block: Block, at: int, others: list[int], roles: list[str | None]) -> TimeColumns:
    """The column that completes a column of dates, if there is one."""
    if any(has_clock(cell) and not re.search(r"[ T]00?(:00){0,2}$", cell) for cell in block.sample[at]):
        return ()
    is_processed = _heading_rank(block, (at,)) == _PROCESSED
    is_count = re.compile(r"[\d.,]{1,20}$|1899-|0 days").match
    for other in sorted(others, key=lambda other: (abs(other - at), other < at)):
        is_time = block.mostly(other, is_clock) or (roles[other] == "time" and block.mostly(other, is_count))
        if is_time and (_heading_rank(block, (other,)) == _PROCESSED) == is_processed:
            return (other,)
    return ()


def without_processing_times(block: Block, groups: Sequence[TimeColumns]) -> list[TimeColumns]:
    """The columns of times without those headed like "Received" or "Uploaded", unless all are so headed."""
    return [group for group in groups if _heading_rank(block, group) > _PROCESSED] or list(groups)


def _heading_rank(block: Block, group: TimeColumns) -> int:
    """How likely the heading makes it that these are the times of measurement, from _PROCESSED to _MEASURED."""
    ranks = []
    for at in group:
        heading = block.header[at]
        if _is_named_after_tag(block, at):
            heading = split_label(heading)[1]
        words = words_of(heading)
        is_window = heading in ("_start", "_stop")  # of an InfluxDB query
        is_extreme = any(statistic(word) in ("minimum", "maximum") for word in words)
        if is_window or is_extreme or any(map(_PROCESSING_WORDS.match, words)):
            ranks.append(_PROCESSED)
        elif any(map(_MEASURING_WORDS.match, words)):
            ranks.append(_MEASURED)
        else:
            ranks.append(_PLAIN if role(heading) in ("time", "date") else _UNKNOWN)
    return max(ranks)


def _is_named_after_tag(block: Block, position: int) -> bool:
    """In "Export main Time", beside "Export main ValueY", the first words say nothing about the times."""
    stem = split_label(block.header[position])[0]
    beside = [*block.header[max(position - 1, 0) : position], *block.header[position + 1 : position + 2]]
    names = [name if role(label) == "value" else other for other in beside for name, label in [split_label(other)]]
    return bool(stem) and stem in names and split_statistic(stem)[1] is None


def _name(block: Block, group: TimeColumns) -> str:
    return " and ".join(block.header[at] or f"column {at + 1}" for at in group)


def measured_times(
    block: Block,
    groups: Sequence[TimeColumns],
    tags: Array | None,
    names: NameResolver,
    order: str | None,
    log: ReadLog,
) -> tuple[Timestamps, pd.Series]:
    """The times of measurement among `groups`, and the cells that they came from.

    `tags` has a code for each row's sensor, if the table is long.
    """
    candidates = without_processing_times(block, groups)
    # Of a date column and a full stamp, the stamp says more.
    candidates = [group for group in candidates if _has_time_of_day(block, group)] or candidates
    read = _read_each(block, candidates, order)
    chosen, why = _choose(block, {group: stamps for group, (stamps, _) in read.items()}, tags)
    stamps, written = read[chosen]
    log.notes += stamps.notes
    apply_stated_timezone(block, chosen, stamps, names, log)
    source, name = block.grid.source, _name(block, chosen)
    if others := [_name(block, group) for group in groups if group != chosen]:
        log.notes.append(
            f"{source}: the times are those under {name}{why}, not {first_few(others)}; "
            "--ignore (ignore=) leaves a column of times out."
        )
    if _heading_rank(block, chosen) == _PROCESSED and not block.header[chosen[0]].startswith("_"):
        log.notes.append(f"{source}: {name} may be later than the measurement, but no other column gives its time.")
    return stamps, written


def _has_time_of_day(block: Block, group: TimeColumns) -> bool:
    return len(group) > 1 or any(has_clock(cell) or not is_date(cell) for cell in block.sample[group[0]])


def _read_each(
    block: Block, groups: list[TimeColumns], order: str | None
) -> dict[TimeColumns, tuple[Timestamps, pd.Series]]:
    """A column whose dates are ambiguous is passed over if another with as good a heading can be read."""
    read, refusals = {}, {}
    for group in groups:
        column = block.column(group[0]) if len(group) == 1 else join_clock(*map(block.column, group))
        try:
            read[group] = read_times(column, block.place, order or wincc_date_order(block)), column
        except DateOrderError as refusal:
            refusals[group] = refusal
    for group, cause in refusals.items():
        if all(_heading_rank(block, other) < _heading_rank(block, group) for other in read):
            raise cause
    return read


def _choose(block: Block, read: dict[TimeColumns, Timestamps], tags: Array | None) -> tuple[TimeColumns, str]:
    """The time of measurement, and the reason if that is not its heading."""
    if len(read) == 1:
        return next(iter(read)), ""
    repeats = {group: _share_repeated(stamps.wall, tags) for group, stamps in read.items()}
    distinct = [group for group in read if repeats[group] <= min(repeats.values()) + _BATCH_REPEAT_SHARE]
    best = max(_heading_rank(block, group) for group in distinct)
    if len(distinct) == 1:
        by_heading = all(_heading_rank(block, group) < best for group in read if group != distinct[0])
        return distinct[0], "" if by_heading else ", which give each reading a time of its own"
    chosen, *rivals = sorted(
        distinct, key=lambda group: (-_heading_rank(block, group), not _is_local(block, group, read))
    )
    why = ""
    for rival in rivals:
        lag = _lag(read[chosen], read[rival])
        outranked = _heading_rank(block, rival) < _heading_rank(block, chosen)
        later, earlier = (
            np.mean(lag >= -_SAME_TIME) >= _MIN_ORDERED_SHARE,
            np.mean(lag <= _SAME_TIME) >= _MIN_ORDERED_SHARE,
        )
        steady = np.ptp(np.quantile(lag, [1 - _MIN_ORDERED_SHARE, _MIN_ORDERED_SHARE])) <= _SAME_TIME
        if (later and earlier) or _are_two_clocks(block, chosen, rival) or (outranked and best == _MEASURED):
            continue
        if outranked and (later or steady):
            continue
        if not outranked and (later or earlier) and (not steady or _are_bounds(block, chosen, rival)):
            # A reading is taken before it arrives, and an interval's mean goes by its start.
            chosen, why = chosen if later else rival, ", which are the earlier"
            continue
        raise ScadaError(
            f"{block.grid.source}: {_name(block, chosen)} and {_name(block, rival)} hold different times, and nothing "
            "shows which is the time of measurement. Leave the other out with --ignore (ignore=).",
            [block.header[chosen[0]], block.header[rival[0]]],
        )
    return chosen, why


def _share_repeated(wall: Array, tags: Array | None) -> float:
    """The share of the rows without a time, or with one that their sensor had before, as in a batch of uploads."""
    pairs = pd.DataFrame({"wall": wall, "tag": 0 if tags is None else tags})
    return float(np.mean(pairs.duplicated().to_numpy() | (wall == NO_TIME)))


def _lag(one: Timestamps, other: Timestamps) -> Array:
    """By how much `other` is later, in the rows that have both times."""
    both = (one.wall != NO_TIME) & (other.wall != NO_TIME)
    have_offsets = (one.offset != NO_TIME) & (other.offset != NO_TIME)
    lag = other.wall - one.wall - np.where(have_offsets, other.offset - one.offset, 0)
    return lag[both] if both.any() else np.zeros(1)


def _is_local(block: Block, group: TimeColumns, read: dict[TimeColumns, Timestamps]) -> bool:
    """Demand patterns follow the local clock, so of two clocks that is the one to take."""
    return not _says_utc(block, group) and not (read[group].offset == 0).any()


def _says_utc(block: Block, group: TimeColumns) -> bool:
    words = {word for at in group for word in words_of(f"{block.header[at]} {block.units[at]}")}
    cells = block.sample[group[-1]]
    return bool(words & {"utc", "gmt"}) or all(re.search(r"(Z|UTC|\+00:?00)$|^\d{10}", cell) for cell in cells)


def _are_two_clocks(block: Block, one: TimeColumns, other: TimeColumns) -> bool:
    """Whether two columns give the same moments, in UTC and by the local clock."""
    says_local = any("local" in words_of(block.header[at]) for at in (*one, *other))
    return says_local or _says_utc(block, one) != _says_utc(block, other)


def _are_bounds(block: Block, one: TimeColumns, other: TimeColumns) -> bool:
    """Whether two columns are headed as the start and the end of an interval."""
    words = {word for at in (*one, *other) for word in words_of(block.header[at])}
    return bool(words & {"start", "begin", "from", "von", "end", "stop", "to", "bis"})
