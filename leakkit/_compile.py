"""Compiling inner loops on first use, and keeping the machine code on disk where that is possible."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

_FAST_MATH_FLAGS = {"contract", "nnan", "nsz", "reassoc"}  # arithmetic may be reordered, so that loops vectorise


@cache
def compiled(function: Callable[..., Any], signature: Any, *, exact: bool = False) -> Callable[..., Any]:
    """`function` as machine code that runs without Python's lock. `exact` keeps the order of its arithmetic."""
    import numba
    from numba.core.caching import FunctionCache

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["fastmath"] = False if exact else _FAST_MATH_FLAGS
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # Numba has no error of its own for a damaged cache, or for having nowhere to write
        with suppress(OSError, RuntimeError):
            FunctionCache(function).flush()
            return numba.njit(signature, cache=True, **options)(function)
    return numba.njit(signature, **options)(function)
