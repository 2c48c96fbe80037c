"""The zones between flow meters, their water balance, and how a change of a zone's demand is shared within it."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.epanet.model import Model
from leakkit.network import graph

_MEAN_DEMAND_WEIGHT = 1e-6  # in a junction's share; it matters only in a zone that has no demand at that hour


class Zones:
    """The parts of a network between the links `meters`, where the inflow of the nodes `tanks` is measured too."""

    def __init__(self, model: Model, meters: Sequence[int] | Array, tanks: Sequence[int] | Array = ()) -> None:
        meters, tanks = np.array(meters, dtype=int), np.array(tanks, dtype=int)
        self.label = graph.zones(model, meters)  # each node's zone
        self.member = self.label == np.arange(self.label.max() + 1)[:, None]  # zones × nodes
        entering = 1.0 * self.member[:, model.links.end[meters]] - self.member[:, model.links.start[meters]]
        self.signs = np.c_[entering, -1.0 * self.member[:, tanks]]  # zones × (meters, tanks): 1 in, -1 out
        self.unmetered = self.member & (model.nodes.kind != "junction")  # the nodes that keep a balance open
        self.unmetered[:, tanks] = False

    def balance(self, flows: Array) -> Array:
        """Rows × zones: inflow less outflow and storage, from rows × (meters, then tanks). NaN if it is not known.

        See equation 9 in docs/methods/conditioning.md.
        """
        return np.where(self.unmetered.any(axis=1), np.nan, self.inflow(flows))

    def inflow(self, flows: Array) -> Array:
        """The same sum over the first columns alone, such as the meters, whatever else feeds a zone."""
        signs = self.signs[:, : flows.shape[-1]]
        return np.where(np.isnan(flows) @ (signs != 0).T, np.nan, np.nan_to_num(flows) @ signs.T)


class Balances:
    """The water balance of the zones that are bounded by flow meters and by the links whose flow is imposed."""

    def __init__(self, conditions: Conditions) -> None:
        self._flows, self._tanks = (np.flatnonzero(conditions.kinds == kind) for kind in ("flow", "storage"))
        self._imposed = [at for at, one in enumerate(conditions.inputs) if one.kind == "flow"]
        meters, tanks = ([conditions.gauges[at].sensor.index for at in one] for one in (self._flows, self._tanks))
        self.meters = meters + [conditions.inputs[at].index for at in self._imposed]
        self.zones = Zones(conditions.net.model, self.meters, tanks)
        self.members = self.zones.member[:, : conditions.net.n_junctions]  # zones × junctions

    def excess(self, residual: Array, unknown: Array) -> Array:
        """Rows × zones: the measured use less that of the solution which leaves `residual`. NaN if it is not known."""
        imposed = np.where(unknown[:, self._imposed], np.nan, 0)
        return self.zones.balance(np.c_[residual[:, self._flows], imposed, residual[:, self._tanks]])

    def measured(self, conditions: Conditions) -> Array:
        """Rows × (meters, then tanks): their flows, as `Zones.balance` takes them."""
        imposed = np.where(conditions.unknown, np.nan, conditions.points.inputs)[:, self._imposed]
        return np.c_[conditions.observed[:, self._flows], imposed, conditions.observed[:, self._tanks]]


def mean_demands(model: Model) -> Array:
    """Each junction's demand, averaged over its patterns."""
    return model.base_demands @ np.array([*(pattern.mean() for pattern in model.patterns), 1.0])


def unmetered_demands(conditions: Conditions) -> Array:
    """Each junction's mean demand, but 0 where it has a customer meter or is an inflow."""
    demand = mean_demands(conditions.net.model).clip(0)
    demand[conditions.metered] = 0
    return demand


def demand_shares(conditions: Conditions, members: Array, demand: Array) -> Array:
    """Rows × junctions: each junction's share of its zone's unmetered `demand`. `members` is zones × junctions.

    See equation 10 in docs/methods/conditioning.md.
    """
    usual = unmetered_demands(conditions)
    use = (np.maximum(demand, 0) + _MEAN_DEMAND_WEIGHT * usual) * (usual > 0)
    totals = use @ members.T @ members
    return np.divide(use, totals, out=np.zeros_like(use), where=totals > 0)
