"""The statistics of the sign test (Jahanpour's thesis, 5.3.2 and 5.3.3)."""

import numpy as np
from scipy.special import bdtrc

from leakkit._types import Array

SIGNIFICANCE = 0.01  # the stricter of the two levels in the thesis's chapter 5
REALISATIONS = 150  # in a no-leak distribution: the thesis's η for Net3
# Pressures that differ by less than this count as equal. Beside a tank or a valve, only the solver's last digits vary.
TIE_TOLERANCE = 1e-5  # m (our estimate)


def p_value(below: Array | int, pairs: Array | int) -> Array:
    """The chance of at least `below` readings under their medians, out of `pairs`, if there is no leak.

    This is equation 8 in docs/methods/published-detection.md.
    """
    return bdtrc(np.asarray(below, dtype=int) - 1, np.asarray(pairs, dtype=int), 0.5)


def critical_count(pairs: int, significance: float) -> int:
    """The smallest count that raises an alarm. It is `pairs` + 1 if none can."""
    return int((p_value(np.arange(pairs + 1), pairs) >= significance).sum())


def exact_level(pairs: int, significance: float) -> float:
    """One sensor's false-positive ratio; equation 9 in docs/methods/published-detection.md.

    It is below `significance`, because the count is a whole number.
    """
    return float(p_value(critical_count(pairs, significance), pairs))


def runs_z(below: Array) -> float:
    """The statistic of the runs test; equation 10 in docs/methods/published-detection.md.

    It is negative if equal signs tend to follow each other, and NaN unless both signs occur.
    """
    total, ones = len(below), int(np.sum(below))
    mixed = 2 * ones * (total - ones)
    if mixed <= total:
        return np.nan
    runs = 1 + np.count_nonzero(below[1:] != below[:-1])
    return float((runs - mixed / total - 1) / np.sqrt(mixed * (mixed - total) / (total**2 * (total - 1))))
