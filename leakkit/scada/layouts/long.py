"""The long layout: each row has a time, a tag and a value."""

import re
from dataclasses import dataclass

import numpy as np

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.scada.cells.numbers import GAP, Cells, is_number, is_reading
from leakkit.scada.cells.spelling import (
    kind_and_unit,
    kind_named,
    role,
    split_label,
    split_statistic,
    statistic,
    words_of,
)
from leakkit.scada.cells.unit_names import simplified, unit_named
from leakkit.scada.channels import Heading
from leakkit.scada.layouts import damage
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.flag_schemes import is_flag, is_flag_word
from leakkit.scada.layouts.loggers import statements_about
from leakkit.scada.layouts.quality import flagged_rows
from leakkit.scada.layouts.raw_series import RawSeries, ReadOptions, make_series, parse_columns
from leakkit.scada.layouts.time_columns import TimeColumns, measured_times
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog

_TAG_SET = re.compile(r"(?:^|,)([^=,]+)=((?:\\.|[^,\\])*)")  # InfluxDB's "site=n1,zone=north"
_STARTS_WITH_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_FLAG_HEADING = re.compile(r"(data|value|reading|tag|point)?(grade|status|state|flags?|code|condition)(text|name)?")
_DISTRICT_HEADING = re.compile(r"(zone|dma|district|area|sector|meter)(id|name|code|no|number|ref)?")
_DECIMAL = re.compile(r"-?\d+[.,]\d*[1-9]\d*")
_TYPED_VALUES = {"intvalue", "floatvalue", "stringvalue"}  # Ignition fills the one of the tag's type
_CHANNELS = {"channel", "ch", "kanal", "signal", "variable", "site", "station", "logger"}  # may complete a tag
_MIN_KNOWN_TAG_SHARE = (
    0.5  # share of a column's cells that must name sensors if its heading does not say so (our estimate)
)


@dataclass
class _Label:
    """What the columns that describe a row say of its value."""

    name: str
    kind: str | None = None
    unit: str = ""
    statistic: str | None = None


def tag_column(block: Block, rest: list[int], names: NameResolver) -> int | None:
    """The column that names a sensor in each row, if the table is long."""
    header = block.header
    if len(rest) < 2 or any(_heads_sensor(header[at], names) for at in rest):
        return None

    def known(at: int) -> float:
        tags = [_from_tag(cell, names).name for cell in block.sample[at]]
        return sum(map(names.is_sensor, tags)) / max(len(tags), 1)

    rest = [at for at in rest if block.sample[at] and not is_sensor_despite_heading(block, at, names)]
    named = [at for at in rest if block.role(at) == "tag"]
    unnamed = [at for at in rest if block.role(at) in (None, "kind") and not _is_readings(block, at)]
    likely = [at for at in unnamed if known(at) >= _MIN_KNOWN_TAG_SHARE and not (named and block.mostly(at, is_number))]
    if named or likely:
        return max([at for at in named if known(at)] or likely or named, key=known)
    texts = [at for at in unnamed if not block.mostly(at, is_reading) and not block.mostly(at, is_flag)]
    has_readings = any(_is_readings(block, at) for at in rest)
    if names.net is None:
        return _tag_column_without_network(block, unnamed, texts) if has_readings or len(rest) == 2 else None
    # No tag is known, so the refusal that follows should list them.
    texts = [at for at in texts if {"id", "name", "tag"} & set(words_of(header[at])) or known(at)]
    return max(texts, key=known) if texts and has_readings else None


def _tag_column_without_network(block: Block, unnamed: list[int], texts: list[int]) -> int | None:
    """Without a network: the column of words, or of districts' numbers, that tells most rows apart."""
    headed = [at for at in unnamed if _DISTRICT_HEADING.fullmatch(simplified(block.header[at]))]
    found = [at for at in headed if not block.mostly(at, _DECIMAL.fullmatch)] + texts
    found = [at for at in found if not block.mostly(at, unit_named) and role(split_label(block.header[at])[1]) is None]
    return max(found, key=lambda at: len(set(block.sample[at])), default=None)


def is_sensor_despite_heading(block: Block, position: int, names: NameResolver) -> bool:
    """Whether a column holds readings although it is headed like one of tags or times.

    Without a network, a district may be called "Station" or "T". The decimals in its cells give it away.
    """
    looks_otherwise = len(block.header[position]) == 1 or block.role(position) in ("tag", "kind")
    return names.net is None and looks_otherwise and block.mostly(position, _DECIMAL.fullmatch)


def _heads_sensor(heading: str, names: NameResolver) -> bool:
    spellings = [heading, split_statistic(heading)[0], split_label(heading)[0]]
    return not role(heading) and any(map(names.is_sensor, spellings))


def _is_readings(block: Block, position: int) -> bool:
    """Whether a heading is one such as "Value", "Mean" or "Flow (L/s)"."""
    if position in block.own_roles:
        return block.role(position) == "value"
    plain = split_statistic(block.header[position])[0]
    return role(plain) == "value" or kind_and_unit(plain)[0] is not None


