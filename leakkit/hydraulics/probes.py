"""The columns of a result, each an index into one long vector of all that a solution holds."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.hydraulics.kernel.system import System, pick
from leakkit.hydraulics.scenario import Solution
from leakkit.network.sensors import Sensor

_ON_NODES = ("head", "pressure", "demand")
_ON_LINKS = ("flow", "status", "setting")


def probes(model: Model, kind: str, indices: Array) -> Array:
    return _first(model, kind) + np.asarray(indices, dtype=np.int64)


def sensor_probes(model: Model, sensors: Sequence[Sensor]) -> Array:
    return np.array([_first(model, sensor.kind) + sensor.index for sensor in sensors], dtype=np.int64)


def _first(model: Model, kind: str) -> int:
    if kind in _ON_LINKS:
        return 3 * len(model.nodes.id) + _ON_LINKS.index(kind) * len(model.links.id)
    return _ON_NODES.index("pressure" if kind == "level" else kind) * len(model.nodes.id)


def state_vector(model: Model, solution: Solution) -> Array:
    head = np.where(solution.cut_off, np.nan, solution.head)
    pressure = np.where(model.nodes.kind == "reservoir", 0.0, head - model.nodes.elevation)
    return np.concatenate([head, pressure, solution.outflow, solution.flow, *_link_states(model, solution)])


def picks_of(system: System, wanted: Sequence[Array]) -> list[Array]:
    """The same columns from the kernel's work space. Statuses and settings are the solved state's."""
    model, at, solution = system.model, system.rows, system.solution
    nodes, links = np.arange(len(model.nodes.id)), np.arange(len(model.links.id))
    is_reservoir, void = model.nodes.kind == "reservoir", np.where(solution.cut_off, np.nan, 0.0)
    level = np.where(is_reservoir, -1, at.head + nodes)
    rows = np.concatenate([at.head + nodes, level, at.outflow + nodes, at.flow + links, np.full(2 * len(links), -1)])
    ground = np.where(is_reservoir, 0.0, void - model.nodes.elevation)
    offsets = np.concatenate([void, ground, np.zeros(len(nodes) + len(links)), *_link_states(model, solution)])
    return [pick(rows[columns], offsets[columns]) for columns in wanted]


def _link_states(model: Model, solution: Solution) -> tuple[Array, Array]:
    unset = np.where(model.links.kind == "pump", 0, np.nan)
    return solution.is_open, np.where(np.isfinite(solution.setting), solution.setting, unset)
