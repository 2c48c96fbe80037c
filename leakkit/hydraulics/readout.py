"""Which values of a solution go into a result, whether EPANET or the kernel has solved it.

A column of a result is named by its position in the state vector. That holds the head, pressure and demand of every
node, and then the flow, status and setting of every link.
"""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.system import System, outputs_of
from leakkit.hydraulics.scenario import Solution, quantities
from leakkit.network.sensors import LINK_KINDS, Sensor

_ON_NODES = ("head", "pressure", "demand")


def first_position(model: Model, kind: str) -> int:
    """The position of the first node or link, for this kind of sensor."""
    if kind in LINK_KINDS:
        return 3 * len(model.nodes.id) + LINK_KINDS.index(kind) * len(model.links.id)
    return _ON_NODES.index("pressure" if kind == "level" else kind) * len(model.nodes.id)


def state_vector(model: Model, solution: Solution) -> Array:
    values = quantities(model, solution)
    return np.concatenate([values[kind] for kind in _ON_NODES + LINK_KINDS])


def sensor_positions(model: Model, sensors: Sequence[Sensor]) -> Array:
    return np.array([first_position(model, one.kind) + one.index for one in sensors], dtype=np.int64)


class Readout:
    """Takes the columns in each list of `wanted` positions from the kernel's work space.

    The kernel writes `outputs` and returns the rows `details`. `finish` then completes the tables.
    """

    def __init__(self, system: System, wanted: Sequence[Array]) -> None:
        model, at, reduced, connectivity = system.model, system.rows, system.reduced, system.connectivity
        n_nodes, n_links = len(model.nodes.id), len(model.links.id)
        nodes, device = np.arange(n_nodes), reduced.device_of[:n_links]
        is_reservoir, nan_if_cut_off = (
            model.nodes.kind == "reservoir",
            np.where(connectivity.never_supplied[:n_nodes], np.nan, 0.0),
        )
        on_nodes = [at.head + nodes, np.where(is_reservoir, -1, at.head + nodes), at.outflow + nodes]
        states = [np.where(device < 0, -1, row + device) for row in (at.status, at.setting)]
        rows = np.concatenate([*on_nodes, at.flow + np.arange(n_links), *states])
        ground = np.where(is_reservoir, 0.0, nan_if_cut_off - model.nodes.elevation)
        plain = [np.where(device < 0, value, 0.0) for value in (tables.OPEN, np.nan)]
        offsets = np.concatenate([nan_if_cut_off, ground, np.zeros(n_nodes + n_links), *plain])
        self.outputs = [outputs_of(rows[columns], offsets[columns]) for columns in wanted]
        self.details = at.status + system.switchable.astype(np.int64)
        self._system, self._wanted = system, wanted

    def finish(self, results: Sequence[Array], lines: Array, status: Array) -> Array:
        """Turn status codes into readings, and blank the heads that are cut off, on these `lines` of `results`.

        `status` holds their `details`. Return which nodes are cut off in any of them.
        """
        system, is_open = self._system, status > tables.CLOSED
        model, component = system.model, system.connectivity.component[: len(system.model.nodes.id)]
        is_cut = system.connectivity.cut_off(is_open)
        is_ever_cut = np.asarray(is_cut.any(axis=0))
        links, devices = model.links, system.reduced.devices[system.switchable]
        for table, columns in zip(results, self._wanted, strict=True):
            if is_ever_cut.any():
                heads = np.flatnonzero(columns < first_position(model, "demand"))
                components = component[columns[heads] % len(component)]
                heads, components = (one[is_ever_cut[components]] for one in (heads, components))
                rows, at = np.nonzero(is_cut[:, components])
                table[lines[rows], heads[at]] = np.nan
            for column in np.flatnonzero(columns >= first_position(model, "status")).tolist():
                is_setting, link = divmod(int(columns[column]) - first_position(model, "status"), len(links.id))
                values = table[lines, column]
                if is_setting:
                    none = 0.0 if links.kind[link] == "pump" else np.nan
                    table[lines, column] = np.where(np.isfinite(values), values, none)
                else:  # a split pipe is open if both of its halves are
                    table[lines, column] = (values > tables.CLOSED) & is_open[:, devices["parent"] == link].all(axis=1)
        return is_ever_cut[component]
