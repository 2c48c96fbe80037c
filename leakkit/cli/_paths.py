"""Expanding file names as a Unix shell does. Shells on Windows leave that to the program.

Only values that name files are expanded, so that `--ignore "Temp*"` is never matched against the folder.
"""

import glob
import os
import re
from pathlib import Path
from typing import Any, get_args

from leakkit._checks import first_few
from leakkit.errors import OptionError

_NAMES_FILES = re.compile(r"\b(NETWORK|SCADA|FILE|DIR|LEAKS|REPORTS)\b")


def names_files(annotation: Any) -> bool:
    """Whether a parameter takes files, going by the placeholder that its help shows."""
    return any(_NAMES_FILES.search(getattr(part, "metavar", None) or "") for part in get_args(annotation))


def expand(value: Any) -> Any:
    """A parameter's value with its files found. A `Path` is one to write to, and so has no wildcards."""
    if isinstance(value, Path):
        return Path(_with_variables(str(value)))
    if isinstance(value, list):
        return [name for pattern in value for name in _matches(pattern)]
    if isinstance(value, str):
        found = _matches(value)
        if len(found) > 1:
            raise OptionError(f"{value} must name one file, but matches {first_few(found)}.")
        return found[0]
    return value


def _matches(pattern: str) -> list[str]:
    """The files of this name or pattern. Without any it stays as it is, for the reader to report."""
    pattern = _with_variables(pattern)
    if os.path.lexists(pattern):
        return [pattern]
    # Brackets are more often part of a name, as in "flows [L per s]*.csv", than a choice of letters.
    for spelling in (pattern.replace("[", "[[]"), pattern):
        if found := glob.glob(spelling, recursive=True):  # noqa: PTH207  (Path.glob takes no absolute pattern)
            return sorted(found)
    return [pattern]


def _with_variables(name: str) -> str:
    if os.name != "nt" or os.path.lexists(name):
        return name
    return os.path.expandvars(os.path.expanduser(name))  # noqa: PTH111