def read_long(
    block: Block,
    time_groups: list[TimeColumns],
    tag: int,
    rest: list[int],
    names: NameResolver,
    options: ReadOptions,
    log: ReadLog,
) -> list[RawSeries]:
    """A series for each tag. `tag` is the position of the tags' column, and `rest` those of the other columns."""
    header, source = block.header, block.grid.source
    roles = _roles(block, rest)
    values = _value_columns(block, tag, roles, log)
    described = [at for at in rest if roles[at] in ("kind", "unit", "statistic", "channel")]
    codes, texts = block.groups([tag, *described])
    labels = [_label(block, cells, [roles[at] for at in described], names) for cells in texts]
    stamps, written = measured_times(block, time_groups, codes, names, options.date_order, log)
    cells = [Cells(block.column(at)) for at in values]
    if len(values) == 1:  # pressures and levels, which never reach a thousand, show the decimal mark
        small = [
            one.kind in (None, "pressure", "level") and names.is_below_thousand(one.name, one.unit) for one in labels
        ]
        cells.append(
            Cells(block.column(values[0]).iloc[np.flatnonzero(np.array(small)[codes])[:1000]], below_thousand=True)
        )
    numbers = dict(zip(values, parse_columns(block, cells, options), strict=False))
    rows = damage.usable_rows(block, stamps, written, numbers, log, wide=False)
    wanted = np.array([not names.is_ignored(one.name) for one in labels])[codes]
    has_reading = wanted & np.any([~np.isnan(column.values) for column in numbers.values()], axis=0)
    flags = [at for at in rest if roles[at] == "quality"]
    flagged = flagged_rows(block, dict.fromkeys(flags, has_reading), options.flags, options.missing_words, log)
    used = [*values, *described, *flags, *(at for at in rest if roles[at] in ("timezone", "beside mean"))]
    if skipped := [header[at] for at in rest if at not in used and header[at]]:
        log.notes.append(f"{source}: left out the column {first_few(skipped)}.")
    bad = {}
    for at in values:
        masks = [flagged[flag] for flag in flags if _qualifies(header[flag], header[at], [header[v] for v in values])]
        bad[at] = np.any(masks, axis=0) if masks else None
    rows = rows[wanted[rows]]
    rows = rows[np.argsort(codes[rows], kind="stable")]
    found, extremes = [], []
    for own in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1) if len(rows) else []:
        label = labels[codes[own[0]]]
        if not label.name:
            damage.set_rows_aside(block, own, "without a tag", log)
        elif label.statistic not in (None, "mean"):
            extremes.append(label)
        else:
            for at, column in numbers.items():
                kind, unit = kind_and_unit(split_statistic(header[at])[0])
                heading = Heading(label.name, label.kind or kind, label.unit or unit or block.units[at])
                if len(values) == 1 or (column.types[own] != GAP).any():
                    found.append(make_series(block, at, heading, stamps, own, column, bad[at]))
    if extremes:
        tags = first_few(dict.fromkeys(one.name for one in extremes))
        log.notes.append(f"{source}: left out the rows of {tags} that hold a minimum, a maximum or the like.")
    return found


def _qualifies(flag: str, value: str, values: list[str]) -> bool:
    """Whether a column of flags is about a column of values. "Flow quality" is about the flows alone."""
    kind = kind_named(split_label(flag)[0])
    kinds = {name: kind_and_unit(split_statistic(name)[0])[0] for name in values}
    return kind is None or kind not in kinds.values() or kind == kinds[value]


def _roles(block: Block, rest: list[int]) -> dict[int, str | None]:
    """The role of each column, by its heading or else by its cells."""
    roles = {}
    for at in rest:
        name, own = block.header[at], block.role(at)
        if own is None and _holds_flags(block, at):
            own = "quality"
        elif own in (None, "kind", "tag") and not _is_readings(block, at):
            has_kinds = any(kind_and_unit(cell)[0] for cell in block.sample[at])
            if block.mostly(at, statistic):
                own = "statistic"
            elif name == "_field" or (own == "kind" and has_kinds) or block.mostly(at, kind_named):
                own = "kind"
            elif block.mostly(at, unit_named):
                own = "unit"
            elif simplified(name) in _CHANNELS:
                own = "channel"
            elif own == "kind":
                own = None
        roles[at] = own
    return roles


def _holds_flags(block: Block, position: int) -> bool:
    """Whether a column holds flags on the readings. "Signal quality" does not, and Q may be a flow."""
    name = block.header[position]
    stem, label = split_label(name)
    if simplified(name) == "q":
        return "value" in map(role, block.header)
    if role(label) == "quality" and (kind_named(stem) or role(stem) == "value" or statistic(stem)):
        return True
    return _FLAG_HEADING.fullmatch(simplified(name)) is not None and block.mostly(position, is_flag_word)


