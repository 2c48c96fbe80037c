"""Compiling the inner loops of searches on first use."""

from collections.abc import Callable
from functools import cache
from typing import Any

_ANY_ORDER = {"contract", "nnan", "nsz", "reassoc"}  # of arithmetic, so that loops vectorise


@cache
def compiled(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    """`function` as machine code, kept on disk where that is possible."""
    import numba

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _ANY_ORDER}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # no folder can be written, the disk is full, or the cache is damaged
        return numba.njit(signature, **options)(function)
