"""Checks of the published methods' options."""

from typing import Any

import numpy as np

from leakkit.errors import OptionError
from leakkit.localisation.problem import Problem


def one_leak_only(problem: Problem, method: str, reason: str = "assumes exactly one leak") -> None:
    if problem.leaks > 1 or problem.fewer:
        asked, others = ("'auto'", "bayes") if problem.fewer else (problem.leaks, "bayes or poulakis")
        raise OptionError(f"The {method} method {reason}, so --leaks (leaks=) cannot be {asked}. Use {others}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be true or false; got {value!r}.")
    return bool(value)
