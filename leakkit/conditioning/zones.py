"""The zones between flow meters, their water balance, and how a change of a zone's demand is shared within it."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.epanet.model import Model
from leakkit.network import graph

_TIE_BREAK = 1e-6  # of the mean demand; it decides only in a zone that has no demand at that hour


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
        """Rows × zones: inflow less outflow and storage, from rows × (meters, then tanks). NaN if it is not known."""
        unknown = np.isnan(flows) @ (self.signs != 0).T | self.unmetered.any(axis=1)
        return np.where(unknown, np.nan, np.nan_to_num(flows) @ self.signs.T)


def mean_demands(model: Model) -> Array:
    """Each junction's demand, averaged over its patterns."""
    return model.base_demands @ np.array([*(pattern.mean() for pattern in model.patterns), 1.0])


def unmetered_demands(conditions: Conditions) -> Array:
    """Each junction's mean demand, but 0 where it has a customer meter or is an inflow."""
    demand = mean_demands(conditions.net.model).clip(0)
    demand[conditions.metered] = 0
    return demand


def demand_shares(conditions: Conditions, members: Array, demand: Array) -> Array:
    """Rows × junctions: each junction's share of its zone's unmetered `demand`. `members` is zones × junctions."""
    usual = unmetered_demands(conditions)
    use = (np.maximum(demand, 0) + _TIE_BREAK * usual) * (usual > 0)
    totals = use @ members.T @ members
    return np.divide(use, totals, out=np.zeros_like(use), where=totals > 0)
