"""The evidence at which to raise an alarm, so that false ones come at the rate that was asked for."""

import numpy as np

_DAYS = 365.25
_COMMON, _RARE = 0.15, 0.05  # shares of days that exceed the two levels that are read from the past
_EXPECTED = 4.0  # the evidence that the first share exceeds when the noise is just as it was learnt
_SLOPE = 0.9
_LASTING = 0.8  # share of crossings that last long enough to be an alarm
_TRUST, _TRUST_IN_SLOPE = 20, 200  # days of the past that weigh as much as those expectations


def alarm_level(peaks: list[float], false_alarms: float) -> float:
    """From each past day's highest evidence.

    With the noise known, a day's peak exceeds a level about e times less often for each 1 that is added. Noise that
    was learnt wrongly, or has heavy tails, raises the peaks and spreads them, and both show long before an alarm does.
    """
    level, slope, days = _EXPECTED, _SLOPE, len(peaks)
    if days:
        median, common, rare = np.quantile(peaks, [0.5, 1 - _COMMON, 1 - _RARE])
        level += (min(common, median + 4) - level) * days / (days + _TRUST)
        seen = np.clip((rare - common) / np.log(_COMMON / _RARE), _SLOPE - 0.1, 2.5)
        slope += (seen - slope) * days / (days + _TRUST_IN_SLOPE)
    return float(level + slope * np.log(max(_LASTING * _COMMON * _DAYS / false_alarms, 1)))
