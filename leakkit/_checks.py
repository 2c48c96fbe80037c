"""Argument checks whose messages give the name, the range and the value received, and other messages to the user."""

import difflib
import inspect
import math
import numbers
import traceback
import warnings
from collections.abc import Callable, Iterable
from importlib import import_module, util
from typing import Any

from leakkit.errors import LeakkitWarning, OptionError


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> float:
    """`value` as a finite float from `low` to `high`; `above` excludes `low` itself."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if real and low <= float(value) <= high and not (above and value == low):
        return float(value)
    raise OptionError(f"{name} must be a number{_range_text(low, high, above)}; got {value!r}.")


def whole(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> int:
    """`value` as an int from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise OptionError(f"{name} must be a whole number{_range_text(low, high, False)}; got {value!r}.")


def flag(name: str, value: Any) -> bool:
    """`value` as a bool, which may be NumPy's."""
    if type(value).__name__ != "bool":
        raise OptionError(f"{name} must be true or false; got {value!r}.")
    return bool(value)


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """`value`, which must be one of `allowed`."""
    allowed = list(allowed)
    if isinstance(value, str) and value in allowed:
        return value
    raise OptionError(f"{name} must be one of {', '.join(allowed)}; got {value!r}.")


def method_function(
    package: str, methods: Iterable[str], name: Any, function: str, options: Iterable[str]
) -> Callable[..., Any]:
    """`function` of the module `name` in `package` or its `published` part, once it is known to take `options`."""
    module = f"{package}.{choice('method', name, methods)}"
    found = getattr(import_module(module if util.find_spec(module) else f"{package}.published.{name}"), function)
    known = [one.name for one in inspect.signature(found).parameters.values() if one.kind == one.KEYWORD_ONLY]
    for option in sorted(set(options) - set(known)):
        raise OptionError(f"The {name} method has no option {option!r}. It has: {', '.join(known) or 'none'}.")
    return found


def with_alias(name: str, value: Any, old_name: str, old_value: Any) -> Any:
    """The value of an option that may also be given by its earlier name. Both are None by default."""
    if value is not None and old_value is not None:
        raise OptionError(f"Give {name}= or {old_name}=, not both: they are the same option.")
    return old_value if value is None else value


def as_tuple(value: Any) -> Any:
    """One name, or any collection, as a tuple. None and numbers stay as they are."""
    return (value,) if isinstance(value, str) else tuple(value) if isinstance(value, Iterable) else value


def warn(message: str) -> None:
    """Raise a LeakkitWarning at the user's own line, however deep in the package it arises."""
    packages = [frame.f_globals.get("__package__") or "" for frame, _ in traceback.walk_stack(inspect.currentframe())]
    level = next((at for at, name in enumerate(packages, 1) if name.partition(".")[0] != "leakkit"), 1)
    warnings.warn(message, LeakkitWarning, stacklevel=level)


def first_few(names: Iterable[object], most: int = 5) -> str:
    """The first few of `names`, for a message."""
    names = [str(name) for name in names]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence to append when `name` looks like a slip for one of `known`; otherwise empty."""
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.75)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def _range_text(low: float, high: float, above: bool) -> str:
    bounds = []
    if low > -math.inf:
        bounds.append(f"{'above' if above else 'at least'} {low:g}")
    if high < math.inf:
        bounds.append(f"at most {high:g}")
    return f" that is {' and '.join(bounds)}" if bounds else ""
