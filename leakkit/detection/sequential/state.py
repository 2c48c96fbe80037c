"""All that the estimator knows, and keeps from one run to the next. Times are hours since 1970."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.changes import Alarm, Change, Jump, Ramp
from leakkit.detection.sequential.conditioning import Layout, Setup
from leakkit.detection.sequential.health import Health
from leakkit.detection.sequential.hours import Collector, Hours
from leakkit.detection.sequential.operations import Operation
from leakkit.detection.sequential.survey import Survey
from leakkit.network import Network
from leakkit.network.calendar import Moment, wall_time
from leakkit.network.schedule import dated
from leakkit.network.sensors import find_sensors
from leakkit.storage.schema import Classes


@dataclass(eq=False)
class Gap:
    """A time in which a sensor, or the whole network, was not watched."""

    reason: str  # "dead" or "stuck" for a sensor; else a key of `telling._REASONS`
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
    survey: Survey | None = None
    scales: list[Scales] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    reviewed: int | None = None  # the last hour that has shaped the model
    regrouped: int = 0  # the hour of the last joint fit
    due: int = 0  # the hour of the next review
    peaks: list[float] = field(default_factory=list)
    peak: float | None = None  # today's
    rejected: float | None = None  # the highest evidence since the last review that no change could account for
    quiet_from: int = 0  # the hour from which the last change no longer shows in the evidence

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
        self.layout, self.survey, self.due = None, None, 0

    def setup(self, net: Network) -> Setup:
        return Setup(dated(net), find_sensors(net, self.sensors), np.array(self.accuracy), self.origin)


ESTIMATOR_CLASSES: Classes = {
    **{"estimator": EstimatorState, "collector": Collector, "health": Health, "hours": Hours, "layout": Layout},
    **{"survey": Survey, "scales": Scales, "changes": Change, "ramps": Ramp, "jump": Jump, "alarm": Alarm, "gaps": Gap},
    "operations": Operation,
}
