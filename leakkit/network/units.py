"""The unit in which a sensor's readings are taken to be when nothing says otherwise."""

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
