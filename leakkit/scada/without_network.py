"""Headings when there is no network: each is a sensor of its own, and a flow meter unless it says otherwise."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.network.sensors import KINDS, Sensor
from leakkit.scada import units
from leakkit.scada.cells.spelling import kind_and_unit, role, split_unit
from leakkit.scada.cells.unit_names import unit_named
from leakkit.scada.channels import Channel, Heading, SensorRow
from leakkit.scada.names import NetworkIds, ParsedName, normalised, possible_parses
from leakkit.scada.resolver import NameResolver
from leakkit.scada.traces import ReadLog, Trace
from leakkit.scada.units import kind_of_unit

# Brackets that hold a unit of something else, such as (°C), (V) or (mg/L). Any others are part of the name.
_OTHER_UNIT = re.compile(r"[^\W\d_]{1,6}[23²³]?\s?/\s?\w{1,6}|°\s?\w|deg\s?[CF]|m[AV]|V|NTU|dBm?|pH")
_DATES_IN_TITLE = re.compile(r"[\s_.-]+(19|20)\d\d([\s_.T-]?\d\d)*\b")
_UNNAMED_SHEET = re.compile(r"(?i)(sheet|tabelle|feuil|hoja|foglio|blad) ?\d*")


class ResolverWithoutNetwork(NameResolver):
    """Takes every heading for a sensor.

    `is_sensor` knows only the sensor table's tags, because it is asked while the layout is still being found, and any
    text could then pass for a sensor.
    """

    def __init__(
        self, table: Mapping[str, SensorRow], units: Mapping[str, str], ignore: Sequence[str], kinds: Mapping[str, str]
    ) -> None:
        super().__init__(NetworkIds(None), table, units, ignore)
        self._kinds = {normalised(name): kind for name, kind in kinds.items()}
        self._spellings: dict[str, str] = {}

    def resolve(self, headings: Sequence[Heading], titles: Sequence[str], source: str) -> list[Channel]:
        # In "flow_in" there are no inches.
        headings = [replace(one, unit="") if (one.kind, one.unit) == ("flow", "in") else one for one in headings]
        return super().resolve(headings, titles, source)

    def _interpret(self, heading: Heading, titles: Sequence[str]) -> ParsedName:
        if known := self._parse(heading.name):
            return known
        name = heading.name
        chosen = self._units.get(normalised(name), "") if normalised(name) not in KINDS else ""
        kind, unit = (None, name) if unit_named(name) in units.FLOWS else kind_and_unit(name)
        if (kind or unit or role(name) == "value") and unit != "in":  # "Flow (L/s)" says nothing of where
            parse = ParsedName(_site(titles) or split_unit(name)[0], kind, unit)
        else:
            parse = _parsed(name, chosen or heading.unit)
        stated = next((self._kinds[key] for key in map(normalised, (name, parse.element)) if key in self._kinds), None)
        if stated and parse.kind not in (None, stated) and normalised(name) in self._kinds:
            parse = ParsedName(name, stated)
        chosen = chosen or self._units.get(normalised(parse.element), "")
        kind = parse.kind or heading.kind or kind_of_unit(chosen or parse.unit or heading.unit) or stated
        return replace(parse, element=self._spellings.setdefault(parse.element.casefold(), parse.element), kind=kind)

    def _sensors(self, parse: ParsedName, kind: str | None) -> list[Sensor]:
        return super()._sensors(parse, kind) if parse.entry else [Sensor(kind or "flow", parse.element, 0)]


def check_stated_units(traces: Sequence[Trace], log: ReadLog) -> None:
    """Refuse flows without a unit, as nothing else shows it. Pressures and levels are assumed to be in m."""
    unstated = [one for one in traces if one.channel.unit and not one.channel.unit_is_given]
    if flows := [one for one in unstated if one.channel.sensor.kind in ("flow", "demand")]:
        tags = list(dict.fromkeys(one.channel.tag for one in flows))
        raise ScadaError(
            f"{flows[0].source}: no unit is given for {first_few(tags)}, and there is no network to take one from. "
            f"Give it with --unit {flows[0].channel.sensor.kind}=L/s (units=) or the like, or use --ignore (ignore=).",
            tags,
        )
    if unstated:
        tags = list(dict.fromkeys(one.channel.tag for one in unstated))
        log.notes.append(f"{first_few(tags)}: no unit is given, so m was assumed. --unit (units=) gives another.")


def _parsed(name: str, other_unit: str) -> ParsedName:
    """The parse of `name` that gives the most, of those that are plausible.

    Not every word that could be a kind or a unit is one: districts have names such as "Low Level" and "Oak Bar", and
    meters such as "north_in".
    """
    bracketed = split_unit(name)[1]
    is_flow = kind_of_unit(other_unit or bracketed) == "flow"

    def is_meant(parse: ParsedName) -> bool:
        unit = unit_named(parse.unit)
        if not parse.element.strip() or (parse.kind not in (None, "flow", "demand") and is_flow):
            return False
        if not parse.unit:
            return True
        if parse.unit in bracketed:
            return bool(unit or parse.kind or parse.unit == "L" or _OTHER_UNIT.fullmatch(parse.unit))
        return unit != "in" and (unit in units.FLOWS or bool(parse.kind) or name.endswith(f"_{parse.unit}"))

    return max(filter(is_meant, possible_parses(name)), key=lambda one: (bool(one.kind), bool(one.unit)))


def _site(titles: Sequence[str]) -> str:
    """The name of the sheet or file, without the dates by which a logger's exports differ."""
    names = (_DATES_IN_TITLE.sub("", title).strip() for title in titles if not _UNNAMED_SHEET.fullmatch(title))
    return next(filter(None, names), "")
