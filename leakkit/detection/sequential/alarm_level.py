"""The evidence at which to raise an alarm, so that false ones come at the rate that was asked for."""

from collections.abc import Sequence

import numpy as np

_DAYS_A_YEAR = 365.25
# Our estimates, which benchmarks/detect_inflows.py and monitor.py measure together.
_COMMON_SHARE = 0.15  # of days whose peak is in the tail
_PRIOR_LEVEL, _MOST_ABOVE_MEDIAN = (
    1.5,
    4.0,
)  # log odds at which the tail begins, when the errors are as they were learnt
_PRIOR_SCALE, _LARGEST_EXCESS = 0.9, 6.0  # log odds: the scale of the tail, and the most that one peak counts for it
_LEVEL_DAYS, _SCALE_PEAKS = 20, 10  # of the past that weigh as much as each prior
_ALARM_SHARE = 0.5  # of crossings that become an alarm
_PASSING_DAYS, _PASSING_SCALE = 120, 1.5  # for which changes that passed count, and the log odds for e times too many
_UNREST_DAYS, _UNREST_SCALE = 10, 8.0  # the same for weak changes
_LEAST_LOG_ODDS = -1.5  # beyond the log of the days between false alarms, which is enough if the model is exact


def tail_level(peaks: Sequence[float], false_alarms: float) -> float:
    """The level that `false_alarms` days a year exceed, from each past day's highest evidence and an exponential tail.

    With the errors known, a day's peak exceeds a level about e times less often for each 1 that is added. Errors that
    were learnt wrongly, or have heavy tails, raise the peaks and spread them, and both show long before an alarm does.
    """
    level, scale, days = _PRIOR_LEVEL, _PRIOR_SCALE, len(peaks)
    if days:
        median, common = np.quantile(peaks, [0.5, 1 - _COMMON_SHARE])
        level += (min(common, median + _MOST_ABOVE_MEDIAN) - level) * days / (days + _LEVEL_DAYS)
        excess = np.minimum(np.subtract(peaks, common), _LARGEST_EXCESS)
        scale = (excess.clip(0).sum() + _SCALE_PEAKS * scale) / ((excess > 0).sum() + _SCALE_PEAKS)
    return float(level + scale * np.log(max(_COMMON_SHARE * _DAYS_A_YEAR / false_alarms, 1)))


def alarm_level(peaks: Sequence[float], false_alarms: float) -> float:
    least = np.log(_DAYS_A_YEAR / false_alarms) + _LEAST_LOG_ODDS
    return float(max(tail_level(peaks, false_alarms / _ALARM_SHARE), least))


def caution(days: int, false_alarms: float, passing: Sequence[float], weak: Sequence[float]) -> float:
    """The log odds that a change in losses needs beyond the level. Earlier ones stand for the far end of the tail.

    Args:
        days: Those that were watched.
        passing: The days since each that soon stopped by itself, as most false ones do.
        weak: The days since each that no gauge bears out. Those come in runs, as when gardens are first watered.
    """
    expected = false_alarms / _DAYS_A_YEAR * min(days, _PASSING_DAYS)
    excess = max((1 + np.exp(-np.array(passing) / _PASSING_DAYS).sum()) / (1 + expected), 1)
    return float(
        _PASSING_SCALE * np.log(excess) + _UNREST_SCALE * np.log1p(np.exp(-np.array(weak) / _UNREST_DAYS).sum())
    )
