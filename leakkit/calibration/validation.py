"""Validation: how well a calibrated network, solved just as it is written, predicts the rows that were left out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.calibration.hydrants import WithHydrants, with_hydrants
from leakkit.calibration.result import Calibration, corrected
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.grouping import spread_rows
from leakkit.conditioning.prediction import Leaks, Predictor
from leakkit.conditioning.zones import Balances, demand_shares
from leakkit.error_model.row_fit import with_fitted_inputs
from leakkit.network.calendar import Moment
from leakkit.scada import Scada

NO_LEAKS = Leaks(np.zeros((1, 0), dtype=int), np.zeros((1, 0)))
_ROWS_FOR_MEANS = 500  # a budget of time; demand noise of 5% then leaves 0.2% in a mean
# Our estimates:
CLEAR_GAIN_RATIO = 0.9  # the share of an error that an alternative must get below; a smaller gain may be chance
_MAX_METERED_RISE_SHARE = 0.1  # of the fall in the squared unscaled error, by which the metered one may rise
_MOST_LOST_SHARE = 0.01  # of the readings, for which a calibrated network may have no solution
_INDEPENDENT_RUNS = 6  # runs of rows whose errors count as independent


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each reading less the model's value, as tables of rows × sensors. Only unmeasured boundaries are fitted."""

    conditions: WithHydrants
    leaks: Leaks = NO_LEAKS

    @property
    def unscaled(self) -> pd.DataFrame:
        """With the model's own demands, as EPANET would run it."""
        return self._table(self._unscaled_values)

    @cached_property
    def metered(self) -> pd.DataFrame:
        """With each zone's demand scaled to what its meters show in that row, as `locate` and `monitor` use a model."""
        excess = np.nan_to_num(self.excess)
        return self._table(self._solve(excess)) if excess.any() else self.unscaled

    @cached_property
    def excess(self) -> Array:
        """Rows × zones: their metered demand less the model's."""
        return Balances(self.conditions).excess(self._unscaled_values, self.conditions.unknown)

    @cached_property
    def _unscaled_values(self) -> Array:
        return self._solve(None)

    def _solve(self, excess: Array | None) -> Array:
        predict, members, residuals = Predictor(self.conditions), Balances(self.conditions).members, []
        for rows in predict.chunks(len(self.conditions)):
            some = self.conditions[rows]
            demand = some.demands(some.points)
            if excess is not None:
                demand += demand_shares(some, members, some.usual_demands(some.points)) * (excess[rows] @ members)
            points = with_fitted_inputs(replace(predict, conditions=some), demand, self.leaks).points
            residuals.append(
                some.observed - predict(points, demand=demand, leaks=self.leaks.repeated(len(some))).readings
            )
        return np.vstack(residuals)

    def _table(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.conditions.index, self.conditions.labels).loc[:, self.conditions.is_sensor]


@dataclass(frozen=True, eq=False)
class Validation:
    """RMS errors of the pressures, or of the flows if there are none. They are infinite if readings were lost."""

    unscaled: float  # with the model's own demands, on the rows left out
    metered: float  # with each zone's demand scaled to its meters, on those rows and the hydrant tests
    without_leaks: float  # as `unscaled`, but without the leaks that the calibrated model does not hold
    squares: pd.Series  # the mean square error of each row left out
    sensors: pd.Series  # each sensor's RMS error on those rows
    residuals: Residuals
    unit: str
    factor: float  # from SI to `unit`

    def __str__(self) -> str:
        unscaled, metered = (f"{self.factor * error:.3g} {self.unit}" for error in (self.unscaled, self.metered))
        return unscaled if unscaled == metered else f"{unscaled} ({metered} with metered demands)"

    @property
    def error(self) -> float:
        """Both errors in one, by which calibrations are ranked."""
        return float(np.sqrt(self.unscaled * self.metered))

    def improves(self, before: "Validation") -> bool:
        """Whether it does no harm, and either error is clearly smaller than `before`.

        See equation 16 in docs/methods/calibration.md.
        """
        cost, gain = self.metered**2 - before.metered**2, before.unscaled**2 - self.unscaled**2
        if not (max(self.unscaled, self.without_leaks) < before.unscaled and cost < _MAX_METERED_RISE_SHARE * gain):
            return False
        is_large = (
            self.unscaled < CLEAR_GAIN_RATIO * before.unscaled or self.metered < CLEAR_GAIN_RATIO * before.metered
        )
        return is_large or _is_significant(before.squares - self.squares)

    def beats(self, other: "Validation", noise: pd.DataFrame) -> bool:
        """Whether the error is smaller by much, or the readings are likelier under normal `noise`.

        Demand noise moves all pressures together, and so hides in their RMS what a fault does to a few of them.
        """
        if not self.metered * CLEAR_GAIN_RATIO < other.metered:
            return False
        gain = chi_squares(other.residuals.unscaled, noise) - chi_squares(self.residuals.unscaled, noise)
        return self.metered < CLEAR_GAIN_RATIO * other.metered or bool(gain.sum() > 0)


