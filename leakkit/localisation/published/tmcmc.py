"""Transitional Markov chain Monte Carlo (Ching and Chen 2007), for a uniform prior on the unit cube."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from leakkit._types import Array

# Our choices:
_STEPS_PER_STAGE = 8  # Metropolis steps that each sample takes
_TARGET_ACCEPTANCE = 0.35  # the share of accepted steps toward which their length is adapted


def tmcmc(
    log_likelihood: Callable[[Array], Array], dimensions: int, samples: int, random: np.random.Generator
) -> tuple[float, Array]:
    """The log evidence (equation 21 in docs/methods/published-location.md), and samples from the posterior."""
    points = 1 - random.random((samples, dimensions))
    values, power, evidence, step_size = log_likelihood(points), 0.0, 0.0, 1.0
    while power < 1:
        increment = _power_increment(values - values.max(), 1 - power)
        evidence += special.logsumexp(increment * values) - np.log(samples)
        power = 1.0 if increment == 1 - power else power + increment
        quantiles = (random.random() + np.arange(samples)) / samples  # systematic resampling
        chosen = np.searchsorted(np.cumsum(special.softmax(increment * values)), quantiles).clip(0, samples - 1)
        points, values = points[chosen], values[chosen]
        for _ in range(_STEPS_PER_STAGE):
            # The difference of two other samples has the posterior's own shape, however narrow that has become.
            first, second = random.integers(samples, size=(2, samples))
            tried = points + (points[first] - points[second]) * step_size * np.exp(random.normal(size=(samples, 1)) / 2)
            inside = np.flatnonzero(((tried > 0) & (tried <= 1)).all(axis=1))
            tried_values = log_likelihood(tried[inside])
            taken = power * (tried_values - values[inside]) > -random.exponential(size=len(inside))
            points[inside[taken]], values[inside[taken]] = tried[inside[taken]], tried_values[taken]
            step_size *= np.exp(taken.sum() / samples - _TARGET_ACCEPTANCE)
    return float(evidence), points


def _power_increment(values: Array, remaining: float) -> float:
    """The increment in the likelihood's power at which the weights' coefficient of variation is 1."""

    def excess_variation(log_increment: float) -> float:
        weights = np.exp(np.exp(log_increment) * values)
        return float(weights.std() - weights.mean())

    if excess_variation(np.log(remaining)) <= 0:
        return remaining
    return float(np.exp(optimize.brentq(excess_variation, np.log(0.1 / -values.min()), np.log(remaining), xtol=0.02)))
