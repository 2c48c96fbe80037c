"""Checking what the methods of Jahanpour's thesis are given: sensors, leak sizes and a false-alarm rate."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._checks import number
from leakkit._types import Array
from leakkit.conditioning.readings import is_pressure
from leakkit.detection.problem import Problem
from leakkit.errors import OptionError, ScadaError
from leakkit.hydraulics.changes import Changes
from leakkit.network import Network
from leakkit.network.sensors import Sensor, find_sensors


@dataclass(frozen=True)
class LeakSize:
    """A fixed outflow (m³/s) or an emitter (m³/s at 1 m of pressure). The other is None."""

    leak_flow: float | None
    leak_coefficient: float | None

    @classmethod
    def of(cls, flow: float | None, coefficient: float | None) -> "LeakSize":
        if (flow is None) == (coefficient is None):
            raise OptionError("Give the leak's size as one of leak_flow and leak_coefficient.")
        if flow is None:
            return cls(None, number("leak_coefficient", coefficient, 0, 1, above=True))
        return cls(number("leak_flow (m³/s)", flow, 0, 10, above=True), None)

    def at(self, junctions: Array) -> Changes:
        """A scenario with this leak at each of `junctions`, or with none for -1."""
        sites = np.asarray(junctions)[:, None]
        flow, coefficient = (None if size is None else np.full(sites.shape, size) for size in vars(self).values())
        return Changes(leak_node=sites, leak_flow=flow, leak_coefficient=coefficient)


def junction_sensors(net: Network, names: Iterable[str] | str | None, option: str) -> list[Sensor]:
    """A pressure sensor at each of `names` ("n1" or "pressure:n1"), or at every junction."""
    names = net.junction_ids if names is None else [names] if isinstance(names, str) else map(str, names)
    elements = dict.fromkeys(name if name in net.node_ids else name.removeprefix("pressure:") for name in names)
    if not elements:
        raise OptionError(f"{option} must name at least one junction.")
    return [Sensor("pressure", net.node_ids[at], at) for at in net.find("junction", elements).tolist()]


def pressure_columns(net: Network, table: pd.DataFrame, method: str) -> list[Sensor]:
    """The columns that hold a junction's pressure or head."""
    sensors = find_sensors(net, table.dropna(axis=1, how="all").columns)
    found = [one for one in sensors if is_pressure(net, one)]
    if not found:
        raise ScadaError(f"The {method} method needs the pressure at a junction. The default method does not.")
    return found


def false_alarm_notes(problem: Problem, method: str, instead: str) -> list[str]:
    """A note for a user who changed `false_alarms`, which these methods ignore."""
    if problem.false_alarms == 1:
        return []
    return [f"The {method} method cannot keep to a number of false alarms a year; {instead}."]
