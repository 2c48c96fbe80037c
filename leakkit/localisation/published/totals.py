"""Zones whose whole consumption is metered."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.network import graph


@dataclass(frozen=True, eq=False)
class MeteredZones:
    """A zone's consumption is a signed sum of gauges, and of imposed flows that model and readings have in common."""

    names: tuple[str, ...]
    junctions: Array  # zones × junctions: whether it lies in the zone
    pipes: Array  # zones × links; a pipe's meter is at its start, so a leak in it counts to the zone of its end
    signs: Array  # zones × gauges
    inputs: Array  # zones × inputs: whether the imposed flow crosses the zone's edge

    def __len__(self) -> int:
        return len(self.names)

    def excess(self, conditions: Conditions, residual: Array) -> Array:
        """Rows × zones: the consumption that the model lacks. NaN where one of the zone's meters has a gap."""
        gaps = np.isnan(residual) @ (self.signs != 0).T | conditions.unknown @ self.inputs.T
        return np.where(gaps, np.nan, np.nan_to_num(residual) @ self.signs.T)

    def spread(self, conditions: Conditions, demand: Array, amounts: Array) -> Array:
        """Rows × junctions: `amounts` (rows × zones) shared among unmetered customers in proportion to `demand`."""
        use = (np.maximum(demand, 0) + 1e-6 * _usual_demand(conditions)) * (_usual_demand(conditions) > 0)
        return use * ((amounts / (use @ self.junctions.T)) @ self.junctions)


def metered_zones(conditions: Conditions, suspect: Array, *, wanted: bool = True) -> MeteredZones:
    """Those with unmetered customers whose total is known at some time in each period."""
    model, gauges = conditions.net.model, conditions.gauges
    links, places = model.links, [gauge.terms[0][0].index for gauge in gauges]
    meters, tanks = (np.flatnonzero(conditions.kinds == kind) for kind in ("flow", "storage"))
    imposed = {
        at: one.index
        for at, one in enumerate(conditions.inputs)
        if one.kind == "flow" and not conditions.unknown[:, at].all()
    }
    zone = graph.zones(model, np.array([*(places[at] for at in meters), *imposed.values()], dtype=int))
    member = zone == np.arange(zone.max() + 1)[:, None]
    into = member[:, links.end].astype(float) - member[:, links.start]
    signs, inputs = np.zeros((len(member), len(gauges))), np.zeros((len(member), len(conditions.inputs)), dtype=bool)
    signs[:, meters] = into[:, [places[at] for at in meters]]
    signs[:, tanks] = -1.0 * member[:, [places[at] for at in tanks]]
    inputs[:, list(imposed)] = into[:, list(imposed.values())] != 0
    sources = np.setdiff1d(np.arange(model.n_junctions, len(zone)), [places[at] for at in tanks])
    parts = (member[:, : model.n_junctions], member[:, links.end], signs, inputs)
    known = np.isfinite(MeteredZones((), *parts).excess(conditions, conditions.observed))
    keep = wanted & ~member[:, sources].any(axis=1) & signs.any(axis=1) & (parts[0] @ _usual_demand(conditions) > 0)
    keep &= known[suspect].any(axis=0) & (known[~suspect].any(axis=0) | suspect.all())
    names = tuple(f"total:{model.nodes.id[nodes.argmax()]}" for nodes in member[keep])
    return MeteredZones(names, *(part[keep] for part in parts))


def _usual_demand(conditions: Conditions) -> Array:
    demands = conditions.net.model.demands
    usual = np.bincount(demands.node, np.maximum(demands.base, 0), conditions.net.n_junctions).astype(float)
    usual[conditions.metered] = 0
    return usual
