"""Readings on common rows, by the element that they measure. Every method's conditioning starts from these."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.network.calendar import Moment, model_seconds
from leakkit.network.schedule import dated
from leakkit.network.sensors import Sensor, find_sensors
from leakkit.scada import Scada
from leakkit.scada.data import rows_with_readings

Key = tuple[str, int]  # what is measured, and the index of the node or link
HEAD_KINDS = ("pressure", "level", "head")  # if a tank has two sensors, the kind that comes later is used


def key_of(net: Network, sensor: Sensor) -> Key:
    """At a tank or reservoir, a pressure, a level and a head all measure the same thing: its head."""
    is_fixed_head = sensor.kind in HEAD_KINDS and sensor.index >= net.n_junctions
    return "head" if is_fixed_head else sensor.kind, sensor.index


def is_pressure(net: Network, sensor: Sensor) -> bool:
    """Whether the sensor reads the pressure or head of a junction."""
    return sensor.kind in HEAD_KINDS and sensor.index < net.n_junctions


def is_tank_level(net: Network, sensor: Sensor) -> bool:
    return sensor.kind in HEAD_KINDS and net.model.nodes.kind[sensor.index] == "tank"


@dataclass(frozen=True, eq=False)
class Readings:
    """Each series has a value for every row of `index`, with NaN for gaps."""

    net: Network
    index: pd.DatetimeIndex
    time: Array  # the model's (s)
    series: Mapping[Sensor, Array]
    accuracy: Mapping[Sensor, float]  # the standard deviations that the user has stated
    duration: float = 0.0  # each row is the mean of this many seconds after its time; 0 if that is not known
    rates: Mapping[Sensor, Array] = field(default_factory=dict)  # with a duration: tanks' mean rise in each row (m/s)

    @classmethod
    def of(cls, net: Network, scada: Scada, origin: Moment | None = None) -> "Readings":
        """The rows and sensors of `scada` that hold any reading."""
        rows_with_readings(scada)
        net = dated(net)
        table = scada.aligned().dropna(axis="columns", how="all").dropna(how="all")
        index, sensors = pd.DatetimeIndex(table.index), find_sensors(net, table.columns)
        series = {sensor: table[label].to_numpy() for sensor, label in zip(sensors, table, strict=True)}
        accuracy = dict(zip(sensors, scada.sensors["accuracy"][table.columns], strict=True))
        return cls(net, index, model_seconds(net, scada.clock(index), origin), series, accuracy)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def elapsed(self) -> Array:
        """Seconds since the first row. Unlike the model's time, they do not jump with daylight saving."""
        return elapsed_seconds(self.index)

    @cached_property
    def sensors(self) -> dict[Key, Sensor]:
        """The sensor that is used for each measured quantity, in the order of `series`."""
        found: dict[Key, Sensor] = {}
        for sensor in self.series:
            other = found.setdefault(key_of(self.net, sensor), sensor)
            if other != sensor and HEAD_KINDS.index(sensor.kind) > HEAD_KINDS.index(other.kind):
                found["head", sensor.index] = sensor
        return found

    @cached_property
    def cut_off(self) -> list[Sensor]:
        """The pressure sensors that closed links part from every source. The model has no pressure for them."""
        closed = graph.always_closed(self.net.model)
        closed[[one.index for one in self.series if one.kind in ("status", "setting")]] = False
        behind = graph.cut_off(self.net.model, ~closed)
        return [one for one in self.series if is_pressure(self.net, one) and behind[one.index]]

    def get(self, kind: str, index: int) -> Array | None:
        return self.series[sensor] if (sensor := self.sensors.get((kind, index))) else None

    def head_sensor(self, node: int) -> Sensor | None:
        return next((self.sensors[kind, node] for kind in HEAD_KINDS if (kind, node) in self.sensors), None)

    def head(self, node: int) -> Array | None:
        """The measured head of any node, whether its sensor reads a pressure, a level or a head."""
        if not (sensor := self.head_sensor(node)):
            return None
        return self.series[sensor] + (0.0 if sensor.kind == "head" else self.net.model.nodes.elevation[node])

    def indices(self, kind: str) -> Array:
        """The elements of which `kind` is measured."""
        return np.array([index for other, index in self.sensors if other == kind], dtype=int)

    def table(self, kind: str) -> Array:
        """Rows × `indices(kind)`."""
        return columns([self.series[self.sensors[kind, index]] for index in self.indices(kind)], len(self))

    @cached_property
    def fixed_heads(self) -> Array:
        """Rows × reservoirs and tanks: the measured head, or NaN."""
        heads = [self.head(node) for node in range(self.net.n_junctions, len(self.net.node_ids))]
        return columns([np.full(len(self), np.nan) if head is None else head for head in heads], len(self))

    def with_statuses(self, statuses: pd.DataFrame) -> "Readings":
        """With inferred statuses, given by time and with a column per link index."""
        table = statuses.reindex(self.index)
        added = {Sensor("status", self.net.link_ids[link], link): table[link].to_numpy() for link in table}
        return replace(self, series={**self.series, **added})


def elapsed_seconds(index: pd.DatetimeIndex) -> Array:
    """The seconds from the first of these times to each."""
    return (index - index[0]).total_seconds().to_numpy()


def columns(series: list[Array], rows: int) -> Array:
    """The series as an array of rows × series, which keeps its rows even if there is no series."""
    return np.array(series, dtype=float).reshape(len(series), rows).T.copy()


def filled(values: Array, time: Array) -> Array:
    """`values` with straight lines across their gaps."""
    known = np.isfinite(values)
    return np.where(known, values, np.interp(time, time[known], values[known]))
