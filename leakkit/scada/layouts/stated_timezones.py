"""The time zone that a table states for its times: in a column, in their heading or above the header."""

import datetime as dt
import re

import numpy as np

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.scada.cells.spelling import split_unit
from leakkit.scada.cells.times import NO_TIME, Timestamps
from leakkit.scada.cells.timezone_names import means_local, parse_timezone
from leakkit.scada.layouts.blocks import Block
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog, as_index

_IN_HEADING = re.compile(r"(?i)(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[UG])))(?:utc|gmt)(?![a-z]) ?([-+]\d\d?(?::?\d\d)?)?")
_MENTION = re.compile(r"\b(?:UTC|GMT)\b(?:[-+][\d:]+)?")
_ABOUT_THE_FILE = re.compile(r"(?i)exported|printed|created|generated|downloaded|retrieved")
_MICROSECOND = dt.timedelta(microseconds=1)


def apply_stated_timezone(
    block: Block, group: tuple[int, ...], stamps: Timestamps, names: NameResolver, log: ReadLog
) -> None:
    """Give the times the time zone that is stated closest to them.

    Their own offsets come first, then a column of time zones, then their heading, and then the header block.
    """
    has_own = bool((stamps.offset != NO_TIME).any())
    for at, heading in enumerate(block.header):
        if block.role(at) == "timezone" and not names.is_sensor(heading) and not names.is_ignored(heading):
            _apply_column(block, at, stamps, log)
            has_own = bool((stamps.offset != NO_TIME).any() or stamps.tz)
    heading = " ".join(f"{block.header[at]} {block.units[at]}" for at in group).strip()
    in_heading = _in_heading(block, group)
    if in_heading is not None:
        _apply(stamps, in_heading, f"{block.grid.source}, heading {heading!r}")
    stated = _above_header(block, names, log)
    if stated is None:
        if in_heading is None and not has_own:
            _note_mention(block, names, log)
        return
    zone, place = stated
    if in_heading is None and not has_own:
        _apply(stamps, zone, place)
        log.notes.append(f"{place}: the times were read as {zone}.")
    elif in_heading is not None and in_heading != zone:
        log.notes.append(f"{place}: the time zone {zone} was not used, because the heading {heading!r} gives another.")
    elif in_heading is None and not _agrees(stamps, zone):
        log.notes.append(f"{place}: the time zone {zone} was not used, because the times give their own.")


def _note_mention(block: Block, names: NameResolver, log: ReadLog) -> None:
    """A line such as "Start,2024-01-31 00:00 UTC" may mean all times, or only its own."""
    understood = {one.place for one in block.statements if one.topic == "timezone"}
    for one in block.statements:
        line = " ".join(one.values)
        found = _MENTION.search(line) if one.topic == "remark" and one.place not in understood else None
        if found and not _ABOUT_THE_FILE.search(line) and not names.matches_ignored([one.key]):
            log.notes.append(
                f"{one.place} mentions {found[0]}, but the times were read as the local clock. If they are in "
                f"{found[0]}, add a line 'Time zone: {found[0]}'."
            )
            return


def _in_heading(block: Block, group: tuple[int, ...]) -> dt.tzinfo | None:
    for at in group:
        for words in (split_unit(block.header[at])[1], block.units[at].strip("()[]")):
            if re.search(r"[^\W\d]{3}", words) and (zone := parse_timezone(words)):
                return zone
        if found := _IN_HEADING.search(f"{block.header[at]} {block.units[at]}"):
            return parse_timezone(found[1] or "utc")
    return None


def _above_header(block: Block, names: NameResolver, log: ReadLog) -> tuple[dt.tzinfo, str] | None:
    statements = [one for one in block.statements if one.topic in ("timezone", "daylight")]
    statements = [one for one in statements if not names.matches_ignored([one.key])]
    changes = [one for one in statements if re.fullmatch(r"(?i)on|yes|true|1|enabled?|auto\w*|ja", one.values[0])]
    changes = [one for one in changes if one.topic == "daylight"]
    zones: dict[dt.tzinfo, str] = {}
    for one in statements:
        if one.topic != "timezone" or means_local(one.values[0]):
            continue
        zone = parse_timezone(one.values[0])
        if zone is None or (changes and isinstance(zone, dt.timezone)):
            cause = "is not known" if zone is None else "does not say when daylight saving starts"
            log.notes.append(
                f"{one.place}: the time zone {one.values[0]!r} {cause}, so the times were read as the local clock, "
                "which --timezone (timezone=) gives."
            )
        else:
            zones.setdefault(zone, one.place)
    # "Europe/Berlin" says more than the offset that it had on the day of the export.
    zones = {zone: place for zone, place in zones.items() if not isinstance(zone, dt.timezone)} or zones
    if len(zones) > 1:
        raise ScadaError(
            f"{list(zones.values())[1]}: the file gives the time zones {first_few(zones)}. "
            "Leave out the line that is wrong by giving its key to --ignore (ignore=)."
        )
    return next(iter(zones.items()), None)


def _apply(stamps: Timestamps, zone: dt.tzinfo, place: str) -> None:
    open_rows = (stamps.offset == NO_TIME) & (stamps.wall != NO_TIME)
    if open_rows.any():
        stamps.stated_at = place
        if (ahead := zone.utcoffset(None)) is None:
            stamps.tz = zone
        else:
            stamps.offset = np.where(open_rows, ahead // _MICROSECOND, stamps.offset)


def _apply_column(block: Block, position: int, stamps: Timestamps, log: ReadLog) -> None:
    codes, labels = block.groups([position])
    zones = [parse_timezone(words) for (words,) in labels]
    named = {zone for zone in zones if zone and zone.utcoffset(None) is None}
    place = f"{block.grid.source}, column {block.header[position]}"
    if len(named) > 1:
        raise ScadaError(
            f"{place}: the rows are in the time zones {first_few(sorted(map(str, named)))}. Export each alone."
        )
    offsets = [zone.utcoffset(None) if zone else None for zone in zones]
    own = np.array([NO_TIME if ahead is None else ahead // _MICROSECOND for ahead in offsets])[codes]
    stamps.offset = np.where((stamps.offset == NO_TIME) & (stamps.wall != NO_TIME), own, stamps.offset)
    for zone in named:
        _apply(stamps, zone, place)
    unknown = [words for (words,), zone in zip(labels, zones, strict=True) if words and not zone]
    if unknown := [words for words in unknown if not means_local(words)]:
        log.notes.append(
            f"{place}: the time zone {first_few(unknown)} is not known, so those times were read as the local clock, "
            "which --timezone (timezone=) gives."
        )


def _agrees(stamps: Timestamps, zone: dt.tzinfo) -> bool:
    """Whether the stamps' own offsets are those of the zone."""
    known = (stamps.offset != NO_TIME) & (stamps.wall != NO_TIME)
    local = as_index((stamps.wall - stamps.offset)[known], zone).tz_localize(None)
    return bool((local.asi8 == stamps.wall[known]).all())
