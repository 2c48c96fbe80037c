"""What the flow meters say of each zone's demand."""

from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.zones import Zones
from leakkit.error_model.customers import Customers


class Balances:
    """The zones between the flow meters and the links whose flow is imposed."""

    def __init__(self, conditions: Conditions) -> None:
        self._flows, self._tanks = (np.flatnonzero(conditions.kinds == kind) for kind in ("flow", "storage"))
        self._imposed = [at for at, one in enumerate(conditions.inputs) if one.kind == "flow"]
        meters, tanks = ([conditions.gauges[at].terms[0][0].index for at in one] for one in (self._flows, self._tanks))
        self._zones = Zones(conditions.net.model, meters + [conditions.inputs[at].index for at in self._imposed], tanks)
        self.members = self._zones.member[:, : conditions.net.n_junctions]  # zones × junctions

    def excess(self, residual: Array, unknown: Array) -> Array:
        """Rows × zones: how much more they took than in a solution that leaves `residual`. NaN if it is not known."""
        imposed = np.where(unknown[:, self._imposed], np.nan, 0)
        return self._zones.balance(np.c_[residual[:, self._flows], imposed, residual[:, self._tanks]])


def supplied_zones(customers: Customers, conditions: Conditions) -> Array:
    """Zones × junctions: those with unmetered demand, in the zones that have any."""
    members = Balances(conditions).members & (customers.shapes[-1] != 0)
    return np.asarray(members[members.any(axis=1)])


def by_zone(customers: Customers, conditions: Conditions) -> Customers:
    """`customers` with one class for each zone, whatever their patterns."""
    members = supplied_zones(customers, conditions)
    loads = sum((members @ abs(kind) for kind in customers.kinds), np.zeros((len(members), len(customers.loads))))
    loads /= np.maximum(members @ np.abs(customers.shapes[-1]), 1e-300)[:, None]
    shapes = np.vstack([members * customers.shapes[-1], customers.shapes[-1]])
    return replace(customers, shapes=shapes, loads=np.c_[loads.T, customers.loads[:, -1]])
