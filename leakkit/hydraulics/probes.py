"""The columns of a result, each an index into one long vector of all that a solution holds."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.system import System, pick
from leakkit.hydraulics.scenario import Solution, quantities
from leakkit.network.sensors import LINK_KINDS, Sensor

_ON_NODES = ("head", "pressure", "demand")


def first(model: Model, kind: str) -> int:
    """The probe of the first node or link, for this kind of sensor."""
    if kind in LINK_KINDS:
        return 3 * len(model.nodes.id) + LINK_KINDS.index(kind) * len(model.links.id)
    return _ON_NODES.index("pressure" if kind == "level" else kind) * len(model.nodes.id)


def state_vector(model: Model, solution: Solution) -> Array:
    values = quantities(model, solution)
    return np.concatenate([values[kind] for kind in _ON_NODES + LINK_KINDS])


def of_sensors(model: Model, sensors: Sequence[Sensor]) -> Array:
    return np.array([first(model, one.kind) + one.index for one in sensors], dtype=np.int64)


class Readout:
    """The same columns from the kernel's work space: `picks` for each list in `wanted`, and then `finish`."""

    def __init__(self, system: System, wanted: Sequence[Array]) -> None:
        model, at, plan, supply = system.model, system.rows, system.plan, system.supply
        n_nodes, n_links = len(model.nodes.id), len(model.links.id)
        nodes, device = np.arange(n_nodes), plan.device_of[:n_links]
        is_reservoir, void = model.nodes.kind == "reservoir", np.where(supply.never[:n_nodes], np.nan, 0.0)
        on_nodes = [at.head + nodes, np.where(is_reservoir, -1, at.head + nodes), at.outflow + nodes]
        states = [np.where(device < 0, -1, row + device) for row in (at.status, at.setting)]
        rows = np.concatenate([*on_nodes, at.flow + np.arange(n_links), *states])
        ground = np.where(is_reservoir, 0.0, void - model.nodes.elevation)
        plain = [np.where(device < 0, value, 0.0) for value in (tables.OPEN, np.nan)]
        offsets = np.concatenate([void, ground, np.zeros(n_nodes + n_links), *plain])
        self.picks = [pick(rows[columns], offsets[columns]) for columns in wanted]
        self.details = at.status + system.switches.astype(np.int64)
        self._system, self._wanted = system, wanted

    def finish(self, results: Sequence[Array], lines: Array, status: Array) -> Array:
        """Turn codes into readings on these `lines`, whose `details` are `status`. Return the nodes cut off in any."""
        system, is_open = self._system, status > tables.CLOSED
        model, zone = system.model, system.supply.zone[: len(system.model.nodes.id)]
        is_cut = system.supply.cut_off(is_open)
        is_ever_cut = np.asarray(is_cut.any(axis=0))
        links, parts = model.links, system.plan.devices[system.switches]
        for table, columns in zip(results, self._wanted, strict=True):
            if is_ever_cut.any():
                heads = np.flatnonzero(columns < first(model, "demand"))
                zones = zone[columns[heads] % len(zone)]
                heads, zones = (one[is_ever_cut[zones]] for one in (heads, zones))
                rows, at = np.nonzero(is_cut[:, zones])
                table[lines[rows], heads[at]] = np.nan
            for column in np.flatnonzero(columns >= first(model, "status")).tolist():
                is_setting, link = divmod(int(columns[column]) - first(model, "status"), len(links.id))
                values = table[lines, column]
                if is_setting:
                    none = 0.0 if links.kind[link] == "pump" else np.nan
                    table[lines, column] = np.where(np.isfinite(values), values, none)
                else:  # a split pipe is open if both of its halves are
                    table[lines, column] = (values > tables.CLOSED) & is_open[:, parts["parent"] == link].all(axis=1)
        return is_ever_cut[zone]