def _value_columns(block: Block, tag: int, roles: dict[int, str | None], log: ReadLog) -> list[int]:
    """The columns of readings. The roles of those that turn out to hold flags or other statistics are changed."""
    header, source = block.header, block.grid.source
    parts = {at: split_statistic(header[at]) for at in roles if roles[at] in (None, "value")}
    plain = [at for at, (_, named) in parts.items() if named is None]
    means = [at for at, (_, named) in parts.items() if named == "mean"]
    values = [at for at in plain if roles[at] == "value"]
    if len(values) > 1 and not {simplified(header[at]) for at in values} <= _TYPED_VALUES:
        values = [at for at in values if block.mostly(at, is_reading)] or values  # "Measurement" may name the kind
    has_value = any(role(parts[at][0]) == "value" for at in values + means)
    for at in plain:
        # Beside a value, "status" is the reading's quality and not a pump's state.
        if kind_named(header[at]) == "status" and (has_value or block.mostly(at, is_flag)):
            roles[at] = "quality"
    if not values:
        values = [at for at in plain if roles[at] is None and kind_and_unit(header[at])[0]]
        kinds = {kind_and_unit(header[at])[0] for at in values}
        means = [at for at in means if kind_and_unit(parts[at][0])[0] not in kinds]
        values = sorted(values + ([at for at in means if _is_readings(block, at)] or ([] if values else means)))
    if not values:
        values = [at for at in parts if roles[at] is None and block.mostly(at, _STARTS_WITH_NUMBER.match)]
        values = [at for at in values if header[at] or at > tag or len(values) == 1]
    are_typed = {simplified(header[at]) for at in values} <= _TYPED_VALUES
    if not values or (len(values) > 1 and not are_typed and not all(kind_and_unit(parts[at][0])[0] for at in values)):
        listed = first_few(header[at] or f"column {at + 1}" for at in values)
        cause = f"{listed} could each hold the readings" if values else "no column holds readings"
        raise ScadaError(f"{source}: {cause}. Name one column 'value', and leave out others with --ignore (ignore=).")
    for at in roles:
        if any(header) and not header[at] and at > max(values):
            damage.refuse_unnamed(block, at)
    if beside := [at for at, (_, named) in parts.items() if named and at not in values]:
        roles |= dict.fromkeys(beside, "beside mean")
        read, others = first_few(header[at] for at in values), first_few(header[at] for at in beside)
        log.notes.append(f"{source}: read the column {read}, and left out {others}.")
    if biased := [header[at] for at in values if parts[at][1] in ("minimum", "maximum")]:
        log.notes.append(
            f"{source}: the readings are those under {first_few(biased)}; means would fit the model better."
        )
    return values


def _from_tag(cell: str, names: NameResolver) -> _Label:
    """A tag may end in a statistic, as "n1.max" does, or be a set of keys and values."""
    if names.is_sensor(cell) and not cell.endswith((")", "]")):
        return _Label(cell)
    plain, named = split_statistic(cell)
    if named and (names.is_sensor(plain) or (names.net is None and cell.startswith((f"{plain}.", f"{plain}_")))):
        return _Label(plain, statistic=named)
    pairs = [(key, re.sub(r"\\(.)", r"\1", value)) for key, value in _TAG_SET.findall(cell)]
    if not pairs or names.is_sensor(cell):
        return _Label(cell)
    tags = [value for key, value in sorted(pairs, key=lambda pair: (role(pair[0]) != "tag", is_number(pair[1])))]
    kind = next(filter(None, map(kind_named, tags)), None)
    unit = next((value for key, value in pairs if role(key) == "unit"), "")
    return _Label(next(filter(names.is_sensor, tags), tags[0]), kind, unit)


def _label(block: Block, cells: tuple[str, ...], roles: list[str | None], names: NameResolver) -> _Label:
    """The name, kind, unit and statistic of the rows that have these `cells`: a tag, then one for each role."""
    label = _from_tag(cells[0], names)
    default = [one.values[0] for one in statements_about(block, names, "statistic")] if "statistic" in roles else []
    unknown = []
    for cell, own in zip(cells[1:], roles, strict=True):
        if own == "unit":
            label.unit = label.unit or cell
        elif own == "statistic":
            label.statistic = label.statistic or statistic(cell or "".join(default[:1]))
        elif own == "channel":
            joined = [f"{label.name} {cell}", f"{cell} {label.name}"]
            label.name = next(filter(names.is_sensor, joined), label.name) if cell else label.name
        elif cell:
            plain, named = split_statistic(cell)
            kind, unit = kind_and_unit(plain)
            label.kind, label.unit = label.kind or kind, label.unit or unit
            label.statistic = label.statistic or named
            if names.is_ignored(cell):
                return _Label(cell)
            if kind is None and role(plain) != "value":
                unknown.append(cell)
    if unknown and label.name:  # something else that is measured there, such as a battery's voltage
        label.name = f"{label.name} {unknown[0]}"
    if label.name and not names.is_sensor(label.name):  # the sensor table may map a site and channel together
        joined = [f"{one.values[0]} {label.name}" for one in statements_about(block, names, "site", "serial")]
        joined += [f"{label.name} {label.kind}"] if label.kind else []
        label.name = next(filter(names.is_sensor, joined), label.name)
    return label
