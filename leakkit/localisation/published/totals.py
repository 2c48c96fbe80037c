"""Zones whose whole consumption is metered."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.zones import Zones, demand_shares, unmetered_demands


@dataclass(frozen=True, eq=False)
class MeteredZones:
    """A zone's consumption is a signed sum of gauges, and of imposed flows that model and readings have in common."""

    names: tuple[str, ...]
    junctions: Array  # zones × junctions: whether it lies in the zone
    pipes: Array  # zones × links; a pipe's meter is at its start, so a leak in it counts to the zone of its end
    signs: Array  # zones × gauges
    excess: Callable[[Array], Array]  # from residuals of all rows, the consumption that the model lacks; NaN in gaps

    def __len__(self) -> int:
        return len(self.names)

    def spread(self, conditions: Conditions, demand: Array, amounts: Array) -> Array:
        """Rows × junctions: `amounts` (rows × zones) shared among unmetered customers in proportion to `demand`."""
        return demand_shares(conditions, 1.0 * self.junctions, demand) * (amounts @ self.junctions)


def metered_zones(conditions: Conditions, suspect: Array, *, wanted: bool = True) -> MeteredZones:
    """Those with unmetered customers whose total is known at some time in each period."""
    model, places = conditions.net.model, np.array([gauge.terms[0][0].index for gauge in conditions.gauges])
    meters, tanks = (np.flatnonzero(conditions.kinds == kind) for kind in ("flow", "storage"))
    is_flow = np.array([one.kind == "flow" for one in conditions.inputs])
    imposed = np.flatnonzero(is_flow & ~conditions.unknown.all(axis=0))
    zones = Zones(model, [*(conditions.inputs[at].index for at in imposed), *places[meters]], places[tanks])
    gauges, agreed = np.r_[meters, tanks], np.where(conditions.unknown[:, imposed], np.nan, 0.0)

    def excess(residual: Array) -> Array:
        return zones.balance(np.c_[agreed, residual[:, gauges]])

    signs = zones.signs[:, len(imposed) :] @ np.eye(len(places))[gauges]
    junctions, known = zones.member[:, : model.n_junctions], np.isfinite(excess(conditions.observed))
    keep = wanted & signs.any(axis=1) & (junctions @ unmetered_demands(conditions) > 0)
    keep &= known[suspect].any(axis=0) & (known[~suspect].any(axis=0) | suspect.all())
    member = zones.member[keep]
    names = tuple(f"total:{model.nodes.id[nodes.argmax()]}" for nodes in member)
    return MeteredZones(
        names, junctions[keep], member[:, model.links.end], signs[keep], lambda one: excess(one)[:, keep]
    )
