"""Averages and spreads of values with gaps."""

import numpy as np

from leakkit._types import Array


def mean(values: Array) -> float:
    """The mean of the values that are known, or NaN if none is."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def median(values: Array) -> float:
    """The median of the values that are known, or NaN if none is."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def robust_std(values: Array) -> float:
    """A standard deviation that outliers do not move, from the median absolute deviation."""
    return 1.4826 * median(np.abs(values - median(values)))
