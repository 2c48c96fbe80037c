"""What sensors show in many scenarios around a solved state, and how their readings change."""

from collections.abc import Sequence
from dataclasses import dataclass

from leakkit._types import Array
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.scenario import Solution
from leakkit.network import Network
from leakkit.network.sensors import Sensor

__all__ = ["Changes", "Gradient", "Response", "linearise", "respond"]


@dataclass(frozen=True, eq=False)
class Gradient:
    """Derivatives of m readings at fixed statuses. From `respond`, each array has a leading axis of scenarios.

    Attributes:
        outflow: m × nodes, against an outflow at the node; 0 at tanks, reservoirs and cut-off nodes.
        midpoint: m × links, against an outflow at the middle of the pipe; 0 for pumps and valves.
        resistance: m × links, against the logarithm of the pipe's resistance to friction.
        head: m × fixed nodes.
        setting: m × links, against a pump's speed or a valve's setting.
        flow: m × imposed flows, in the order of `scenario.flow`.
        midpoint_pressure: Of each link, which turns an outflow into an emitter coefficient. NaN if it is cut off.
    """

    outflow: Array
    midpoint: Array
    resistance: Array
    head: Array
    setting: Array
    flow: Array
    midpoint_pressure: Array


@dataclass(frozen=True, eq=False)
class Response:
    """A row per scenario. Readings are NaN where the sensor is cut off or the scenario failed."""

    readings: Array  # S × m
    leak_flow: Array  # S × K, of the added leaks
    leak_pressure: Array
    failed: Array
    by_epanet: Array
    gradient: Gradient | None = None


def respond(
    net: Network,
    base: Solution,
    changes: Changes,
    sensors: Sequence[Sensor],
    *,
    gradient: bool = False,
    law: str | None = None,
    engine: str = "kernel",
    n_jobs: int = 1,
) -> Response:
    """Solve each of `changes` to `base`."""
    raise NotImplementedError


def linearise(net: Network, solution: Solution, sensors: Sequence[Sensor], *, law: str | None = None) -> Gradient:
    """The derivatives of the readings in one solution."""
    raise NotImplementedError
