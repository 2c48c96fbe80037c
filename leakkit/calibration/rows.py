"""Which rows are fitted, and how well a model predicts those that are left out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.prediction import Leaks, Predictor
from leakkit.error_model.scales import instruments
from leakkit.errors import OptionError, ScadaError
from leakkit.scada import Scada

MOST_ROWS = 4100  # two weeks at five minutes; more add time and little else
_FEWEST_ROWS = 4
_DAYS_TO_SPREAD = 5
_STEPS = 4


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
    """At most MOST_ROWS of `rows`, spread by the golden ratio so that no time of day is favoured."""
    return rows[np.sort(np.argsort(np.arange(len(rows)) * 0.6180339887 % 1)[:MOST_ROWS])]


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
    predict, gaps = Predictor(conditions), []
    for rows in predict.chunks(len(conditions)) if not conditions.unknown.any() else _small_chunks(len(conditions)):
        points = conditions.points[rows]
        shape = (len(points), 1)
        running = Leaks(
            np.tile(np.array(list(leaks), dtype=int), shape), np.tile(list(leaks.values()), shape), exponent
        )
        points = _with_unknowns(predict, rows, running) if conditions.unknown[rows].any() else points
        gaps.append(conditions.observed[rows] - predict(points, leaks=running).readings)
    table = pd.DataFrame(np.vstack(gaps), columns=conditions.labels)
    return (table.loc[:, np.isin(conditions.kinds, ("pressure", "flow"))] ** 2).mean() ** 0.5


def _small_chunks(count: int) -> list[slice]:
    return [slice(start, start + 48) for start in range(0, count, 48)]


def _with_unknowns(predict: Predictor, rows: slice, leaks: Leaks) -> Any:
    """The points with their unmeasured levels and flows set to suit the gauges, by Gauss-Newton steps."""
    conditions = predict.conditions
    guess = points = conditions.points[rows]
    spread = conditions.unknown[rows] * [one.spread for one in conditions.inputs]
    noise = instruments(conditions).offset[: len(conditions.gauges)]
    for _ in range(_STEPS):
        solved = predict(points, leaks=leaks, jacobian=True)
        assert solved.jacobian is not None
        gap = conditions.observed[rows] - solved.readings
        jacobian = solved.jacobian.inputs * (np.isfinite(gap) / noise)[:, :, None]
        gap = np.nan_to_num(gap / noise)[:, :, None] + jacobian @ (points.inputs - guess.inputs)[:, :, None]
        design = (jacobian * spread[:, None]).transpose(0, 2, 1)
        change = np.linalg.solve(design @ design.transpose(0, 2, 1) + np.eye(spread.shape[1]), design @ gap)
        points = replace(guess, inputs=guess.inputs + spread * change[:, :, 0])
    return points
