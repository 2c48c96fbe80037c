"""Bayes factors for a change whose size is integrated out, from its `score` and `information`."""

import numpy as np
from scipy import special

from leakkit._types import Array


def log_bayes_heavy_tailed(score: Array, information: Array, usual: Array | float) -> Array:
    """The log Bayes factor of a positive size, under a heavy-tailed prior of the scale `usual`.

    The prior is much like Cauchy's. It is evaluated as a half-normal one that is wide enough for the estimate, which
    has a closed form; equation 20 in docs/methods/detection.md.
    """
    variance = usual**2 + (score.clip(0) / information) ** 2
    one_sided = np.log(2 * usual / np.sqrt(variance)) + special.log_ndtr(score / np.sqrt(information + 1 / variance))
    return log_bayes_normal(score, information, 0.0, variance) + one_sided


def log_bayes_normal(score: Array, information: Array, mean: Array | float, variance: Array | float) -> Array:
    """The log Bayes factor of a size with a normal prior; equation 19 in docs/methods/detection.md."""
    left, widening = score - information * mean, 1 + information * variance
    return mean * (score - 0.5 * information * mean) + 0.5 * (left**2 * variance / widening - np.log(widening))


def log_sum(logs: Array, axis: int | None = None) -> Array:
    """The log of the sum of the exponentials. SciPy's logsumexp spends longer checking small arrays than summing."""
    top = np.max(logs, axis, keepdims=True, initial=-1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis)
