"""The evidence at which to raise an alarm, so that false ones come at the rate that was asked for."""

import numpy as np

_DAYS = 365.25
_UPPER, _LOWER = 0.15, 0.5  # shares of days that exceed the two levels that are read from the past
_EXPECTED = 4.0  # the evidence that the upper share exceeds when the noise is just as it was learnt
_TRUST = 20  # days of the past that weigh as much as that expectation
_TRUST_IN_SLOPE = 100


def alarm_level(peaks: list[float], false_alarms: float) -> float:
    """From each past day's highest evidence.

    With the noise known, a day's peak exceeds a level e times less often for each 1 that is added. Noise that was
    learnt wrongly, or has heavy tails, raises the peaks and spreads them, and both show long before an alarm does.
    """
    level, slope, days = _EXPECTED, 1.0, len(peaks)
    if days:
        upper, lower = np.quantile(peaks, [1 - _UPPER, 1 - _LOWER])
        level += (min(upper, lower + 4) - level) * days / (days + _TRUST)
        slope += (np.clip((upper - lower) / np.log(_LOWER / _UPPER), 0.8, 2.5) - 1) * days / (days + _TRUST_IN_SLOPE)
    return float(level + slope * np.log(_UPPER * _DAYS / false_alarms))
