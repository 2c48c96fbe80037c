"""The units in which each kind of sensor can report, and their factors to SI."""

from leakkit.epanet.units import FLOW_UNITS, LENGTH_UNITS, pressure_units
from leakkit.errors import ScadaError
from leakkit.network import Network
from leakkit.network.sensors import Sensor, default_unit, quantity
from leakkit.scada.cells.unit_names import is_above_datum, unit_stated

LENGTHS = LENGTH_UNITS | {"cm": 0.01, "mm": 0.001, "in": LENGTH_UNITS["ft"] / 12}
FLOWS = FLOW_UNITS | {"L/h": 1e-3 / 3600, "L/d": 1e-3 / 86_400, "m3/min": 1 / 60}
_GALLON, _CUBIC_FOOT = FLOWS["gpm"] * 60, FLOWS["cfs"]  # m³
VOLUMES = {"m3": 1.0, "L": 1e-3, "ML": 1e3, "gal": _GALLON, "kgal": 1e3 * _GALLON, "Mgal": 1e6 * _GALLON}
VOLUMES |= {"ft3": _CUBIC_FOOT, "ccf": 100 * _CUBIC_FOOT, "acre-ft": FLOWS["afd"] * 86_400}
# Hz and rpm stay as they are until speeds.py has found the pump's full speed.
_SPEEDS = {"%": 0.01, "Hz": 1.0, "rpm": 1.0}


def factors(net: Network | None, sensor: Sensor) -> dict[str, float]:
    """Every unit that the sensor can report in, with its factor to SI. A totaliser's volumes are not included."""
    measure = quantity(net, sensor)
    if measure == "flow":
        return FLOWS
    if not measure:
        link = "" if sensor.kind != "setting" else net.model.links.kind[sensor.index] if net else "pump"
        return {"": 1.0} | {"pump": _SPEEDS, "pcv": {"%": 1.0}}.get(link, {})
    pressures = pressure_units(net.units.specific_gravity if net else 1.0)
    kpa = pressures["kPa"]
    return LENGTHS | pressures | {"mbar": kpa / 10, "Pa": kpa / 1000, "MPa": kpa * 1000, "kgf/cm2": kpa * 98.0665}


def si_name(net: Network, sensor: Sensor) -> str:
    return next(name for name, factor in factors(net, sensor).items() if factor == 1)


def suits(sensor: Sensor, unit: str) -> bool:
    """Whether a unit, if it is a known one, measures what the sensor does."""
    name = unit_stated(unit)
    if name is None or sensor.kind in ("status", "setting"):
        return True
    if name in ("Hz", "rpm"):
        return False
    return (name in FLOWS or name in VOLUMES) == (sensor.kind in ("flow", "demand"))


def kind_of_unit(unit: str) -> str | None:
    """What a sensor in this unit most likely measures, where no network says."""
    name = unit_stated(unit)
    if name in FLOWS or name in VOLUMES:
        return "flow"
    return "head" if is_above_datum(unit) else "pressure" if name in factors(None, Sensor("pressure", "", 0)) else None


def conversion(net: Network | None, sensor: Sensor, unit: str, where: str) -> tuple[str, float]:
    """The usual name of a unit and its factor to SI (to m³ for a volume). An empty unit is the network file's."""
    if not unit and net:
        return default_unit(net, sensor)
    if not unit:  # the reader refuses a flow that is left with none
        unit = {"": "", "flow": "m3/s"}.get(quantity(net, sensor), "m")
        return unit, 1.0
    known, name = factors(net, sensor), unit_stated(unit)
    if sensor.kind in ("flow", "demand"):
        known = known | VOLUMES
    if name in known:
        return name, known[name]
    advice = f"Give one of {', '.join(filter(None, known))} with --unit {sensor.label}=UNIT (units=)"
    if name == "%" and sensor.kind == "level":
        advice = "The model does not say which depths 0% and 100% are, so give the level in m or ft"
    elif not any(known):
        advice = "It has none"
    raise ScadaError(
        f"{where}: {unit!r} is not a unit of the {sensor.kind} of {sensor.element}. {advice}, or leave the sensor "
        "out with --ignore (ignore=).",
        [sensor.element],
    )
