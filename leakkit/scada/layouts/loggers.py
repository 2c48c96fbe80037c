"""A logger's header block applied to its columns: whose readings they are, and in which unit."""

import contextlib
import re
from dataclasses import dataclass, field, replace

from leakkit.errors import ScadaError
from leakkit.scada.cells.spelling import kind_and_unit, role, split_unit
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.channels import Heading
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.layouts.header_block import CHANNEL_LETTERS, Statement
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog

_CHANNEL = re.compile(r"(?i)(?:ch|chan|channel|kanal|canal|voie|input|value|reading)[ _.#-]*(\d+|(?<=[ _])[a-h]\b)")
NO_UNIT = re.compile(r"(?i)si|metric|imperial|us|english|default|none|n/?a|[\W\d]*|.*\d\d.*")  # or a device's name


@dataclass
class _ColumnDescription:
    """What the header block says of one column."""

    labels: list[str] = field(default_factory=list)
    unit: str = ""
    unit_place: str = ""


def statements_about(block: Block, names: NameResolver, *topics: str) -> list[Statement]:
    """The statements of a block's header block on some topics, without those that --ignore leaves out."""
    return [one for one in block.statements if one.topic in topics and not names.matches_ignored([one.key])]


def column_headings(
    block: Block, written: dict[int, str], names: NameResolver, log: ReadLog
) -> dict[int, tuple[Heading, str]]:
    """The heading of each column of readings in a wide table, and the place that gave its unit, if one did.

    A logger's column only says "Value", "Ch1" or "Pressure (bar)". Its header block, sheet or file names the site.
    """
    described = _describe(block, written, names, log)
    found = {}
    for at, name in written.items():
        own = described[at]
        heading = Heading(name, block.kinds[at], block.units[at])
        if not names.is_sensor(name):
            heading = _logger_heading(block, heading, own, names, alone=len(written) == 1)
        if own.unit and heading.unit and unit_named(own.unit) != unit_named(heading.unit):
            heading.name = f"{heading.name} ({heading.unit})"  # so that the conflict is named, and --unit settles it
        heading.unit = own.unit or heading.unit
        found[at] = heading, own.unit_place
    if len(written) == 1:
        _note_other_site(block, next(iter(written.values())), names, log)
    return found


def _describe(
    block: Block, written: dict[int, str], names: NameResolver, log: ReadLog
) -> dict[int, _ColumnDescription]:
    described = {at: _ColumnDescription() for at in written}
    statements = statements_about(block, names, "site", "serial", "channel", "unit")
    numbered = _numbered_columns(statements, written)
    for one in statements:
        pairs = _columns_described(one, written, numbered)
        if not pairs and one.channel is not None and any(map(unit_named, one.values)):
            log.notes.append(f"{one.place}: no column was found for {one.key}, so its unit was not used.")
        for at, value in pairs:
            own = described[at]
            is_unit = one.topic == "unit" or (one.topic == "channel" and unit_named(value))
            unit = value if is_unit else kind_and_unit(value)[1] if one.topic == "channel" else ""
            is_count = one.topic == "serial" or value.isdecimal()
            if not is_unit and not _is_id_by_chance(one, value, names) and (names.is_sensor(value) or not is_count):
                own.labels.append(value)
            if one.topic == "unit" and NO_UNIT.fullmatch(unit) and not unit_named(unit):
                log.notes.append(f"{one.place}: {unit!r} is not a unit, and was not used.")
            elif unit and own.unit and unit_named(unit) != unit_named(own.unit):
                raise ScadaError(
                    f"{one.place}: the unit of {written[at]} is given as both {own.unit} and {unit}. Leave out the "
                    "line that is wrong by giving its key to --ignore (ignore=)."
                )
            elif unit:
                own.unit, own.unit_place = unit, one.place
    return described


def _is_id_by_chance(one: Statement, value: str, names: NameResolver) -> bool:
    """A serial or a channel's number may equal an ID by chance, so only the sensor table gives it a meaning."""
    is_count = one.topic == "channel" and value.isdecimal() and not re.search(r"(?i)tag|name|point|sensor", one.key)
    return (one.topic == "serial" or is_count) and bool(names.elements.like(value))


def _numbered_columns(statements: list[Statement], written: dict[int, str]) -> dict[int, int]:
    """The column of each channel: by its number or its label in a heading, or else by their order."""
    channels = sorted({one.channel for one in statements if one.channel is not None})
    by_number = {_channel_number(found[1]): at for at, name in written.items() if (found := _CHANNEL.match(name))}
    if by_number:
        return by_number
    by_label = {}
    for channel in channels:
        labels = [value for one in statements if one.channel == channel for value in one.values]
        fitting = [at for at, name in written.items() if any(_is_alike(name, label) for label in labels)]
        if len(fitting) == 1:
            by_label[channel] = fitting[0]
    channels = [channel for channel in channels if channel not in by_label]
    columns = [at for at in written if at not in by_label.values()]
    return by_label | (dict(zip(channels, columns, strict=True)) if len(channels) == len(columns) else {})


