"""What a sensor measures and in which unit, and how its name says so."""

from collections.abc import Iterable
from dataclasses import dataclass

from leakkit._checks import suggest
from leakkit.errors import OptionError
from leakkit.network.network import Network, isolation_hint

NODE_KINDS = ("pressure", "head", "level", "demand")
LINK_KINDS = ("flow", "status", "setting")
KINDS = NODE_KINDS + LINK_KINDS
_USUAL = {"junction": "pressure", "tank": "level", "reservoir": "head"}


@dataclass(frozen=True)
class Sensor:
    """`index` is the element's position among the network's nodes or links."""

    kind: str
    element: str
    index: int

    @property
    def label(self) -> str:
        return f"{self.kind}:{self.element}"

    @property
    def on_link(self) -> bool:
        return self.kind in LINK_KINDS


def find_sensor(net: Network, name: str) -> Sensor:
    """The sensor that "ID" or "kind:ID" names. Letter case matters only between IDs that differ in nothing else."""
    prefix, colon, rest = name.partition(":")
    kind = prefix.strip().lower()
    readings: list[tuple[str | None, str]] = [(None, name)]
    if colon and kind in KINDS:
        readings.insert(0, (kind, rest))
    for exact in (True, False):
        for wanted, element in readings:
            found = _matches(net, wanted, element if exact else element.strip(), exact)
            if len(found) > 1:
                labels = " or ".join(sensor.label for sensor in found)
                raise OptionError(f"{name!r} names more than one element of {net.name}. Write {labels}.", [name])
            if found:
                return _checked(net, found[0])
    wanted, element = readings[0]
    what = "node or link" if wanted is None else "link" if wanted in LINK_KINDS else "node"
    hint = isolation_hint(net, element) or suggest(element, [*net.node_ids, *net.link_ids])
    raise OptionError(f"{net.name} has no {what} {element!r}.{hint}", [name])


def find_sensors(net: Network, names: Iterable[str | Sensor] | str) -> list[Sensor]:
    names = [names] if isinstance(names, str) else names
    return [name if isinstance(name, Sensor) else find_sensor(net, str(name)) for name in names]


def distinct_sensors(net: Network, names: Iterable[str | Sensor] | str) -> list[Sensor]:
    if not (sensors := list(dict.fromkeys(find_sensors(net, names)))):
        raise OptionError("sensors must name at least one sensor.")
    return sensors


def at_junctions(net: Network, kind: str) -> list[Sensor]:
    return [Sensor(kind, name, at) for at, name in enumerate(net.junction_ids)]


def _matches(net: Network, kind: str | None, element: str, exact: bool) -> list[Sensor]:
    found = []
    for ids, kinds in ((net.node_ids, NODE_KINDS), (net.link_ids, LINK_KINDS)):
        if kind is not None and kind not in kinds:
            continue
        if exact:
            places = [ids.get_loc(element)] if element in ids else []
        else:
            places = (ids.str.casefold() == element.casefold()).nonzero()[0].tolist()
        for index in places:
            usual = "flow" if kinds is LINK_KINDS else _USUAL[net.model.nodes.kind[index]]
            found.append(Sensor(kind or usual, ids[index], index))
    return found


def _checked(net: Network, sensor: Sensor) -> Sensor:
    element = (net.model.links if sensor.on_link else net.model.nodes).kind[sensor.index]
    impossible = {
        "pressure": ("reservoir",),
        "level": ("junction", "reservoir"),
        "demand": ("tank", "reservoir"),
        "setting": ("pipe", "cv", "gpv"),
    }
    if element in impossible.get(sensor.kind, ()):
        raise OptionError(f"{sensor.element} is a {element}, which has no {sensor.kind}.", [sensor.element])
    return sensor


def quantity(net: Network | None, sensor: Sensor) -> str:
    """What kind of unit the sensor has: "pressure", "length", "flow", or "" for a pure number."""
    if sensor.kind == "setting":
        link = net.model.links.kind[sensor.index] if net else ""
        return "pressure" if link in ("prv", "psv", "pbv") else "flow" if link == "fcv" else ""
    return {"head": "length", "level": "length", "demand": "flow", "status": ""}.get(sensor.kind, sensor.kind)


def default_unit(net: Network, sensor: Sensor) -> tuple[str, float]:
    """The network file's unit for this sensor, and its size in SI."""
    what = quantity(net, sensor)
    return (getattr(net.units, what), getattr(net.units, f"{what}_si")) if what else ("", 1.0)


def file_unit(net: Network, sensor: Sensor) -> tuple[str, float]:
    """The unit in which leakkit writes this sensor: the suffix of its name, and the factor from SI."""
    return {"flow": ("_lps", 1e3), "": ("", 1.0)}.get(quantity(net, sensor), ("_m", 1.0))


def column_name(net: Network, sensor: Sensor) -> str:
    """The heading of its column in a file, such as "pressure_m:n1", which `read_scada` reads back."""
    return f"{sensor.kind}{file_unit(net, sensor)[0]}:{sensor.element}"
