"""One hydraulic problem and its solution, by index and in SI, as the package's own code passes them around."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Status
from leakkit.epanet.model import Model
from leakkit.network.sensors import Sensor

MIDDLE = 0.5  # of a pipe, as a share of its length from the start node


@dataclass(frozen=True)
class Outflow:
    """A leak at junction `node` or in pipe `link`, losing flow + coefficient × pressure^exponent.

    A leaky pipe is two parts. The first keeps the pipe's status, check valve and controls, and its flow is the
    one reported. Only `Engine` reads `position`; the kernel cuts every pipe at its middle.
    """

    node: int = -1
    link: int = -1
    flow: float = 0.0
    coefficient: float = 0.0
    exponent: float = 0.5
    position: float = MIDDLE


@dataclass(frozen=True, eq=False)
class Scenario:
    """What differs from the model at `time`. Settings are values, OPEN or CLOSED (see `epanet.model`)."""

    time: float = 0.0
    demand: Array | None = None  # each junction's whole demand
    head: Array | None = None  # of each reservoir and tank, in the order of the nodes
    initial: Mapping[int, float] = field(default_factory=dict)  # link settings that controls may change
    held: Mapping[int, float] = field(default_factory=dict)  # link settings that they may not
    flow: Mapping[int, float] = field(default_factory=dict)  # links replaced by a known flow between their ends
    roughness: Array | None = None  # of every link
    diameter: Array | None = None
    leaks: tuple[Outflow, ...] = ()

    def settings(self, model: Model) -> dict[int, float]:
        """What replaces the file's link settings before controls act."""
        return {**model.scheduled(self.time), **self.initial, **self.held}


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved scenario, whose `demand` and `head` are filled in."""

    scenario: Scenario
    head: Array  # meaningless where `cut_off`
    flow: Array
    outflow: Array  # demand met, emitters and background leakage, but not `leaks`; net inflow of a tank
    status: Array  # codes.Status; a link with an imposed flow is CLOSED
    setting: Array  # after controls
    leak_flow: Array
    cut_off: Array  # nodes with no open path to a tank or reservoir

    @property
    def is_open(self) -> Array:
        return self.status > Status.CLOSED


def midpoint_elevation(model: Model, link: int | Array, position: float = MIDDLE) -> Array:
    """Interpolated between the ends. A reservoir's elevation is a water level, so the other end's counts for it."""
    ends = np.array([model.links.start[link], model.links.end[link]])
    height, is_water = model.nodes.elevation[ends], model.nodes.kind[ends] == "reservoir"
    start, end = np.where(is_water, height[::-1], height)
    return (1 - position) * start + position * end


def quantities(model: Model, solution: Solution) -> dict[str, Array]:
    """The values of each kind of sensor, by node or link. A cut-off node's head and pressure are NaN."""
    head = np.where(solution.cut_off, np.nan, solution.head)
    pressure = np.where(model.nodes.kind == "reservoir", 0.0, head - model.nodes.elevation)
    setting = np.where(np.isfinite(solution.setting), solution.setting, np.where(model.links.kind == "pump", 0, np.nan))
    on_nodes = {"head": head, "pressure": pressure, "level": pressure, "demand": solution.outflow}
    return on_nodes | {"flow": solution.flow, "status": solution.is_open, "setting": setting}


def read(model: Model, solution: Solution, sensors: Sequence[Sensor]) -> Array:
    """What exact sensors show."""
    values = quantities(model, solution)
    return np.array([values[sensor.kind][sensor.index] for sensor in sensors], dtype=float)
