"""How files and commands name a sensor's values: in L/s and m, with the unit in the name."""

from leakkit.network.network import Network
from leakkit.network.sensors import Sensor
from leakkit.network.units import quantity


def file_unit(net: Network, sensor: Sensor) -> tuple[str, float]:
    """The ending of the name, and the factor from SI."""
    return {"flow": ("_lps", 1e3), "": ("", 1.0)}.get(quantity(net, sensor), ("_m", 1.0))


def column_name(net: Network, sensor: Sensor) -> str:
    """As "pressure_m:n1", which `read_scada` reads."""
    return f"{sensor.kind}{file_unit(net, sensor)[0]}:{sensor.element}"
