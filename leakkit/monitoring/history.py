"""The readings that later reviews may need. Times are seconds since 1970, in UTC if the readings have a zone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.network import Network
from leakkit.scada import Scada

HOUR, DAY = 3600.0, 86400.0
Span = tuple[float, float]


def seconds(index: pd.DatetimeIndex) -> Array:
    return index.as_unit("us").asi8 / 1e6


def stamps(times: Array | list[float]) -> pd.DatetimeIndex:
    """Timestamps without a zone, and NaT for NaN."""
    return pd.DatetimeIndex(pd.to_datetime(np.round(np.asarray(times, dtype=float) * 1e6), unit="us")).as_unit("us")


@dataclass(eq=False)
class History:
    sensors: list[str]
    accuracy: Array
    time: Array
    wall: Array  # the local clock
    values: Array

    @classmethod
    def empty(cls) -> "History":
        return cls([], np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 0)))

    @property
    def last(self) -> float:
        return float(self.time[-1]) if len(self.time) else -np.inf

    def add(self, scada: Scada) -> None:
        readings = scada.readings
        self.sensors += [label for label in readings if label not in self.sensors]
        added = len(self.sensors) - len(self.accuracy)
        self.accuracy = np.r_[self.accuracy, scada.sensors["accuracy"].reindex(self.sensors[len(self.accuracy) :])]
        earlier = np.pad(self.values, ((0, 0), (0, added)), constant_values=np.nan)
        self.values = np.r_[earlier, readings.reindex(columns=self.sensors).to_numpy(dtype=float)]
        index = pd.DatetimeIndex(readings.index)
        self.time, self.wall = np.r_[self.time, seconds(index)], np.r_[self.wall, seconds(scada.clock(index))]

    def forget(self, before: float) -> None:
        first = min(int(np.searchsorted(self.time, before)), len(self.time) - 1)
        self.time, self.wall, self.values = (one[first:].copy() for one in (self.time, self.wall, self.values))

    def window(self, net: Network, *spans: Span) -> tuple[Scada, pd.Series]:
        """The readings within `spans` by the local clock, and the true time of each."""
        rows = np.concatenate([np.arange(*np.searchsorted(self.time, span, "right")) for span in spans])
        rows = rows[np.unique(self.wall[rows], return_index=True)[1]]  # daylight saving repeats an hour
        table = pd.DataFrame(self.values[rows], stamps(self.wall[rows]), self.sensors).dropna(axis="columns", how="all")
        accuracy = pd.Series(self.accuracy, self.sensors).dropna()
        return Scada.from_si(table, net, accuracy), pd.Series(self.time[rows], table.index)
