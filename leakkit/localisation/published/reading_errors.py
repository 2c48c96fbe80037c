"""The standard deviation by which each reading is divided. Arrays have the columns of `Residuals`."""

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions

# The papers give every sensor one error. To mix pressures, flows and totals we need ratios, which are our estimates.
_PRESSURE_STD = 0.01  # m
_PRESSURE_STD_SHARE = 2e-4  # the same as a share of a reading of 50 m
_FLOW_STD_SHARE = 0.01  # of a usual flow
_TOTAL_STD_SHARE = 0.05  # of a zone's consumption, which drifts from day to day by more than one day shows
_MIN_STD_SHARE = 0.1  # of a sensor's error above, however calm the reference rows are
MIN_READING_SHARE = 0.01  # of a usual flow: the least size of a reading whose error is in proportion to it
_MIN_PRESSURE = 1.0  # m: the same for a pressure
_PRIOR_ROWS = 2  # the weight, in rows, of the variance of a column's kind against its own


def equal_errors(conditions: Conditions, sensors: Array, totals: Array) -> Array:
    """Each sensor's stated accuracy, or else one error for all pressures and one for all flows."""
    keys = [(sensor.kind, sensor.index) for sensor in (conditions.gauges[at].terms[0][0] for at in sensors)]
    usual = np.where(conditions.kinds[sensors] == "flow", _FLOW_STD_SHARE * _usual_flow(conditions), _PRESSURE_STD)
    errors = [conditions.accuracy.get(key, error) for key, error in zip(keys, usual, strict=True)]
    return np.tile(np.r_[errors, _TOTAL_STD_SHARE * totals.mean(axis=0)], (len(conditions), 1))


def proportional_errors(conditions: Conditions, sensors: Array, totals: Array, has_reference: bool) -> Array:
    """Errors in proportion to the readings.

    Without reference rows all readings share one factor, as in the thesis. With them each kind has its own, because a
    change from the reference is far more exact for a pressure than for a flow.
    """
    is_flow = conditions.kinds[sensors] == "flow"
    least = np.where(is_flow, MIN_READING_SHARE * _usual_flow(conditions), _MIN_PRESSURE)
    size = np.c_[np.fmax(np.abs(conditions.observed[:, sensors]), least), totals]
    shares = np.r_[np.where(is_flow, _FLOW_STD_SHARE, _PRESSURE_STD_SHARE), [_TOTAL_STD_SHARE] * totals.shape[1]]
    return size * shares if has_reference else size


def _usual_flow(conditions: Conditions) -> float:
    return float(np.median([gauge.size for gauge in conditions.gauges if gauge.kind == "flow"] or [1.0]))


def learnt_factors(scaled: Array, kinds: Array) -> Array:
    """Each column's scatter in the reference rows, shrunk toward that of its kind.

    `scaled` holds those rows' residuals, divided by their assumed errors. This is
    equation 4 in docs/methods/published-location.md.
    """
    count, squares = np.isfinite(scaled).sum(axis=0), np.nansum(scaled**2, axis=0)
    variance = np.ones(len(kinds))
    for kind in np.unique(kinds[count > 1]):
        own = (kinds == kind) & (count > 1)
        variance[kinds == kind] = np.median(squares[own] / count[own])
    return np.sqrt(
        (squares + _PRIOR_ROWS * variance) / (count + _PRIOR_ROWS) + np.where(kinds == "total", 1, _MIN_STD_SHARE**2)
    )
