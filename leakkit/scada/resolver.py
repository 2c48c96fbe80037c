"""From a column's heading or a row's tag to a sensor of the network, with its unit and accuracy."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from leakkit._checks import first_few
from leakkit.errors import OptionError, ScadaError
from leakkit.network.sensors import KINDS, Sensor, default_unit
from leakkit.scada import units as unit_table
from leakkit.scada.cells.spelling import kind_named, parse_title, split_unit
from leakkit.scada.cells.unit_names import is_above_datum, unit_named, unit_stated
from leakkit.scada.channels import Channel, Heading, SensorRow
from leakkit.scada.names import NameIndex, NetworkIds, ParsedName, normalised, possible_parses


class NameResolver:
    """Finds the sensor that a heading stands for: first in the sensor table, then among the network's IDs.

    It also applies the options --unit and --ignore, and remembers which of them matched nothing.
    """

    def __init__(
        self, elements: NetworkIds, table: Mapping[str, SensorRow], units: Mapping[str, str], ignore: Sequence[str]
    ) -> None:
        self.elements, self.net, self.notes = elements, elements.net, list[str]()
        self._table = dict(table)
        self._tags = NameIndex(table)
        self._units = {kind_named(key) or normalised(key): unit for key, unit in units.items()}
        self._unused_units = {normalised(key): key for key in units if not kind_named(key)}
        self._ignore = [pattern.strip().casefold() for pattern in ignore]
        self._unused_ignores = dict(zip(self._ignore, ignore, strict=True))
        self._parse_cache: dict[str, ParsedName | None] = {}
        self._name_source = self.net.name if self.net else "the sensor table"
        self.empty: set[str] = set()  # unknown names that had no readings

    def is_sensor(self, name: str) -> bool:
        return bool(name) and self._parse(name) is not None

    def is_ignored(self, name: str, *, heading: bool = True) -> bool:
        """Whether --ignore or the sensor table leaves out a name, in any of its spellings."""
        parse = self._parse(name) if name and heading else None
        if parse and parse.entry and parse.entry.sensor is None:
            return True
        spellings = [name, split_unit(name)[0]]
        if parse and self._ignore:
            sensors = self._sensors(parse, parse.kind)
            spellings += [parse.element, *(sensor.label for sensor in sensors if len(sensors) == 1)]
        return self.matches_ignored(spellings)

    def matches_ignored(self, spellings: Sequence[str]) -> bool:
        """Whether a pattern of --ignore matches any of `spellings`. That pattern then counts as used."""
        folded = [spelling.casefold() for spelling in spellings if spelling]
        hits = [one for one in self._ignore if one in folded or any(fnmatch.fnmatchcase(s, one) for s in folded)]
        for pattern in hits:
            self._unused_ignores.pop(pattern, None)
        return bool(hits)

    def is_below_thousand(self, name: str, unit: str) -> bool:
        """Whether the readings stay below 1,000, so that the mark in 1,234 must be a decimal mark."""
        parse = self._parse(name)
        sensors = self._sensors(parse, parse.kind) if parse else []
        if parse is None or len(sensors) != 1 or sensors[0].kind not in ("pressure", "level"):
            return False
        given = [self._units.get(normalised(name)), unit, parse.unit, parse.entry.unit if parse.entry else ""]
        unit = next(filter(None, [*given, self._units.get(sensors[0].kind)]), "")
        unit = unit or (default_unit(self.net, sensors[0])[0] if self.net else "m")
        return unit_named(unit) in ("m", "ft", "bar", "psi", "MPa", "kgf/cm2")

    def finish(self) -> None:
        """Report the options that matched nothing, since each is probably a slip."""
        if self._unused_units:
            raise OptionError(
                f"--unit (units=) names {first_few(self._unused_units.values())}, which is neither a column nor a kind "
                f"({', '.join(KINDS)})."
            )
        if self.elements.isolated:
            names = first_few(dict.fromkeys(self.elements.isolated))
            self.notes.append(f"Left out the readings of {names}, with no path to a tank or reservoir in the model.")
        if self._unused_ignores:
            self.notes.append(f"Nothing matches --ignore {first_few(self._unused_ignores.values())}.")

    def resolve(self, headings: Sequence[Heading], titles: Sequence[str], source: str) -> list[Channel]:
        """A channel for each heading of one table. `titles` are the names of its sheet and its file."""
        parses = [self._interpret(heading, titles) for heading in headings]
        if unknown := list(dict.fromkeys(h.name for h, parse in zip(headings, parses, strict=True) if not parse)):
            hint = self.elements.suggest(unknown[0], self._table)
            garbled = "" if "".join(unknown).isascii() else " If the letters are garbled, give --encoding (encoding=)."
            raise ScadaError(
                f"{source}: {first_few(map(repr, unknown))} {'is' if len(unknown) == 1 else 'are'} unknown: no element "
                f"of {self._name_source} and no tag of a sensor table has such a name.{hint} Map tags "
                f"to elements with --sensors (sensors=), or leave them out with --ignore (ignore=).{garbled}",
                unknown,
            )
        pairs = [(h, replace(r, kind=r.kind or h.kind)) for h, r in zip(headings, parses, strict=True) if r]
        kind, unit = self._kind_from_title(
            titles, [r for h, r in pairs if not (r.kind or r.entry or h.has_states)], source
        )
        return [self._channel(heading, parse, kind, unit, source) for heading, parse in pairs]

    def _interpret(self, heading: Heading, titles: Sequence[str]) -> ParsedName | None:
        """What a heading means, or None if it is unknown. Without a network, every heading means something."""
        return self._parse(heading.name)

    def _kind_from_title(self, titles: Sequence[str], bare: list[ParsedName], source: str) -> tuple[str | None, str]:
        """The kind and unit that the table's name gives to bare IDs, if they can all be of that kind."""
        for title in titles:
            kind, unit, clear = parse_title(title)
            if kind is None or not all(self._sensors(parse, kind) for parse in bare):
                continue
            unusual = any(kind not in [sensor.kind for sensor in self._sensors(parse, None)] for parse in bare)
            if unusual and not clear:
                self.notes.append(
                    f"{source}: although the name mentions {kind}, bare IDs were read as pressures, levels and flows. "
                    f"Head the columns {kind}:ID if that is what they hold."
                )
                continue
            if unusual:
                self.notes.append(f"{source}: the columns were read as {kind} because of the name {title!r}.")
            return kind, unit
        return None, ""

    def _sensors(self, parse: ParsedName, kind: str | None) -> list[Sensor]:
        if parse.entry:
            return [parse.entry.sensor] if parse.entry.sensor else []
        return self.elements.sensors(parse.element, kind)

    def _channel(self, heading: Heading, parse: ParsedName, kind: str | None, unit: str, source: str) -> Channel:
        """The sensor of one heading, with its unit. `kind` and `unit` are those that the table's name gives."""
        name, entry = heading.name, parse.entry or SensorRow(None)
        where = f"{source}, {name!r}"
        written = [one for one in (parse.unit, heading.unit, entry.unit) if re.search(r"[\w%]", one)]
        sensor = self._sensor(heading, parse, kind, written[0] if written else "", where)
        keys = [normalised(key) for key in (name, sensor.label, parse.element, sensor.element)]
        for key in keys:
            self._unused_units.pop(key, None)
        chosen = next((self._units[key] for key in keys if key in self._units and key not in KINDS), None)
        if sensor.kind == "status":
            return Channel(sensor, name, "", 1.0, True, entry.accuracy, adjustment=entry.adjustment)
        if not chosen and len({unit_stated(one) or one for one in written}) > 1:
            raise ScadaError(
                f"{where}: the unit is given as both {' and '.join(dict.fromkeys(written))}. "
                f"Settle it with --unit {sensor.label}=UNIT (units=).",
                [name],
            )
        # In order of precedence: --unit for the column, the file, --unit for the kind, and the table's name.
        given = [chosen, *written, self._units.get(sensor.kind), unit if sensor.kind == kind else ""]
        stated = next(filter(None, given), "")
        unit_name, factor = unit_table.conversion(self.net, sensor, stated, where)
        scale = unit_table.conversion(self.net, sensor, entry.unit, where)[1] if entry.unit else factor
        from_title = sensor.kind == kind and sensor not in self._sensors(parse, parse.kind)
        accuracy, unit_is_in_file = entry.accuracy * scale, bool(written) and not chosen
        return Channel(
            sensor, name, unit_name, factor, bool(stated), accuracy, from_title, entry.adjustment, unit_is_in_file
        )

    def _sensor(self, heading: Heading, parse: ParsedName, title_kind: str | None, unit: str, where: str) -> Sensor:
        """The one sensor that a heading means. Its unit may settle the kind, as m³/h at a junction does."""
        found = self._sensors(parse, parse.kind)
        if not parse.entry and parse.kind in (None, "pressure", "level") and is_above_datum(unit):
            found = self._sensors(parse, "head")
        elif not parse.kind and not parse.entry:
            found = self._sensors(parse, "status" if heading.has_states else title_kind) or found
            fitting = [sensor for sensor in found if unit_table.suits(sensor, unit)]
            is_water = unit_stated(unit) in unit_table.FLOWS | unit_table.VOLUMES
            if not fitting and is_water and (fitting := self._sensors(parse, "demand")):
                self.notes.append("Junctions with a unit of flow were read as metered demands.")
            found = fitting or found
        if len(found) == 1:
            return found[0]
        if not found:
            cause = f"{parse.element} of {self._name_source} has no {parse.kind}"
            advice = "Mend the name, or leave it out with --ignore (ignore=)."
            raise ScadaError(f"{where}: {cause}. {advice}", [heading.name])
        raise ScadaError(
            f"{where}: the name is ambiguous. Write {' or '.join(sensor.label for sensor in found)} in its place, "
            "or say which in a sensor table with --sensors (sensors=).",
            [heading.name],
        )

    def _parse(self, name: str) -> ParsedName | None:
        if name not in self._parse_cache:
            self._parse_cache[name] = next(filter(None, map(self._match, possible_parses(name))), None)
        return self._parse_cache[name]

    def _match(self, parse: ParsedName) -> ParsedName | None:
        """`parse` if it names a tag of the sensor table or an ID of the network, and otherwise None."""
        close = self._tags.variants(parse.element)
        entry = self._table.get(parse.element) or (self._table[close[0]] if len(close) == 1 else None)
        if entry and (parse.kind is None or entry.sensor is None or entry.sensor.kind == parse.kind):
            return replace(parse, entry=entry)
        if self.elements.is_isolated(parse.element):
            return replace(parse, entry=SensorRow(None))
        return parse if self.elements.like(parse.element) else None
