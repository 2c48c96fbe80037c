"""Fitting each row by itself, with the model held as it is: its unlogged inputs and, if asked, its zones' demands."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Leaks, Predictor
from leakkit.conditioning.zones import demand_shares
from leakkit.error_model.scales import instruments

_DIFFERENCE_STEP = 0.03  # of an unknown's standard deviation: far above the solver's tolerance, yet nearly linear
_INPUT_STEPS = 4  # Gauss-Newton steps; tests/error_model/test_row_fit.py recovers levels and flows with these


class RowFit:
    """The unknowns of each row are a change of each zone's demand (m³/s), and then of each of `inputs`.

    Args:
        demand: Rows × junctions, before the change.
        inputs: Positions in `Conditions.inputs`. In a row that measures one, it stays as it is.
        members: Zones × junctions.
        leaks: Those that run in every row, as arrays of 1 × k.
    """

    def __init__(
        self, predict: Predictor, demand: Array, inputs: Sequence[int], members: Array, leaks: Leaks | None = None
    ) -> None:
        self.predict, self.conditions, self.demand = predict, predict.conditions, demand
        self.inputs, self.members, self._leaks = list(inputs), members, leaks
        self.shares = demand_shares(self.conditions, members, demand)

    def moved(self, change: Array, rows: Array) -> tuple[Points, Array]:
        """The points and demands of `rows`, each after its own `change`."""
        zones, points = len(self.members), self.conditions.points[rows]
        points.inputs[:, self.inputs] += change[:, zones:]
        return points, self.demand[rows] + self.shares[rows] * (change[:, :zones] @ self.members)

    def solve(self, errors: Array, std: Array, steps: int, prior_std: Array | None = None) -> tuple[Array, Array]:
        """The most probable changes, by Gauss-Newton steps, and the residuals that they leave.

        Args:
            errors: The covariance of the gauges' errors.
            std: The expected size of each change, which is also its prior's unless `prior_std` is given.
        """
        conditions, zones, count = self.conditions, len(self.members), len(std)
        given = conditions.points.inputs[:, self.inputs]
        low, high = (limit[self.inputs] - given for limit in conditions.limits)
        is_free = np.c_[np.ones((len(given), zones), dtype=bool), conditions.unknown[:, self.inputs]]
        change, rows = np.zeros((len(given), count)), np.repeat(np.arange(len(given)), count + 1)
        for _ in range(steps):
            delta = np.tile(_DIFFERENCE_STEP * std, (len(given), 1))
            delta[:, zones:] *= np.where(change[:, zones:] + delta[:, zones:] > high, -1, 1)  # stay within the tank
            tried = change[:, None] + delta[:, None] * np.eye(count + 1, count, -1)
            points, demand = self.moved(tried.reshape(len(rows), count), rows)
            readings = self.predict(points, demand=demand, leaks=self._leaks and self._leaks.repeated(len(rows)))
            values = readings.readings.reshape(len(given), count + 1, -1)
            jacobian = np.nan_to_num(values[:, 1:] - values[:, :1]).mT * (is_free / delta)[:, None]
            residual = conditions.observed - values[:, 0]
            forward, back = gain(jacobian, errors, std if prior_std is None else prior_std, np.isfinite(residual))
            step = (forward @ np.nan_to_num(residual)[..., None] - back @ change[..., None])[..., 0]
            step[:, zones:] = step[:, zones:].clip(low - change[:, zones:], high - change[:, zones:])
            step *= is_free
            change += step
        return change, residual - (jacobian @ step[..., None])[..., 0]


def gain(jacobian: Array, errors: Array, std: Array, seen: Array) -> tuple[Array, Array]:
    """For each row, the matrices F and B of the Gauss-Newton step F·residual − B·change, under a normal prior.

    See equation 11 in docs/methods/conditioning.md.
    """
    both = seen[:, :, None] & seen[:, None, :]
    weighted = np.linalg.solve(np.where(both, errors, np.eye(len(errors))), jacobian * seen[:, :, None] * std)
    posterior = np.linalg.inv((jacobian * std).mT @ weighted + np.eye(len(std)))
    return std[:, None] * (posterior @ weighted.mT), posterior * std[:, None] / std


def with_fitted_inputs(predict: Predictor, demand: Array, leaks: Leaks | None = None) -> Conditions:
    """The predictor's conditions, with each level, flow and setting that a row lacks set to suit its gauges."""
    conditions, gauges = predict.conditions, len(predict.conditions.gauges)
    unknown, values = np.flatnonzero(conditions.unknown.any(axis=0)), conditions.points.inputs.copy()
    expected, std = instruments(conditions), np.array([conditions.inputs[at].std for at in unknown])
    errors = np.diag(expected.offset[:gauges] ** 2 + expected.noise[:gauges] ** 2)
    lacking = np.flatnonzero(conditions.unknown.any(axis=1))
    for rows in (lacking[part] for part in predict.chunks(len(lacking), len(unknown) + 1)):
        some = replace(predict, conditions=conditions[rows])
        fit = RowFit(some, demand[rows], unknown.tolist(), np.zeros((0, demand.shape[1])), leaks)
        values[np.ix_(rows, unknown)] += fit.solve(errors, std, _INPUT_STEPS)[0]
    return conditions.with_inputs(values)
