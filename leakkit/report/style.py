"""Colours that stay apart under colour blindness, and numbers and times as a reader wants them."""

import math
from collections.abc import Iterable, Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array

# Okabe and Ito's palette.
BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#56b4e9", "#cc79a7"
SERIES = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
INK, GREY, PIPE, AREA = "#1b1f24", "#66707a", "#aeb6bf", "#e6f1fa"
# From high to low. Each is lighter than the last, so the order survives a grey print too.
RAMP = ("#3b0f70", "#8c2981", "#d6456c", "#f8850f", "#f0c528")
MISSING = "–"


def chance(probability: float) -> str:
    """A probability in percent, but never 0% or 100%, which no readings can prove."""
    if pd.isna(probability):
        return MISSING
    if probability > 0.99:
        return "over 99%"
    return "under 0.1%" if probability < 0.001 else format(probability, ".0%" if probability >= 0.0995 else ".1%")


def share(value: float) -> str:
    """A counted share in percent. Unlike a probability, it can be "none" or "all"."""
    return "none" if value == 0 else "all" if value == 1 else chance(value)


def number(value: Any, form: str = "") -> str:
    """In `form`, or else with three significant digits and no exponent that can be avoided."""
    if pd.isna(value):
        return MISSING
    if not form:
        form = ",.0f" if 100 <= abs(value) < 1e15 else ".3g"
    return format(float(value), form.replace(",", "z,") if "," in form else "z" + form)


def numbers(values: Iterable[Any], form: str = "") -> list[str]:
    return [number(value, form) for value in values]


def moment(time: Any) -> str:
    return MISSING if pd.isna(time) else f"{time:%Y-%m-%d %H:%M}"


def moments(times: Iterable[Any]) -> list[str]:
    return [moment(time) for time in times]


def words(values: Iterable[Any]) -> list[str]:
    return [MISSING if pd.isna(value) else str(value) for value in values]


def short(name: str) -> str:
    """A network's name without its folders, which whoever is sent the report should not see."""
    return PureWindowsPath(name).name or name


def listed(names: Sequence[str], most: int = 6) -> str:
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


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
