"""The units of what sensors measure: in the network's file, and in the files that leakkit writes."""

from leakkit.epanet.units import FLOW_UNITS, LENGTH_UNITS, pressure_units
from leakkit.network.network import Network
from leakkit.network.sensors import Sensor

__all__ = ["FLOW_UNITS", "LENGTH_UNITS", "default_unit", "pressure_units", "quantity"]


def quantity(net: Network, sensor: Sensor) -> str:
    """What kind of unit the sensor has: "pressure", "length", "flow", or "" for a pure number."""
    if sensor.kind == "setting":
        link = net.model.links.kind[sensor.index]
        return "pressure" if link in ("prv", "psv", "pbv") else "flow" if link == "fcv" else ""
    return {"head": "length", "level": "length", "demand": "flow", "status": ""}.get(sensor.kind, sensor.kind)


def default_unit(net: Network, sensor: Sensor) -> tuple[str, float]:
    """The network file's unit for this sensor, and its size in SI."""
    what = quantity(net, sensor)
    return (getattr(net.units, what), getattr(net.units, f"{what}_si")) if what else ("", 1.0)


def file_unit(net: Network, sensor: Sensor) -> tuple[str, float]:
    """The ending of the name, and the factor from SI."""
    return {"flow": ("_lps", 1e3), "": ("", 1.0)}.get(quantity(net, sensor), ("_m", 1.0))


def column_name(net: Network, sensor: Sensor) -> str:
    """As "pressure_m:n1", which `read_scada` reads."""
    return f"{sensor.kind}{file_unit(net, sensor)[0]}:{sensor.element}"
