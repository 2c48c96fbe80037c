"""All that the estimator knows, and keeps from one run to the next. Times are hours since 1970."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.changes import Alarm, Change, Jump, Ramp
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.channels import Layout, Setup
from leakkit.detection.sequential.health import Health
from leakkit.detection.sequential.hours import Collector, Hours
from leakkit.detection.sequential.operations import Operation
from leakkit.network import Network
from leakkit.network.calendar import Moment, wall_time
from leakkit.network.schedule import dated
from leakkit.network.sensors import find_sensors
from leakkit.storage.schema import Classes


@dataclass(eq=False)
class Gap:
    """A time in which a sensor, or the whole network, was not watched."""

    reason: str  # "dead" or "stuck" for a sensor; for the network, one of the reasons in summary.py
    sensor: str | None
    start: int
    detected: int
    end: int | None = None


@dataclass(eq=False)
class Scales:
    """The learnt scales of one group of series."""

    values: Array


@dataclass(eq=False)
class EstimatorState:
    """The names of these fields, and of the fields of what they hold, are the keys of the stored state."""

    sensors: list[str]
    accuracy: list[float]
    false_alarms: float
    origin: str | None
    collector: Collector
    health: Health
    hours: Hours
    resistance: Array  # the log of the fitted factor on each link's; empty before the first fit
    fitted: int | None = None  # the hour of that fit
    country: str | None = None
    layout: Layout | None = None
    survey: ChannelModel | None = None  # `channel_model`, under its name in the state file
    scales: list[Scales] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    reviewed: int | None = None  # the hour of the last review, which is the last that has shaped the model
    regrouped: int = 0  # the hour of the last joint fit
    due: int = 0  # the hour of the next review
    peaks: list[float] = field(default_factory=list)  # each past day's highest log odds of a leak
    peak: float | None = None  # today's highest so far
    rejected: float | None = None  # the highest evidence since the last review that no change could account for
    quiet_from: int = 0  # the hour from which the last change no longer shows in the evidence

    @property
    def channel_model(self) -> ChannelModel | None:
        return self.survey

    @channel_model.setter
    def channel_model(self, model: ChannelModel | None) -> None:
        self.survey = model

    @classmethod
    def empty(cls, false_alarms: float, origin: Moment | None) -> "EstimatorState":
        zero = None if origin is None else wall_time("--pattern-origin (origin=)", origin).isoformat()
        return cls([], [], false_alarms, zero, Collector.empty(0), Health.new(0), Hours.none(0), np.zeros(0))

    def add_sensors(self, accuracy: Mapping[str, float]) -> None:
        """Take in the sensors that `accuracy` names, as if they had been silent so far. The others keep their past."""
        count = len(accuracy)
        self.sensors = [*self.sensors, *accuracy]
        self.accuracy = [*self.accuracy, *np.nan_to_num(list(accuracy.values())).tolist()]
        self.collector.add_sensors(count)
        self.health.add_sensors(count)
        self.hours = self.hours.with_sensors(count)
        self.layout, self.channel_model, self.due = None, None, 0

    def setup(self, net: Network) -> Setup:
        return Setup(dated(net), find_sensors(net, self.sensors), np.array(self.accuracy), self.origin)


ESTIMATOR_CLASSES: Classes = {
    "estimator": EstimatorState,
    "collector": Collector,
    "health": Health,
    "hours": Hours,
    "layout": Layout,
    "survey": ChannelModel,
    "scales": Scales,
    "changes": Change,
    "ramps": Ramp,
    "jump": Jump,
    "alarm": Alarm,
    "gaps": Gap,
    "operations": Operation,
}
