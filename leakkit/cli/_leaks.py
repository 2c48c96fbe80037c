"""The --leak option."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from leakkit._checks import choice, number
from leakkit.cli._options import pairs
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.hydraulics import Leak

# Each key's field in Leak, and its unit in SI.
_NUMBERS = {
    "flow_lps": ("flow", 1e-3),
    "diameter_mm": ("diameter", 1e-3),
    "coefficient_lps": ("coefficient", 1e-3),
    "exponent": ("exponent", 1.0),
}
_SITES, _TIMES = ("pipe", "junction"), ("start", "peak", "end")
_EXAMPLE = "pipe=p158,flow_lps=5"


def parse_leak(text: str, seconds: Callable[[str, str], float] | None = None, start: float = 0.0) -> "Leak":
    """A leak from key=value pairs. `seconds(name, text)` reads its times; without that it can have none."""
    from leakkit.hydraulics import Leak

    fields: dict[str, Any] = {"start": start}
    try:
        for key, value in pairs("it", re.split(r",(?=\s*\w+\s*=)", text), _EXAMPLE).items():
            choice("each key", key, (*_SITES, *_NUMBERS, *(_TIMES if seconds else ())))
            if key in _NUMBERS:
                fields[_NUMBERS[key][0]] = _size(key, value) * _NUMBERS[key][1]
            else:
                fields[key] = seconds(key, value) if seconds and key in _TIMES else value
        if sum(name in fields for name in ("flow", "diameter", "coefficient")) != 1:
            raise OptionError(f"it needs one of flow_lps, diameter_mm and coefficient_lps, as {_EXAMPLE}.")
        if any(fields.get(key, fields["start"]) < fields["start"] for key in _TIMES):
            raise OptionError("its peak and end must not be before its start.")
        return Leak(**fields)
    except OptionError as cause:
        raise OptionError(f"--leak {text}: {cause}") from None


def _size(key: str, text: str) -> float:
    try:
        value: float | str = float(text)
    except ValueError:
        value = text
    return number(key, value, 0)
