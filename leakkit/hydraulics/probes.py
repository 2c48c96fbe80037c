"""The columns of a result, each an index into one long vector of all that a solution holds."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.hydraulics.kernel.system import System, pick
from leakkit.hydraulics.scenario import Solution, quantities
from leakkit.network.sensors import LINK_KINDS

_ON_NODES = ("head", "pressure", "demand")


def first(model: Model, kind: str) -> int:
    """The probe of the first node or link, for this kind of sensor."""
    if kind in LINK_KINDS:
        return 3 * len(model.nodes.id) + LINK_KINDS.index(kind) * len(model.links.id)
    return _ON_NODES.index("pressure" if kind == "level" else kind) * len(model.nodes.id)


def state_vector(model: Model, solution: Solution) -> Array:
    values = quantities(model, solution)
    return np.concatenate([values[kind] for kind in _ON_NODES + LINK_KINDS])


def picks_of(system: System, wanted: Sequence[Array]) -> list[Array]:
    """The same columns from the kernel's work space. Statuses and settings are the solved state's."""
    model, at, solution = system.model, system.rows, system.solution
    nodes, links = np.arange(len(model.nodes.id)), np.arange(len(model.links.id))
    is_reservoir, void = model.nodes.kind == "reservoir", np.where(solution.cut_off, np.nan, 0.0)
    level = np.where(is_reservoir, -1, at.head + nodes)
    rows = np.concatenate([at.head + nodes, level, at.outflow + nodes, at.flow + links, np.full(2 * len(links), -1)])
    ground = np.where(is_reservoir, 0.0, void - model.nodes.elevation)
    setting = quantities(model, solution)["setting"]
    offsets = np.concatenate([void, ground, np.zeros(len(nodes) + len(links)), solution.is_open, setting])
    return [pick(rows[columns], offsets[columns]) for columns in wanted]
