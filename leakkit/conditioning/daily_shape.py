"""Whether the readings rise and fall at the hours at which the model's demand does."""

from collections import Counter

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.grouping import spread_rows
from leakkit.conditioning.readings import Readings, is_pressure

_HOUR, _HOURS = 3600, 24
_SHIFTS = np.array(sorted(range(-11, 13), key=abs))  # hours; none comes first, so that it wins a tie
_MAX_ROWS = 5000  # a time budget
# These limits are our estimates.
_MIN_CORRELATION = 0.8  # of a sensor's hourly changes with the demand's, for it to show a shift
_MAX_UNSHIFTED_RATIO = 0.7  # of the correlation without the shift to that with it
_MIN_AGREEMENT = 2 / 3  # of the sensors that follow the demand
_MIN_FOLLOWING = 1 / 3  # of all sensors


def hours_late(readings: Readings) -> int:
    """By how many hours most sensors follow the model's demand too late; 0 unless that is clear.

    See equation 16 in docs/methods/conditioning.md.
    """
    model, rows = readings.net.model, spread_rows(len(readings), _MAX_ROWS)
    hours = (readings.time[rows] // _HOUR % _HOURS).astype(int)
    demand = _hourly_changes(model.factors(readings.time[rows]) @ model.base_demands.sum(axis=0), hours)
    if demand is None:
        return 0
    shifted = np.array([np.roll(demand, shift) for shift in _SHIFTS])
    sensors = [one for one in readings.series if one.kind == "flow" or is_pressure(readings.net, one)]
    shifts = []
    for sensor in sensors:
        if (own := _hourly_changes(readings.series[sensor][rows], hours)) is not None:
            fits = np.abs(shifted @ own)
            if fits.max() >= _MIN_CORRELATION:
                shifts.append(int(_SHIFTS[fits.argmax()]) if fits[0] < _MAX_UNSHIFTED_RATIO * fits.max() else 0)
    shift, count = max(Counter(shifts).items(), key=lambda pair: pair[1], default=(0, 0))
    return shift if count >= max(_MIN_AGREEMENT * len(shifts), _MIN_FOLLOWING * len(sensors)) else 0


def _hourly_changes(values: Array, hours: Array) -> Array | None:
    """From each hour of the mean day to the next, scaled to length 1. None if an hour is missing or all are alike."""
    known = np.isfinite(values)
    counts = np.bincount(hours[known], minlength=_HOURS)
    if not counts.all() or np.ptp(values[known]) == 0:
        return None
    day = np.bincount(hours[known], values[known], _HOURS) / counts
    changes = day - np.roll(day, 1)
    return changes / np.linalg.norm(changes) if changes.any() else None