def chi_squares(residuals: pd.DataFrame, noise: pd.DataFrame) -> pd.Series:
    """Each row's squared Mahalanobis distance, under the covariance `noise`."""
    values, covariance = residuals.reindex(columns=noise.columns).to_numpy(), noise.to_numpy()
    sets, member = np.unique(np.isfinite(values), axis=0, return_inverse=True)
    squares = np.zeros(len(values))
    for at, seen in enumerate(sets):
        rows = member.ravel() == at
        some = values[np.ix_(rows, seen)].T
        squares[rows] = (some * np.linalg.solve(covariance[np.ix_(seen, seen)], some)).sum(axis=0)
    return pd.Series(squares, residuals.index)


def _is_significant(gain: pd.Series) -> bool:
    """Whether the mean gain exceeds twice its standard error. Neighbouring rows share errors, so runs are compared."""
    values = gain.dropna().to_numpy()
    if len(values) < 2:
        return bool(values.sum() > 0)
    parts = np.array([part.mean() for part in np.array_split(values, min(_INDEPENDENT_RUNS, len(values)))])
    return bool(parts.mean() > 2 * parts.std(ddof=1) / np.sqrt(len(parts)))


class Validator:
    """Compares calibrations with the rows `left_out`, or with the `fitted` ones if none were left out."""

    def __init__(
        self, scada: Scada, draws: pd.DataFrame, origin: Moment | None, fitted: WithHydrants, left_out: WithHydrants
    ) -> None:
        self.scada, self._draws, self._origin = scada, draws, origin
        self.is_independent = bool(np.isfinite(left_out.observed[:, left_out.is_sensor]).any())
        usual = fitted.index[~fitted.is_test]
        self._fitted = usual[spread_rows(len(usual), _ROWS_FOR_MEANS)] if len(usual) else fitted.index
        self._left_out = left_out.index if self.is_independent else self._fitted
        # Only the rows of a hydrant test show what it has taught.
        self._validation_rows = self._left_out.union(fitted.index[fitted.is_test])
        self._solvable: pd.DataFrame | None = None  # the readings that the given model has a solution for

    def on_fitted_rows(self, result: Calibration, leaks: Leaks) -> Residuals:
        return Residuals(self._conditions(result, self._fitted), leaks)

    def validate(self, result: Calibration, leaks: Leaks = NO_LEAKS) -> Validation:
        """The errors of `result`. The first call must be for the model as it was given."""
        residuals = Residuals(self._conditions(result, self._validation_rows), leaks)
        # An offset of a tank's level can change which rows are clear, so some may be missing.
        is_left_out = residuals.conditions.index.isin(self._left_out)
        unscaled = residuals.unscaled[is_left_out]
        if self._solvable is None:
            self._solvable = residuals.unscaled.notna()
        without_leaks = Residuals(residuals.conditions).unscaled[is_left_out] if leaks.link.size else unscaled
        labels = self._solvable.columns[self._solvable.reindex(self._left_out, fill_value=False).any()]
        is_flow = labels.str.startswith("flow:")
        labels = labels if is_flow.all() else labels[~is_flow]
        errors = [self._rms(one.reindex(columns=labels)) for one in (unscaled, residuals.metered, without_leaks)]
        squares = (unscaled.reindex(columns=labels) ** 2).mean(axis=1)
        unit = ("L/s", 1e3) if is_flow.all() else ("m", 1.0)
        return Validation(errors[0], errors[1], errors[2], squares, (unscaled**2).mean() ** 0.5, residuals, *unit)

    def _rms(self, residuals: pd.DataFrame) -> float:
        """The error of these residuals; equation 15 in docs/methods/calibration.md."""
        assert self._solvable is not None
        wanted = self._solvable.reindex_like(residuals).eq(True).to_numpy()
        if (wanted & residuals.isna().to_numpy()).sum() > _MOST_LOST_SHARE * wanted.sum():
            return np.inf
        return float((residuals**2).mean().mean() ** 0.5)

    def _conditions(self, result: Calibration, index: pd.DatetimeIndex) -> WithHydrants:
        scada = corrected(self.scada, result.offsets["offset"])
        conditions = with_hydrants(condition(result.net, scada, origin=self._origin), self._draws)
        return conditions[conditions.index.isin(index)]
