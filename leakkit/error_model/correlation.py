"""How alike a lasting error is at two times; equation 11 in docs/methods/error-model.md."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import averaging_matrix
from leakkit.conditioning.grouping import spread_rows
from leakkit.conditioning.readings import elapsed_seconds
from leakkit.epanet.model import DAY

# Correlation times (s), all our estimates:
_HOURS_SPAN, _DAYS_SPAN, _WEEKS_SPAN = 4 * 3600, 2 * DAY, 20 * DAY
_TIME_OF_DAY_SPAN = 2.5 * 3600  # over which an error of the daily shape keeps its sign
_MAX_ROWS = 1200  # from which the mean correlations are computed; a budget of time


@dataclass(frozen=True, eq=False)
class Correlations:
    """Each is groups × groups: the mean correlation between a row of one group and a row of the other."""

    hours: Array
    days: Array
    weeks: Array
    daily: Array  # the same at the same time of every day
    weekend: Array  # as `daily`, but Saturdays and Sundays alone have it

    @classmethod
    def of(cls, index: pd.DatetimeIndex, group: Array) -> "Correlations":
        members = [np.flatnonzero(group == one) for one in range(group.max() + 1)]
        rows = np.concatenate([one[spread_rows(len(one), _MAX_ROWS // len(members))] for one in members])
        time, mean = elapsed_seconds(index)[rows], averaging_matrix(group[rows])
        lag, is_weekend = np.abs(time[:, None] - time), np.asarray(index[rows].day_of_week >= 5)
        daily = np.exp(-0.5 * (np.sin(np.pi * lag / DAY) * DAY / (np.pi * _TIME_OF_DAY_SPAN)) ** 2)
        kernels = [*(np.exp(-lag / span) for span in (_HOURS_SPAN, _DAYS_SPAN, _WEEKS_SPAN)), daily]
        return cls(*(mean @ (mean @ one).T for one in (*kernels, daily * np.outer(is_weekend, is_weekend))))
