"""The evidence at which to raise an alarm, so that false ones come at the rate that was asked for."""

import numpy as np

_DAYS_A_YEAR = 365.25
# Our estimates, which benchmarks/detect_years.py and detect_false_alarms.py measure together.
_COMMON_SHARE, _RARE_SHARE = 0.15, 0.05  # of days that exceed the two levels that are read from the past
_PRIOR_LEVEL, _MOST_ABOVE_MEDIAN = 4.0, 4.0  # log odds of the first level, when the noise is as it was learnt
_PRIOR_SCALE, _SCALE_RANGE = 0.9, (0.8, 2.5)  # log odds: the scale of the peaks' exponential tail
_ALARM_SHARE = 0.8  # of crossings that last long enough to be an alarm
_LEVEL_DAYS, _SCALE_DAYS = 20, 200  # of the past that weigh as much as each prior


def alarm_level(peaks: list[float], false_alarms: float) -> float:
    """Extrapolated from each past day's highest evidence, with an exponential tail.

    With the noise known, a day's peak exceeds a level about e times less often for each 1 that is added. Noise that
    was learnt wrongly, or has heavy tails, raises the peaks and spreads them, and both show long before an alarm does.
    """
    level, scale, days = _PRIOR_LEVEL, _PRIOR_SCALE, len(peaks)
    if days:
        median, common, rare = np.quantile(peaks, [0.5, 1 - _COMMON_SHARE, 1 - _RARE_SHARE])
        level += (min(common, median + _MOST_ABOVE_MEDIAN) - level) * days / (days + _LEVEL_DAYS)
        seen = np.clip((rare - common) / np.log(_COMMON_SHARE / _RARE_SHARE), *_SCALE_RANGE)
        scale += (seen - scale) * days / (days + _SCALE_DAYS)
    return float(level + scale * np.log(max(_ALARM_SHARE * _COMMON_SHARE * _DAYS_A_YEAR / false_alarms, 1)))
