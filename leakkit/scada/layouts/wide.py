"""The wide layout: a column for each sensor, beside one column of times or each beside its own."""

import re
from bisect import bisect
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.scada.cells.numbers import Cells, is_number
from leakkit.scada.cells.spelling import kind_and_unit, role, split_label, split_statistic, split_unit
from leakkit.scada.cells.unit_names import simplified, unit_named
from leakkit.scada.layouts import damage
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.flag_schemes import is_flag
from leakkit.scada.layouts.loggers import column_headings, has_site_name
from leakkit.scada.layouts.long import is_sensor_despite_heading
from leakkit.scada.layouts.quality import flagged_rows
from leakkit.scada.layouts.raw_series import RawSeries, ReadOptions, make_series, parse_columns
from leakkit.scada.layouts.time_columns import TimeColumns, measured_times, without_processing_times
from leakkit.scada.names import normalised
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog


@dataclass
class _ColumnRoles:
    """What each column that holds no times is for, by its position.

    Ignored readings are kept here, because they show where one logger's columns end and the next one's begin.
    """

    readings: dict[int, str] = field(default_factory=dict)  # with their headings, less a label such as "Mean"
    flags: dict[int, list[int]] = field(default_factory=dict)  # with the columns of readings that they qualify
    units: dict[int, int] = field(default_factory=dict)  # the column of units of a column of readings
    statistics: list[int] = field(default_factory=list)  # beside a mean
    others: list[int] = field(default_factory=list)


def read_wide(
    block: Block, time_groups: list[TimeColumns], names: NameResolver, options: ReadOptions, log: ReadLog
) -> list[RawSeries]:
    """A series for each column of readings."""
    times = {at for group in time_groups for at in group}
    rest = [at for at in range(len(block.header)) if at not in times]
    if not any(block.header):
        block = _with_value_heading(block, rest, names)
    header, source = block.header, block.grid.source
    columns = _classify_columns(block, rest, names)
    units = {at: _only_unit(block, position) for at, position in columns.units.items()}
    block = block.changed(units=[units.get(at) or unit for at, unit in enumerate(block.units)])
    headings = column_headings(block, columns.readings, names, log)
    kept = [at for at, name in columns.readings.items() if not (names.is_ignored(header[at]) or names.is_ignored(name))]
    cells = [
        Cells(block.column(at), below_thousand=names.is_below_thousand(headings[at][0].name, headings[at][0].unit))
        for at in kept
    ]
    numbers = dict(zip(kept, parse_columns(block, cells, options), strict=True))
    flags = {at: [one for one in described if one in numbers] for at, described in columns.flags.items()}
    has_reading = {
        at: np.any([~np.isnan(numbers[one].values) for one in described], axis=0)
        for at, described in flags.items()
        if described
    }
    flagged = flagged_rows(block, has_reading, options.flags, options.missing_words, log)
    found = []
    for groups, described in _times_and_readings(block, time_groups, list(columns.readings)):
        own = {at: numbers[at] for at in described if at in numbers}
        if described and not own:
            continue
        stamps, written = measured_times(block, groups, None, names, options.date_order, log)
        rows = damage.usable_rows(block, stamps, written, own, log, wide=True)
        for at, column in own.items():
            masks = [flagged[flag] for flag, qualified in flags.items() if at in qualified]
            bad = np.any(masks, axis=0) if masks else None
            found.append(make_series(block, at, headings[at][0], stamps, rows, column, bad))
            found[-1].unit_place = headings[at][1]
    if columns.statistics:
        log.notes.append(
            f"{source}: read the means, and left out {first_few(header[at] for at in columns.statistics)}."
        )
    if skipped := [header[at] for at in columns.others if header[at]]:
        log.notes.append(f"{source}: left out the column {first_few(dict.fromkeys(skipped))}.")
    return found


def _with_value_heading(block: Block, rest: list[int], names: NameResolver) -> Block:
    """A logger's file needs no header if it has one column of readings, and its site is known."""
    filled = [at for at in rest if block.sample[at]]
    if len(filled) != 1 or not has_site_name(block, names):
        raise ScadaError(f"{block.place(0)}: the readings have no header row that names their sensors.")
    return block.changed(header=["Value" if at in filled else "" for at in range(len(block.header))])


def _times_and_readings(
    block: Block, groups: list[TimeColumns], readings: list[int]
) -> list[tuple[list[TimeColumns], list[int]]]:
    """The columns of times, paired with the columns of readings that they belong to.

    Exports that are set side by side each have their own times, to the left or the right. Otherwise all readings share
    them.
    """
    likely = without_processing_times(block, groups)
    gaps = sorted({bisect(readings, group[0]) for group in likely})  # how many readings precede each run of times
    if len(gaps) < 2 or (gaps[0] == 0) == (gaps[-1] == len(readings)):
        return [(groups, readings)]
    bounds = [*gaps, len(readings)] if gaps[0] == 0 else [0, *gaps]
    parts = []
    for at, gap in enumerate(gaps):
        own = [group for group in groups if bisect(readings, group[0]) == gap]
        parts.append((own, readings[bounds[at] : bounds[at + 1]]))
    return parts


