"""Numbers, times and names as text for a report."""

from collections.abc import Iterable, Sequence
from pathlib import PureWindowsPath
from typing import Any

import pandas as pd

MISSING = "–"


def probability(value: float) -> str:
    """A probability in percent, but never 0% or 100%, which no readings can prove."""
    if pd.isna(value):
        return MISSING
    if value > 0.99:
        return "over 99%"
    return "under 0.1%" if value < 0.001 else format(value, ".0%" if value >= 0.0995 else ".1%")


def share(value: float) -> str:
    """A counted share in percent. Unlike a probability, it can be "none" or "all"."""
    return "none" if value == 0 else "all" if value == 1 else probability(value)


def number(value: Any, form: str = "") -> str:
    """In `form`, or else with three significant digits and no exponent that can be avoided."""
    if pd.isna(value):
        return MISSING
    if not form:
        form = ",.0f" if 100 <= abs(value) < 1e15 else ".3g"
    return format(float(value), form.replace(",", "z,") if "," in form else "z" + form)


def numbers(values: Iterable[Any], form: str = "") -> list[str]:
    return [number(value, form) for value in values]


def time(value: Any) -> str:
    return MISSING if pd.isna(value) else f"{value:%Y-%m-%d %H:%M}"


def times(values: Iterable[Any]) -> list[str]:
    return [time(value) for value in values]


def texts(values: Iterable[Any]) -> list[str]:
    return [MISSING if pd.isna(value) else str(value) for value in values]


def file_name(name: str) -> str:
    """A network's name without its folders, which whoever is sent the report should not see."""
    return PureWindowsPath(name).name or name


def name_list(names: Sequence[str], most: int = 6) -> str:
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
