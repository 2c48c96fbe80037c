"""Colours that stay apart under colour blindness, and round numbers for axes and legends."""

import math

import numpy as np

from leakkit._types import Array

# Okabe and Ito's palette.
BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#56b4e9", "#cc79a7"
SERIES = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
INK, GREY, PIPE, AREA = "#1b1f24", "#66707a", "#aeb6bf", "#e6f1fa"
# From high to low. Each is lighter than the last, so the order survives a grey print too.
RAMP = ("#3b0f70", "#8c2981", "#d6456c", "#f8850f", "#f0c528")


def shades(count: int) -> list[str]:
    """Up to five colours of the ramp, as far apart as can be."""
    return [RAMP[at] for at in np.linspace(0, len(RAMP) - 1, count).round().astype(int)]


def round_values(low: float, high: float, most: int = 6) -> Array:
    """At most `most` round numbers from `low` to `high`, evenly spaced."""
    if not high > low:
        return np.array([low])
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) < most)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
