"""Zones whose total consumption is metered, and the model's demands scaled to those totals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Predictor
from leakkit.conditioning.zones import Balances, demand_shares, unmetered_demands
from leakkit.error_model.row_fit import with_fitted_inputs

_MATCHING_ROUNDS = 2  # the second allows for outflows that depend on pressure


@dataclass(frozen=True, eq=False)
class MeteredZones:
    """Zones whose consumption follows from flow meters and tank levels."""

    names: tuple[str, ...]
    junctions: Array  # zones × junctions: whether it lies in the zone
    pipes: Array  # zones × links; a pipe's meter is at its start, so a leak in it counts to the zone of its end
    signs: Array  # zones × gauges: 1 for a flow into the zone, and -1 for a flow out of it or into one of its tanks
    excess: Callable[[Array], Array]  # from residuals of all rows, the consumption that the model lacks; NaN in gaps

    def __len__(self) -> int:
        return len(self.names)

    def spread(self, conditions: Conditions, demand: Array, amounts: Array) -> Array:
        """Rows × junctions: `amounts` (rows × zones) shared among unmetered customers in proportion to `demand`."""
        return demand_shares(conditions, 1.0 * self.junctions, demand) * (amounts @ self.junctions)


def metered_zones(conditions: Conditions, suspect: Array, *, wanted: bool = True) -> MeteredZones:
    """The zones that have unmetered customers, and whose total is known in some suspect and some reference row."""
    # A flow that no row measures must not bound a zone: the two zones beside it may have a known total together.
    conditions = _without_unmeasured_flows(conditions)
    model, balances, n_gauges = conditions.net.model, Balances(conditions), len(conditions.gauges)

    def excess(residual: Array) -> Array:
        return balances.excess(residual, conditions.unknown)

    # The balance is linear, so its value for a unit residual of each gauge is that gauge's sign.
    signs = np.nan_to_num(balances.excess(np.eye(n_gauges), np.zeros((n_gauges, len(conditions.inputs)), bool)).T)
    is_known = np.isfinite(excess(conditions.observed))
    keep = wanted & signs.any(axis=1) & (balances.members @ unmetered_demands(conditions) > 0)
    keep &= is_known[suspect].any(axis=0) & (is_known[~suspect].any(axis=0) | suspect.all())
    member = balances.zones.member[keep]
    names = tuple(f"total:{model.nodes.id[nodes.argmax()]}" for nodes in member)
    pipes = member[:, model.links.end]
    return MeteredZones(names, balances.members[keep], pipes, signs[keep], lambda one: excess(one)[:, keep])


def _without_unmeasured_flows(conditions: Conditions) -> Conditions:
    is_flow = np.array([one.kind == "flow" for one in conditions.inputs])
    kept = np.flatnonzero(~(is_flow & conditions.unknown.all(axis=0)))
    inputs, cut = tuple(conditions.inputs[at] for at in kept), conditions.with_inputs(conditions.points.inputs[:, kept])
    return replace(cut, inputs=inputs, unknown=conditions.unknown[:, kept])


def matched_demands(conditions: Conditions, zones: MeteredZones, points: Points, excess: Array) -> Array:
    """The model's demands with each zone's `excess` added; equation 1 in docs/methods/published-location.md."""
    demand = conditions.demands(points)
    return demand + zones.spread(conditions, demand, excess)


def solve_matched(predict: Predictor, suspect: Array, zones: MeteredZones) -> tuple[Conditions, Array, Array]:
    """Solve every row with its zones' totals matched.

    Returns the conditions with unknown inputs estimated, each zone's excess, and the residual of every gauge.
    """
    conditions, excess = predict.conditions, np.zeros((len(suspect), len(zones)))

    def residual() -> Array:
        parts = ((conditions.points[rows], excess[rows]) for rows in predict.chunks(len(conditions)))
        solved = [predict(points, demand=matched_demands(conditions, zones, points, more)) for points, more in parts]
        return conditions.observed - np.vstack([one.readings for one in solved])

    for _ in range(_MATCHING_ROUNDS if len(zones) else 0):
        wanted = pd.DataFrame(excess + zones.excess(residual()))
        excess = wanted.fillna(wanted.groupby(suspect).transform("mean")).fillna(0).to_numpy()
    if conditions.unknown.any():
        conditions = with_fitted_inputs(predict, matched_demands(conditions, zones, conditions.points, excess))
    return conditions, excess, residual()