def _classify_columns(block: Block, rest: list[int], names: NameResolver) -> _ColumnRoles:
    header, columns = block.header, _ColumnRoles()
    flags, units, statistics = [], [], {}
    for at in rest:
        name = header[at]
        label = split_label(name)[1]
        plain, statistic = split_statistic(name)
        if is_sensor_despite_heading(block, at, names):
            columns.readings[at] = name
        elif _holds_flags(block, at, names) and _described_columns(block, at, rest):
            flags += [] if names.is_ignored(name) else [at]
        elif statistic and not _is_whole_name(name, plain, names):
            statistics[at] = plain, statistic
        elif name and names.is_sensor(name):
            columns.readings[at] = name
        elif simplified(name) == "data" and block.mostly(at, is_number):  # which is a date in Italian
            columns.readings[at] = "Value"
        elif role(label) == "unit" and _described_columns(block, at, rest):
            units += [] if names.is_ignored(name) else [at]
        elif at in block.own_roles or role(label) in ("time", "date", "timezone") or role(name) == "remark":
            columns.others += [] if names.is_ignored(name) or role(name) == "timezone" else [at]
        elif not name or re.fullmatch(r"Unnamed: \d+", name):
            if not (name and names.is_ignored(name)):
                damage.refuse_unnamed(block, at)
        else:
            columns.readings[at] = _without_value_label(name)
    _take_means(block, statistics, columns, names)
    columns.readings = dict(sorted(columns.readings.items()))
    columns.flags = {at: _described_columns(block, at, list(columns.readings)) for at in flags}
    columns.units = {one: at for at in units for one in _described_columns(block, at, list(columns.readings))}
    return columns


@lru_cache(maxsize=2**16)
def _stem(heading: str) -> str:
    """What a heading is about, without its label, statistic and unit."""
    name = split_statistic(split_label(heading)[0] or "value")[0]
    name = split_label(name)[0] or "value"
    rest, inside = split_unit(name)
    return normalised(rest if unit_named(inside) else name)


def _is_whole_name(name: str, plain: str, names: NameResolver) -> bool:
    """Whether a word such as "max" belongs to a sensor's own name."""
    passes_for_unit = split_unit(name)[0] == plain and names.is_sensor(plain) and not names.elements.like(name)
    return names.is_sensor(name) and not passes_for_unit


def _without_value_label(name: str) -> str:
    stem, label = split_label(name)
    if not stem or role(label) != "value" or kind_and_unit(name)[0]:
        return name
    unit = kind_and_unit(label)[1]
    return f"{stem} ({unit})" if unit else stem


def _holds_flags(block: Block, position: int, names: NameResolver) -> bool:
    """Whether a column holds quality flags, and not readings."""
    name = block.header[position]
    stem, label = split_label(name)
    if names.elements.like(name):
        return False
    if simplified(label or name) != "status":
        return (role(label) == "quality" or simplified(label) == "q") and (
            not names.is_sensor(name) or name[-1] in ")]"
        )
    # A status is a pump's or a valve's, unless it cannot be.
    if block.mostly(position, is_flag):
        return True
    if not label:
        return "value" in map(role, block.header)
    return not names.is_sensor(name) or (bool(names.elements.like(stem)) and not names.elements.sensors(stem, "status"))


def _take_means(
    block: Block, statistics: dict[int, tuple[str, str]], columns: _ColumnRoles, names: NameResolver
) -> None:
    """Of a sensor's statistics, the mean is its reading, unless a plain column gives that."""
    read = {_stem(name) for name in columns.readings.values()}
    means = {at: plain for at, (plain, statistic) in statistics.items() if statistic == "mean"}
    means = {at: plain for at, plain in means.items() if _stem(plain) not in read}
    columns.readings |= {at: _without_value_label(plain) for at, plain in means.items()}
    read |= {_stem(plain) for at, plain in means.items() if not names.is_ignored(block.header[at])}
    for at, (plain, _) in statistics.items():
        name = block.header[at]
        if at in means or names.is_ignored(name) or names.is_ignored(plain):
            continue
        if _stem(plain) in read or (_stem(plain) == "value" and read):
            columns.statistics.append(at)
        elif names.is_sensor(plain) or role(plain) == "value" or kind_and_unit(plain)[0]:
            raise ScadaError(
                f"{block.grid.source}: the column {name} has no column of means beside it, and would bias the results. "
                "Export the means, head it with the sensor's name alone, or leave it out with --ignore (ignore=).",
                [name],
            )
        else:
            columns.readings[at] = name


def _described_columns(block: Block, position: int, readings: list[int]) -> list[int]:
    """The readings that a column of flags or units is about: those that it names, the ones before it, or all."""
    header = block.header
    stem, label = split_label(header[position])
    if stem and label:
        others = [at for at in readings if at != position]
        same = [at for at in others if _stem(header[at]) == _stem(stem)]
        # "n1 Quality" is also about "n1 Pressure".
        return same or [at for at in others if _stem(stem) in _names_beside_kind(_stem(header[at]))]
    if sum(simplified(other) == simplified(header[position]) for other in header) > 1:
        return [at for at in readings if at < position][-1:]
    return readings


@lru_cache(maxsize=2**16)
def _names_beside_kind(stem: str) -> list[str]:
    sides = [(stem[: gap.start()], stem[gap.end() :]) for gap in re.finditer(r"[ :./-]+", stem)]
    return [name for pair in sides for name, words in (pair, pair[::-1]) if kind_and_unit(words)[0]]


def _only_unit(block: Block, position: int) -> str:
    units = [unit for (unit,) in block.groups([position])[1] if unit]
    if len(units) > 1:
        raise ScadaError(f"{block.grid.source}: the column {block.header[position]} mixes units ({first_few(units)}).")
    return units[0] if units else ""