def _channel_number(written: str) -> int:
    return int(written) if written.isdecimal() else CHANNEL_LETTERS.index(written.lower()) + 1


def _is_alike(heading: str, label: str) -> bool:
    kind = kind_and_unit(heading)[0]
    same = split_unit(heading)[0].casefold() == split_unit(label)[0].casefold()
    return same or (kind is not None and kind == kind_and_unit(label)[0])


def _columns_described(one: Statement, written: dict[int, str], numbered: dict[int, int]) -> list[tuple[int, str]]:
    """The column that each value of a statement is about. Values that are about the whole table are left out."""
    if one.channel is not None:
        return [(numbered[one.channel], value) for value in one.values if one.channel in numbered]
    if len(one.values) > 1 and len(one.values) == len(written):
        return list(zip(written, one.values, strict=True))
    if len(one.values) > 1 and set(written) <= set(one.columns):
        return [(at, value) for at, value in zip(one.columns, one.values, strict=True) if at in written]
    if len(written) == 1 and one.topic in ("channel", "unit") and one.kind is None and not one.inherited:
        is_list = one.topic == "unit" and len(one.values) > 1
        return [] if is_list else [(at, value) for at in written for value in one.values]
    return []


def _logger_heading(
    block: Block, heading: Heading, own: _ColumnDescription, names: NameResolver, *, alone: bool
) -> Heading:
    """The heading of a column that names no sensor, completed from the header block or the file's name."""
    name, labels = heading.name, own.labels
    kind, unit = (None, name) if unit_named(name) else kind_and_unit(name)
    is_generic = bool(kind or unit or role(name) == "value" or _CHANNEL.fullmatch(split_unit(name)[0]))
    if is_generic:
        kinds = [kind, heading.kind, *(kind_and_unit(label)[0] for label in labels)]
        unit = unit or split_unit(name)[1]
        heading = Heading(name, next(filter(None, kinds), None), unit or heading.unit)
    if sensor := next(filter(names.is_sensor, labels), None):
        return replace(heading, name=sensor)
    sites = _sites(block, names)
    channels = [split_unit(label)[0] for label in [*labels, name]]
    joined = [f"{site} {channel}" for site in sites for channel in channels]
    # A channel that is described as something else, such as a battery, is not the site's own sensor.
    is_other = not alone and labels and heading.kind is None
    # Under any other heading, the only column is the site's if its unit is stated, which then vouches for its kind.
    plain = sites if (is_generic and not is_other) or (alone and unit_named(own.unit)) else []
    known = next(filter(names.is_sensor, [*plain, *joined] if alone else [*joined, *plain]), None)
    if known is not None:
        return replace(heading, name=known)
    stated = [one.values[0] for one in statements_about(block, names, "site")]
    if is_generic and (stated or labels):  # the name that a sensor table would have to map
        return replace(heading, name=(stated or labels)[0] if alone else " ".join([*stated[:1], channels[0]]))
    return heading


def has_site_name(block: Block, names: NameResolver) -> bool:
    """Whether the header block, or the name of the sheet or file, says whose readings a table holds."""
    return bool(statements_about(block, names, "site")) or any(map(names.is_sensor, _sites(block, names)))


def _sites(block: Block, names: NameResolver) -> list[str]:
    """The names that a logger may go by, the most trusted first."""
    stated = [(one, value) for one in statements_about(block, names, "site", "serial") for value in one.values[:1]]
    stated += [(one, one.values[0]) for one in statements_about(block, names, "channel") if one.is_general]
    stated = [(one, value) for one, value in stated if not _is_id_by_chance(one, value, names)]
    titles = [title.strip() for title in block.grid.titles]
    claims = [(value, one.place) for one, value in stated] + [(title, "its name") for title in titles]
    elements = {element: (name, place) for name, place in claims if (element := _element(name, names))}
    if len(elements) > 1 and any(names.is_sensor(value) for _, value in stated):
        (one, first), (other, second) = list(elements.values())[:2]
        raise ScadaError(
            f"{first} names the sensor {one}, but {second} gives {other}. Head the column with the right one, or "
            "leave out the line that is wrong by giving its key to --ignore (ignore=).",
            [one, other],
        )
    return [name for name, _ in claims]


def _element(name: str, names: NameResolver) -> str | None:
    """The element that a name stands for, if that is clear."""
    if names.is_sensor(name) and not names.is_ignored(name):
        with contextlib.suppress(ScadaError):
            return names.resolve([Heading(name)], [], "")[0].sensor.element
    return None


def _note_other_site(block: Block, heading: str, names: NameResolver, log: ReadLog) -> None:
    for one in statements_about(block, names, "site"):
        elements = {_element(name, names) for name in (heading, one.values[0])}
        if len(elements - {None}) > 1:
            log.notes.append(f"{one.place}: the site is {one.values[0]}, but the heading {heading} was followed.")
