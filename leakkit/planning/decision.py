"""How a crew reads the fall of one step test on the spot, and how often that puts the leak on the wrong side.

In each function, `flow` is the leak's. `use_std` and `noise` are the standard deviations of the use that is cut off
and of the meter. All are in m³/s.
"""

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.field.steps import (
    FLOW_DRIFT,
    FLOW_ERRORS,
    USE_SCALES,
    WRONG_KINDS,
    mean_square,
    wrong_probability,
)


def fall_stds(flow: Array, use_std: Array, noise: Array) -> tuple[Array, Array]:
    """The fall's standard deviation with the leak outside, and inside; equation 22 in docs/methods/field-tests.md."""
    outside = np.sqrt(mean_square(USE_SCALES) * use_std**2 + noise**2 + (FLOW_DRIFT * flow) ** 2)
    return outside, np.sqrt(outside**2 + mean_square(FLOW_ERRORS) * flow**2)


def threshold(flow: Array, use_std: Array, noise: Array) -> Array:
    """By how much the fall must exceed the use to put the leak inside; equation 23 in docs/methods/field-tests.md."""
    outside, inside = fall_stds(flow, use_std, noise)
    return flow * outside / (outside + inside)


def error_rates(flow: Array, use_std: Array, noise: Array, valves: Array) -> tuple[Array, Array]:
    """The probabilities that the `threshold` puts a leak inside when it is outside, and the reverse.

    These are equations 24 and 25 in docs/methods/field-tests.md.
    """
    limit, outside, inside = threshold(flow, use_std, noise), np.zeros(np.shape(use_std)), np.zeros(np.shape(use_std))
    for scale, weight in USE_SCALES:
        variance = (scale * use_std) ** 2 + noise**2 + (FLOW_DRIFT * flow) ** 2
        outside += weight * special.ndtr(-limit / np.sqrt(variance))
        for error, share in FLOW_ERRORS:
            inside += weight * share * special.ndtr((limit - flow) / np.sqrt(variance + (error * flow) ** 2))
    wrong = wrong_probability(valves)
    return outside * (1 - wrong) + wrong / WRONG_KINDS, inside * (1 - wrong) + wrong / WRONG_KINDS
