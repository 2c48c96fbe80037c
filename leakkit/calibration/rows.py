"""Which rows are fitted, and which are left out to judge the fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.calibration.hydrants import WithHydrants
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.grouping import spread_rows
from leakkit.errors import OptionError, ScadaError
from leakkit.scada import Scada

MOST_ROWS = 4100  # two weeks at five minutes; a limit on the cost
_FEWEST_ROWS = 4  # to fit; our estimate
_DAYS_TO_SPREAD = 5  # the fewest of which the default holdout of a fifth is a whole day


@dataclass(frozen=True, eq=False)
class Split:
    fitted: pd.DatetimeIndex
    left_out: pd.DatetimeIndex
    for_patterns: pd.DatetimeIndex  # left out, but the only rows at their hour of the day, so their flows are fitted
    available: int  # rows for the fit, before thinning

    def without_hidden_pressures(self, conditions: Conditions) -> Conditions:
        """`conditions` without the pressures that the fit must not see."""
        is_hidden = conditions.index.isin(self.for_patterns)[:, None] & (conditions.kinds == "pressure")
        return replace(conditions, observed=np.where(is_hidden, np.nan, conditions.observed))


def split(scada: Scada, conditions: WithHydrants, since: Any, until: Any, holdout: float) -> Split:
    """Hydrant tests in the period are always fitted, and never thinned."""
    index, is_test = conditions.index, conditions.is_test
    inside, for_patterns = np.ones(len(index), dtype=bool), np.zeros(len(index), dtype=bool)
    if since is not None:
        inside &= index >= scada.moment(since, "--since (since=)")
    if until is not None:
        inside &= index < scada.moment(until, "--until (until=)")
    if not inside.any():
        raise OptionError(f"No readings lie from --since to --until. They run from {index[0]} to {index[-1]}.")
    if inside.all():
        clock = scada.clock(index)
        inside = ~_left_out(clock, holdout) | is_test
        if {"pressure", "flow"} <= set(conditions.kinds):
            for_patterns = ~np.isin(clock.hour, clock.hour[inside])
    if inside.sum() < _FEWEST_ROWS:
        raise ScadaError(f"Calibration needs at least {_FEWEST_ROWS} rows to fit, and has {inside.sum()}.")
    fitted = np.union1d(thinned(np.flatnonzero(inside & ~is_test)), np.flatnonzero(inside & is_test))
    left_out = thinned(np.flatnonzero(~inside))
    return Split(index[fitted], index[left_out], index[left_out[for_patterns[left_out]]], int(inside.sum()))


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
