"""Transitional Markov chain Monte Carlo (Ching and Chen 2007), for a prior that is flat on the unit box."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from leakkit._types import Array

_MOVES, _TARGET_ACCEPTANCE = 8, 0.35  # our choices: Metropolis steps in each stage, and the share to be accepted


def tmcmc(
    log_likelihood: Callable[[Array], Array], dimensions: int, samples: int, random: np.random.Generator
) -> tuple[float, Array]:
    """The log evidence, and samples × dimensions from the posterior."""
    points = 1 - random.random((samples, dimensions))
    values, power, evidence, step_size = log_likelihood(points), 0.0, 0.0, 1.0
    while power < 1:
        rise = _rise(values - values.max(), 1 - power)
        evidence += special.logsumexp(rise * values) - np.log(samples)
        power = 1.0 if rise == 1 - power else power + rise
        quantiles = (random.random() + np.arange(samples)) / samples  # systematic resampling
        chosen = np.searchsorted(np.cumsum(special.softmax(rise * values)), quantiles).clip(0, samples - 1)
        points, values = points[chosen], values[chosen]
        for _ in range(_MOVES):
            # The difference of two other samples has the posterior's own shape, however narrow that has become.
            first, second = random.integers(samples, size=(2, samples))
            tried = points + (points[first] - points[second]) * step_size * np.exp(random.normal(size=(samples, 1)) / 2)
            inside = np.flatnonzero(((tried > 0) & (tried <= 1)).all(axis=1))
            found = log_likelihood(tried[inside])
            taken = power * (found - values[inside]) > -random.exponential(size=len(inside))
            points[inside[taken]], values[inside[taken]] = tried[inside[taken]], found[taken]
            step_size *= np.exp(taken.sum() / samples - _TARGET_ACCEPTANCE)
    return float(evidence), points


def _rise(values: Array, most: float) -> float:
    """The rise in the likelihood's power at which the weights' coefficient of variation is 1."""

    def too_uneven(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * values)
        return float(weights.std() - weights.mean())

    if too_uneven(np.log(most)) <= 0:
        return most
    return float(np.exp(optimize.brentq(too_uneven, np.log(0.1 / -values.min()), np.log(most), xtol=0.02)))
