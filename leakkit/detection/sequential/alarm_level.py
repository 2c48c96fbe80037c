"""The evidence at which to raise an alarm, so that false ones come at the rate that was asked for."""

from collections.abc import Sequence

import numpy as np

_DAYS_A_YEAR = 365.25
# Our estimates, which benchmarks/detect_inflows.py and monitor.py measure together. A peak is the highest evidence of
# a day, and all evidence is in log odds.
_TAIL_SHARE = 0.15  # of days whose peak counts as in the tail
_PRIOR_THRESHOLD, _PRIOR_SCALE = 1.5, 0.9  # where the tail begins, and its mean excess, if the errors are as learnt
_THRESHOLD_PRIOR_DAYS, _SCALE_PRIOR_PEAKS = 20, 10  # of the past that weigh as much as each of those priors
_MAX_ABOVE_MEDIAN = 4.0  # the furthest above the median peak that the tail may begin
_MAX_EXCESS = 6.0  # the most that one peak adds to the tail's mean excess
_ALARM_SHARE = 0.5  # of the crossings of the level that become an alarm
_FLOOR_LOG_ODDS = -1.5  # the lowest level, less the log of the days between false alarms; enough for an exact model
_TRANSIENT_DAYS, _TRANSIENT_PENALTY = 120, 1.5  # the memory of losses that soon stopped, and their weight
_WEAK_DAYS, _WEAK_PENALTY = 10, 8.0  # the same for losses that no gauge bears out


def tail_level(peaks: Sequence[float], false_alarms: float) -> float:
    """The level that `false_alarms` days a year exceed, from an exponential tail fitted to past days' `peaks`.

    With the errors known, a day's peak exceeds a level about e times less often for each 1 that is added. Errors that
    were learnt wrongly, or that have heavy tails, raise the peaks and spread them, and both show long before an alarm
    does. This is equation 24 in docs/methods/detection.md.
    """
    level, scale, days = _PRIOR_THRESHOLD, _PRIOR_SCALE, len(peaks)
    if days:
        median, threshold = np.quantile(peaks, [0.5, 1 - _TAIL_SHARE])
        level += (min(threshold, median + _MAX_ABOVE_MEDIAN) - level) * days / (days + _THRESHOLD_PRIOR_DAYS)
        excess = np.minimum(np.subtract(peaks, threshold), _MAX_EXCESS)
        scale = (excess.clip(0).sum() + _SCALE_PRIOR_PEAKS * scale) / ((excess > 0).sum() + _SCALE_PRIOR_PEAKS)
    return float(level + scale * np.log(max(_TAIL_SHARE * _DAYS_A_YEAR / false_alarms, 1)))


def alarm_level(peaks: Sequence[float], false_alarms: float) -> float:
    """The log odds above which a change is looked into; equation 25 in docs/methods/detection.md."""
    least = np.log(_DAYS_A_YEAR / false_alarms) + _FLOOR_LOG_ODDS
    return float(max(tail_level(peaks, false_alarms / _ALARM_SHARE), least))


def loss_penalty(days: int, false_alarms: float, transient: Sequence[float], weak: Sequence[float]) -> float:
    """The log odds that a new leak or repair needs on top of the level; equation 26 in docs/methods/detection.md.

    The peaks say little about the far end of the tail, so earlier doubtful losses stand in for it.

    Args:
        days: The number of days that were watched.
        false_alarms: The number a year that is accepted.
        transient: The days since each loss that soon stopped by itself, as most false ones do.
        weak: The days since each loss that no gauge bears out. Those come in runs, as when gardens are first watered.
    """
    expected = false_alarms / _DAYS_A_YEAR * min(days, _TRANSIENT_DAYS)
    excess = max((1 + np.exp(-np.array(transient) / _TRANSIENT_DAYS).sum()) / (1 + expected), 1)
    return float(
        _TRANSIENT_PENALTY * np.log(excess) + _WEAK_PENALTY * np.log1p(np.exp(-np.array(weak) / _WEAK_DAYS).sum())
    )
