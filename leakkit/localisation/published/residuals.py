"""The readings less the model, once zone totals are matched and the reference rows' residual is taken off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._checks import flag
from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.grouping import standardised
from leakkit.conditioning.prediction import Predictor
from leakkit.conditioning.zones import Zones, demand_shares, unmetered_demands
from leakkit.error_model.row_fit import with_fitted_inputs
from leakkit.errors import HydraulicError, ScadaError
from leakkit.hydraulics.dispatch import check_law
from leakkit.localisation.problem import Problem

# The papers give every sensor one error. To mix pressures, flows and totals we need ratios, which are our estimates.
_PRESSURE_STD = 0.01  # m
_PRESSURE_STD_SHARE = 2e-4  # the same as a share of a reading of 50 m
_FLOW_STD_SHARE = 0.01  # of a usual flow
_TOTAL_STD_SHARE = 0.05  # of a zone's consumption, which drifts from day to day by more than one day shows
_LEAST_STD_SHARE = 0.1  # of those errors, however calm the reference rows are
_LEAST_READING_SHARE = 0.01  # of a usual reading, for errors that are proportional to it
_LEAST_REFERENCE_ROWS = 4  # from which the sensors' errors are learnt
_RIDGE_PENALTIES = np.array([np.inf, 100, 30, 10, 3, 1])  # tried by cross-validation, in rows of unit variance
_MATCHING_ROUNDS = 2  # the second allows for outflows that depend on pressure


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
    pipes = member[:, model.links.end]
    return MeteredZones(names, junctions[keep], pipes, signs[keep], lambda one: excess(one)[:, keep])


@dataclass(frozen=True, eq=False)
class Residuals:
    """The suspect rows. The columns are the pressure sensors and flow meters, and then each metered zone's total.

    The other columns are those of a model that consumes the measured totals, so that a leak shows once as a
    larger total, and once as demand that has moved within its zone.
    """

    conditions: Conditions  # with estimates for the inputs that were not measured
    zones: MeteredZones
    sensors: Array  # the gauges that are columns
    excess: Array  # rows × zones: what was added to the model's demand
    values: Array  # rows × columns, with NaN for gaps
    error: Array  # their standard deviations, but for one common factor
    is_learnt: bool  # whether that factor is 1
    law: str | None

    @property
    def labels(self) -> pd.Index:
        return pd.Index([*self.conditions.labels[self.sensors], *self.zones.names], name="sensor")


def residuals(problem: Problem, match_totals: bool, *, proportional: bool = False, law: str | None = None) -> Residuals:
    """With `proportional`, a reading's error is in proportion to it. Otherwise it is the same in every row."""
    conditions, suspect, law = problem.conditions, problem.suspect, check_law(problem.conditions.net, law)
    zones = metered_zones(conditions, suspect, wanted=flag("match_totals", match_totals))
    sensors = np.flatnonzero(conditions.is_sensor)
    conditions, excess, left = _matched(Predictor(conditions, law), suspect, zones)
    if np.isnan(left[suspect]).all() and np.isfinite(conditions.observed[suspect]).any():
        raise HydraulicError(f"{conditions.net.name}: the model has no solution for any row in which the leak runs.")
    is_known = np.isfinite(zones.excess(left))
    left[~is_known @ (zones.signs != 0)] = np.nan
    values = np.c_[left[:, sensors], np.where(is_known, excess, np.nan)]
    totals = conditions.points.factors @ (zones.junctions @ conditions.net.model.base_demands).T + excess
    totals = np.maximum(totals, _LEAST_READING_SHARE * np.abs(totals).mean(axis=0) + 1e-6)
    if proportional:
        error = _proportional_errors(conditions, sensors, totals, not suspect.all())
    else:
        error = _equal_errors(conditions, sensors, totals)
    if not suspect.all():
        state = operating_state(conditions, excess)
        for at, column in enumerate(values.T):
            column -= _usual(column, state if at < len(sensors) else state[:, :0], ~suspect)
    if np.isnan(values[suspect]).all():
        where = "while the leak runs" if suspect.all() else "both while the leak runs and in the reference rows"
        raise ScadaError(f"This method needs a pressure sensor, or a flow meter on a pipe, with readings {where}.")
    if is_learnt := (~suspect).sum() >= _LEAST_REFERENCE_ROWS:
        kinds = np.r_[conditions.kinds[sensors], ["total"] * len(zones)]
        error *= _learnt_factors(values[~suspect] / error[~suspect], kinds)
    excess, values, error = excess[suspect], values[suspect], error[suspect]
    return Residuals(conditions[suspect], zones, sensors, excess, values, error, is_learnt, law)


def operating_state(conditions: Conditions, excess: Array) -> Array:
    """Rows × standardised features that set the flows in the network: its load, the inputs and the regime."""
    points = conditions.points
    load = points.factors @ conditions.net.model.base_demands.sum(axis=0) + excess.sum(axis=1)
    weights = [0.3 if one.kind == "head" else 1.0 for one in conditions.inputs]
    columns = [2 * standardised(load[:, None]), standardised(points.meters) / max(points.meters.shape[1], 1) ** 0.5]
    columns += [weight * standardised(one[:, None]) for weight, one in zip(weights, points.inputs.T, strict=True)]
    return np.hstack([*columns, standardised(1.0 * (points.regime[:, None] == np.unique(points.regime)[:20]))])


