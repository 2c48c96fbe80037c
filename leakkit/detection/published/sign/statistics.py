"""The statistics of the sign test (Jahanpour's thesis, 5.3.2 and 5.3.3)."""

import numpy as np
from scipy.special import bdtrc

from leakkit._types import Array

SIGNIFICANCE = 0.01  # the stricter of the thesis's two levels
REALISATIONS = 150  # in a no-leak distribution: the thesis's η for Net3
TIE = 1e-5  # m: beside a tank or a valve, only the solver's last digits differ from the median (our estimate)


def p_value(below: Array | int, pairs: Array | int) -> Array:
    """The chance of at least `below` readings under their medians, out of `pairs`, if there is no leak."""
    return bdtrc(np.asarray(below, dtype=int) - 1, np.asarray(pairs, dtype=int), 0.5)


def fewest_below(pairs: int, significance: float) -> int:
    """The smallest count that raises an alarm. It is `pairs` + 1 if none can."""
    return int((p_value(np.arange(pairs + 1), pairs) >= significance).sum())


def exact_level(pairs: int, significance: float) -> float:
    """One sensor's false-positive ratio. Counts are whole, so it lies under the significance level."""
    return float(p_value(fewest_below(pairs, significance), pairs))


def runs_z(below: Array) -> float:
    """The runs test's standard normal statistic. It is negative if like signs come together, and NaN without both."""
    total, ones = len(below), int(np.sum(below))
    mixed = 2 * ones * (total - ones)
    if mixed <= total:
        return np.nan
    runs = 1 + np.count_nonzero(below[1:] != below[:-1])
    return float((runs - mixed / total - 1) / np.sqrt(mixed * (mixed - total) / (total**2 * (total - 1))))
