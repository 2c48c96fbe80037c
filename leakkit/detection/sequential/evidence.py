"""Bayes factors for a change whose size is integrated out, from its `score` and `information`."""

import numpy as np
from scipy import special

from leakkit._types import Array


def of_any_size(score: Array, information: Array, usual: Array | float) -> Array:
    """The log Bayes factor if the size is positive, with a prior like Cauchy's of the scale `usual`.

    A half-normal prior that is wide enough for the estimate has the same density there, and a closed form.
    """
    variance = usual**2 + (score.clip(0) / information) ** 2
    return of_normal_size(score, information, 0.0, variance) + _one_sided(score, information, variance, usual)


def of_normal_size(score: Array, information: Array, mean: Array | float, variance: Array | float) -> Array:
    """The log Bayes factor if the size has a normal prior."""
    left, widening = score - information * mean, 1 + information * variance
    return mean * (score - 0.5 * information * mean) + 0.5 * (left**2 * variance / widening - np.log(widening))


def _one_sided(score: Array, information: Array, variance: Array, usual: Array | float) -> Array:
    return np.log(2 * usual / np.sqrt(variance)) + special.log_ndtr(score / np.sqrt(information + 1 / variance))


def log_sum(logs: Array, axis: int | None = None) -> Array:
    """SciPy's logsumexp takes longer to check small arrays than to sum them."""
    top = np.max(logs, axis, keepdims=True, initial=-1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis)