def demands(conditions: Conditions, zones: MeteredZones, points: Points, excess: Array) -> Array:
    demand = conditions.demands(points)
    return demand + zones.spread(conditions, demand, excess)


def _matched(predict: Predictor, suspect: Array, zones: MeteredZones) -> tuple[Conditions, Array, Array]:
    """The conditions with unknown inputs estimated, each zone's excess, and the residual of every gauge."""
    conditions, excess = predict.conditions, np.zeros((len(suspect), len(zones)))

    def residual() -> Array:
        parts = ((conditions.points[rows], excess[rows]) for rows in predict.chunks(len(conditions)))
        solved = [predict(points, demand=demands(conditions, zones, points, more)) for points, more in parts]
        return conditions.observed - np.vstack([one.readings for one in solved])

    for _ in range(_MATCHING_ROUNDS if len(zones) else 0):
        wanted = pd.DataFrame(excess + zones.excess(residual()))
        excess = wanted.fillna(wanted.groupby(suspect).transform("mean")).fillna(0).to_numpy()
    if conditions.unknown.any():
        conditions = with_fitted_inputs(predict, demands(conditions, zones, conditions.points, excess))
    return conditions, excess, residual()


def _equal_errors(conditions: Conditions, sensors: Array, totals: Array) -> Array:
    """Each sensor's stated accuracy, or else one error for all pressures and one for all flows."""
    keys = [(sensor.kind, sensor.index) for sensor in (conditions.gauges[at].terms[0][0] for at in sensors)]
    usual = np.where(conditions.kinds[sensors] == "flow", _FLOW_STD_SHARE * _usual_flow(conditions), _PRESSURE_STD)
    errors = [conditions.accuracy.get(key, error) for key, error in zip(keys, usual, strict=True)]
    return np.tile(np.r_[errors, _TOTAL_STD_SHARE * totals.mean(axis=0)], (len(conditions), 1))


def _proportional_errors(conditions: Conditions, sensors: Array, totals: Array, has_reference: bool) -> Array:
    """The readings themselves. A change from the reference is far more exact for a pressure than for a flow."""
    is_flow = conditions.kinds[sensors] == "flow"
    least = np.where(is_flow, _LEAST_READING_SHARE * _usual_flow(conditions), 1.0)
    size = np.c_[np.fmax(np.abs(conditions.observed[:, sensors]), least), totals]
    shares = np.r_[np.where(is_flow, _FLOW_STD_SHARE, _PRESSURE_STD_SHARE), [_TOTAL_STD_SHARE] * totals.shape[1]]
    return size * shares if has_reference else size


def _usual_flow(conditions: Conditions) -> float:
    return float(np.median([gauge.size for gauge in conditions.gauges if gauge.kind == "flow"] or [1.0]))


def _usual(residual: Array, state: Array, reference: Array) -> Array:
    """One column's residual without the leak, in every row: a ridge regression on the reference rows' state.

    Leave-one-out errors choose the penalty, and the largest gives the mean. The reference rows get their
    leave-one-out values, so that what is left of them is an honest measure of the noise.
    """
    rows = np.flatnonzero(reference & np.isfinite(residual))
    if len(rows) < 2:
        return np.full(len(residual), residual[rows[0]] if len(rows) else np.nan)
    # A leak takes the state beyond the reference's, where a slope that was fitted to noise would do harm.
    state = state.clip(state[rows].min(axis=0), state[rows].max(axis=0)) - state[rows].mean(axis=0)
    mean, known = residual[rows].mean(), state[rows]
    left, values, right = np.linalg.svd(known, full_matrices=False)
    penalties = _RIDGE_PENALTIES[: None if len(rows) >= 2 * _LEAST_REFERENCE_ROWS else 1]
    shrink, along = values**2 / (values**2 + penalties[:, None]), (residual[rows] - mean) @ left
    errors = (residual[rows] - mean - (shrink * along) @ left.T) / (1 - 1 / len(rows) - shrink @ left.T**2)
    best = int(np.argmin((errors**2).sum(axis=1)))
    usual = mean + state @ (right.T @ (values / (values**2 + penalties[best]) * along))
    usual[rows] = residual[rows] - errors[best]
    return usual


def _learnt_factors(scaled: Array, kinds: Array) -> Array:
    """Each column's scatter in the reference rows, drawn toward that of its kind by as much as two rows would."""
    count, squares = np.isfinite(scaled).sum(axis=0), np.nansum(scaled**2, axis=0)
    variance = np.ones(len(kinds))
    for kind in np.unique(kinds[count > 1]):
        own = (kinds == kind) & (count > 1)
        variance[kinds == kind] = np.median(squares[own] / count[own])
    return np.sqrt((squares + 2 * variance) / (count + 2) + np.where(kinds == "total", 1, _LEAST_STD_SHARE**2))
