"""The readings less the model, once zone totals are matched and the reference rows' residual is taken off."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._checks import flag
from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.grouping import standardised
from leakkit.conditioning.prediction import Predictor
from leakkit.errors import HydraulicError, ScadaError
from leakkit.hydraulics.dispatch import check_law
from leakkit.localisation.problem import Problem
from leakkit.localisation.published.reading_errors import (
    MIN_READING_SHARE,
    equal_errors,
    learnt_factors,
    proportional_errors,
)
from leakkit.localisation.published.totals import MeteredZones, metered_zones, solve_matched

# Our estimates:
_MIN_ROWS_FOR_ERRORS = 4  # reference rows from which the sensors' errors are learnt
_MIN_ROWS_FOR_REGRESSION = 8  # reference rows from which a regression may replace their mean
_RIDGE_PENALTIES = np.array([np.inf, 100, 30, 10, 3, 1])  # tried by cross-validation, in rows of unit variance
_LOAD_WEIGHT, _HEAD_WEIGHT = 2.0, 0.3  # of total demand and of a tank's level as features, where others have 1
_MAX_REGIME_FEATURES = 20  # a time budget


@dataclass(frozen=True, eq=False)
class Residuals:
    """The suspect rows' residuals, with a column for each pressure sensor and flow meter, then each zone's total.

    The sensors are compared with a model that consumes the measured totals. So a leak shows once as a larger total,
    and once as demand that has moved within its zone.
    """

    conditions: Conditions  # with estimates for the inputs that were not measured
    zones: MeteredZones
    sensors: Array  # the gauges that are columns
    excess: Array  # rows × zones: what was added to the model's demand
    values: Array  # rows × columns, with NaN for gaps
    error: Array  # their standard deviations, but for one common factor
    is_learnt: bool  # whether the errors were learnt from reference rows, so that the factor is 1
    law: str | None

    @property
    def labels(self) -> pd.Index:
        return pd.Index([*self.conditions.labels[self.sensors], *self.zones.names], name="sensor")


def residuals(problem: Problem, match_totals: bool, *, proportional: bool = False, law: str | None = None) -> Residuals:
    """The residuals of equation 2 in docs/methods/published-location.md, and their errors.

    With `proportional`, a reading's error is in proportion to it. Otherwise it is the same in every row.
    """
    conditions, suspect, law = problem.conditions, problem.suspect, check_law(problem.conditions.net, law)
    zones = metered_zones(conditions, suspect, wanted=flag("match_totals", match_totals))
    sensors = np.flatnonzero(conditions.is_sensor)
    conditions, excess, raw = solve_matched(Predictor(conditions, law), suspect, zones)
    if np.isnan(raw[suspect]).all() and np.isfinite(conditions.observed[suspect]).any():
        raise HydraulicError(f"{conditions.net.name}: the model has no solution for any row in which the leak runs.")
    is_known = np.isfinite(zones.excess(raw))
    raw[~is_known @ (zones.signs != 0)] = np.nan
    values = np.c_[raw[:, sensors], np.where(is_known, excess, np.nan)]
    totals = conditions.points.factors @ (zones.junctions @ conditions.net.model.base_demands).T + excess
    totals = np.maximum(totals, MIN_READING_SHARE * np.abs(totals).mean(axis=0) + 1e-6)
    if proportional:
        error = proportional_errors(conditions, sensors, totals, not suspect.all())
    else:
        error = equal_errors(conditions, sensors, totals)
    if not suspect.all():
        features = operating_features(conditions, excess)
        for at, column in enumerate(values.T):
            column -= _baseline(column, features if at < len(sensors) else features[:, :0], ~suspect)
    if np.isnan(values[suspect]).all():
        where = "while the leak runs" if suspect.all() else "both while the leak runs and in the reference rows"
        raise ScadaError(f"This method needs a pressure sensor, or a flow meter on a pipe, with readings {where}.")
    if is_learnt := (~suspect).sum() >= _MIN_ROWS_FOR_ERRORS:
        kinds = np.r_[conditions.kinds[sensors], ["total"] * len(zones)]
        error *= learnt_factors(values[~suspect] / error[~suspect], kinds)
    excess, values, error = excess[suspect], values[suspect], error[suspect]
    return Residuals(conditions[suspect], zones, sensors, excess, values, error, is_learnt, law)


def operating_features(conditions: Conditions, excess: Array) -> Array:
    """Rows × standardised features that set the flows in the network: its load, the inputs and the regime."""
    points = conditions.points
    load = points.factors @ conditions.net.model.base_demands.sum(axis=0) + excess.sum(axis=1)
    weights = [_HEAD_WEIGHT if one.kind == "head" else 1.0 for one in conditions.inputs]
    meters = standardised(points.meters) / max(points.meters.shape[1], 1) ** 0.5
    columns = [_LOAD_WEIGHT * standardised(load[:, None]), meters]
    columns += [weight * standardised(one[:, None]) for weight, one in zip(weights, points.inputs.T, strict=True)]
    regimes = np.unique(points.regime)[:_MAX_REGIME_FEATURES]
    return np.hstack([*columns, standardised(1.0 * (points.regime[:, None] == regimes))])


def _baseline(residual: Array, features: Array, reference: Array) -> Array:
    """What one column's residual would be without the leak; equation 3 in docs/methods/published-location.md.

    It is a ridge regression on the reference rows. Leave-one-out errors choose the penalty, and the infinite one gives
    their mean. The reference rows get their leave-one-out values, so that what is left of them measures the noise.
    """
    rows = np.flatnonzero(reference & np.isfinite(residual))
    if len(rows) < 2:
        return np.full(len(residual), residual[rows[0]] if len(rows) else np.nan)
    # A leak takes the features beyond the reference rows' range, where a slope that was fitted to noise would do harm.
    features = features.clip(features[rows].min(axis=0), features[rows].max(axis=0)) - features[rows].mean(axis=0)
    mean, known = residual[rows].mean(), features[rows]
    left, values, right = np.linalg.svd(known, full_matrices=False)
    penalties = _RIDGE_PENALTIES[: None if len(rows) >= _MIN_ROWS_FOR_REGRESSION else 1]
    shrink, projected = values**2 / (values**2 + penalties[:, None]), (residual[rows] - mean) @ left
    errors = (residual[rows] - mean - (shrink * projected) @ left.T) / (1 - 1 / len(rows) - shrink @ left.T**2)
    best = int(np.argmin((errors**2).sum(axis=1)))
    baseline = mean + features @ (right.T @ (values / (values**2 + penalties[best]) * projected))
    baseline[rows] = residual[rows] - errors[best]
    return baseline
