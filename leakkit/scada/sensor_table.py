"""The table that maps a utility's own tags to sensors, and says how to adjust their values and times."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from leakkit._checks import first_few
from leakkit.errors import ScadaError
from leakkit.network.sensors import KINDS, Sensor
from leakkit.scada import units
from leakkit.scada.cells.spelling import kind_named
from leakkit.scada.cells.unit_names import is_above_datum
from leakkit.scada.channels import Adjustment, SensorRow
from leakkit.scada.files.grid import Source
from leakkit.scada.names import NetworkIds
from leakkit.scada.side_tables.tables import read_table
from leakkit.scada.traces import ReadLog, Trace

_ALIASES = dict.fromkeys(["tag name", "tag id", "scada tag", "column", "sensor", "name"], "tag")
_ALIASES |= dict.fromkeys(["element id", "node", "link", "id", "model id"], "element")
_ALIASES |= dict.fromkeys(["type", "quantity", "sensor type"], "kind")
_ALIASES |= dict.fromkeys(["units", "uom", "eng units", "engineering units"], "unit")
_ALIASES |= {"sigma": "accuracy", "sd": "accuracy", "std": "accuracy"}
_ALIASES |= dict.fromkeys(["scale", "scale factor", "multiplier", "gain"], "factor")
_ALIASES |= dict.fromkeys(["time offset minutes", "time offset mins", "clock offset min"], "time_offset_min")
_TEXT = ["tag", "kind", "element", "unit"]
_ADJUSTMENTS = ["factor", "offset", "time_offset_min"]
_NUMBERS = ["accuracy", *_ADJUSTMENTS]
_MAX_TIME_OFFSET_MIN = 100 * 366 * 24 * 60  # a century, as a logger that lost its date may restart in 1970


def read_sensor_table(
    source: Source, elements: NetworkIds, log: ReadLog, *, encoding: str | None, decimal: str | None
) -> dict[str, SensorRow]:
    """The table's rows by tag, checked against the network."""
    kinds: dict[str, Any] = {"text": _TEXT, "numbers": _NUMBERS, "below_thousand": ["accuracy"]}
    kinds |= {"required": ["element"], "aliases": _ALIASES}
    table = read_table(source, encoding=encoding, decimal=decimal, notes=log.notes, **kinds)
    if unused := [name for name in table if name not in _TEXT + _NUMBERS]:
        used = ", ".join(_TEXT + _NUMBERS)
        log.notes.append(f"The sensor table's column {first_few(unused)} is not used; only these are: {used}.")
    entries: dict[str, SensorRow] = {}
    for place, row in zip(table.index, table.to_dict("records"), strict=True):
        tag, unit, accuracy = row.get("tag") or row["element"], row.get("unit", ""), row.get("accuracy", math.nan)
        if not tag:
            log.notes.append(f"{place}: left out the row, which names no tag and no element.")
            continue
        if accuracy <= 0 or math.isinf(accuracy):
            raise ScadaError(f"{place}: the accuracy must be above 0; got {accuracy:g}.", [tag])
        sensor = _sensor(row["element"], row.get("kind", ""), unit, elements, place)
        if sensor and sensor.kind != "status":
            units.conversion(elements.net, sensor, unit, place)
        # One NaN object for all, or two rows without an accuracy would differ.
        entry = SensorRow(sensor, unit, math.nan if math.isnan(accuracy) else accuracy, _adjustment(row, tag, place))
        if entries.setdefault(tag, entry) != entry:
            raise ScadaError(f"{place}: the tag {tag!r} is listed twice, with different meanings.", [tag])
    return entries


def adjust_values(traces: Iterable[Trace]) -> None:
    """Make each reading factor × value + offset. Times are adjusted once they are on the common axis."""
    for trace in traces:
        stated = trace.channel.adjustment
        if stated.factor is not None or stated.offset is not None:
            trace.values = (stated.factor or 1.0) * trace.values + (stated.offset or 0.0)


def _adjustment(row: Mapping[str, Any], tag: str, place: str) -> Adjustment:
    given = {name: row[name] for name in _ADJUSTMENTS if not math.isnan(row.get(name, math.nan))}
    for name, value in given.items():
        if math.isinf(value):
            raise ScadaError(f"{place}: {name} must be a finite number; got {value:g}.", [tag])
    if given.get("factor") == 0:
        raise ScadaError(f"{place}: a factor of 0 would wipe out the readings. Write 1, or leave it empty.", [tag])
    if abs(minutes := given.get("time_offset_min", 0)) > _MAX_TIME_OFFSET_MIN:
        raise ScadaError(f"{place}: time_offset_min is in minutes, and {minutes:g} is more than a century.", [tag])
    return Adjustment(**given)


def _sensor(element: str, kind: str, unit: str, elements: NetworkIds, place: str) -> Sensor | None:
    """The sensor that a row names, or None if its tag is to be left out."""
    if kind.casefold() == "ignore":
        return None
    prefix, _, rest = element.partition(":")
    if not kind and kind_named(prefix) and not elements.like(element):
        kind, element = prefix, rest
    if kind and not kind_named(kind):
        raise ScadaError(f"{place}: the kind must be one of {', '.join(KINDS)} or ignore; got {kind!r}.")
    net = elements.net
    if not element:
        raise ScadaError(f"{place}: the row names no element. To leave a tag out, give it the kind 'ignore'.")
    if net is None:
        return Sensor(kind_named(kind) or units.kind_of_unit(unit) or "flow", element, 0)
    if elements.is_isolated(element):
        return None
    if not elements.like(element):
        raise ScadaError(f"{place}: {net.name} has no element {element!r}.{elements.suggest(element)}", [element])
    if is_above_datum(unit) and kind_named(kind) in (None, "pressure", "level"):
        kind = "head"
    found = elements.sensors(element, kind_named(kind))
    found = [sensor for sensor in found if units.suits(sensor, unit)] or found
    if not found:
        raise ScadaError(f"{place}: {element} of {net.name} has no {kind_named(kind)}.", [element])
    if len(found) > 1:
        choices = " or ".join(sensor.label for sensor in found)
        raise ScadaError(f"{place}: {element!r} could be {choices}; give the kind and the exact ID.", [element])
    return found[0]
