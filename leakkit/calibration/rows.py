"""Which rows are fitted, and how well a model predicts those that are left out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.grouping import spread_rows
from leakkit.conditioning.prediction import Leaks, Predictor
from leakkit.error_model.row_fit import with_fitted_inputs
from leakkit.errors import OptionError, ScadaError
from leakkit.scada import Scada

MOST_ROWS = 4100  # two weeks at five minutes; a limit on the cost
_FEWEST_ROWS = 4  # to fit; our estimate
_DAYS_TO_SPREAD = 5  # the fewest of which the default holdout of a fifth is a whole day


def split(scada: Scada, index: pd.DatetimeIndex, since: Any, until: Any, holdout: float) -> tuple[Array, Array]:
    """The positions of the rows to fit, and of those that judge the fit."""
    inside = np.ones(len(index), dtype=bool)
    if since is not None:
        inside &= index >= scada.moment(since, "--since (since=)")
    if until is not None:
        inside &= index < scada.moment(until, "--until (until=)")
    if not inside.any():
        raise OptionError(f"No readings lie from --since to --until. They run from {index[0]} to {index[-1]}.")
    if inside.all():
        inside = ~_left_out(scada.clock(index), holdout)
    if inside.sum() < _FEWEST_ROWS:
        raise ScadaError(f"Calibration needs at least {_FEWEST_ROWS} rows to fit, and has {inside.sum()}.")
    return np.flatnonzero(inside), np.flatnonzero(~inside)


def thinned(rows: Array) -> Array:
    return rows[spread_rows(len(rows), MOST_ROWS)]


def _left_out(clock: pd.DatetimeIndex, share: float) -> Array:
    """Whole days where there are enough, as rows side by side share their errors. Weekends are too few to spare."""
    day = clock.normalize()
    days = day.unique()
    spare = days[1:-1][days[1:-1].day_of_week < 5]
    count = max(1, round(share * len(days)))
    if not share or len(days) < _DAYS_TO_SPREAD or count > len(spare):
        return np.arange(len(clock)) >= round((1 - share) * len(clock))
    return day.isin(spare[((np.arange(count) + 0.5) * len(spare) / count).astype(int)])


def errors(conditions: Conditions, leaks: dict[int, float], exponent: float) -> pd.Series:
    """Each sensor's RMS error, with emitters in the links `leaks`. Only unmeasured boundaries are fitted to a row."""
    running = Leaks(np.array([list(leaks)], dtype=int), np.array([list(leaks.values())], dtype=float), exponent)
    predict, gaps = Predictor(conditions), []
    for rows in predict.chunks(len(conditions)):
        some = conditions[rows]
        points = with_fitted_inputs(replace(predict, conditions=some), some.demands(some.points), running).points
        gaps.append(some.observed - predict(points, leaks=running.repeated(len(points))).readings)
    table = pd.DataFrame(np.vstack(gaps), columns=conditions.labels)
    return (table.loc[:, conditions.is_sensor] ** 2).mean() ** 0.5
