"""Values in JSON's types and in the units of files, for the `to_dict` of every result."""

import datetime as dt
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_FLOWS = [
    "flow",
    "latest_flow",
    "fall_with_leak",
    "fall_without_leak",
    "std_with_leak",
    "std_without_leak",
    "threshold",
]
_METRES = ["length", "search_length", "cut_off_length", "inside_area_length", "outside_area_length"]
_METRES += ["distance", "search", "least_pressure"]
_UNITS = dict.fromkeys(_FLOWS, "lps") | dict.fromkeys(_METRES, "m") | {"volume": "m3"}


def plain(value: Any) -> Any:
    """`value` in JSON's types: ISO 8601 times, null for NaN and infinity, and a list of records for a DataFrame."""
    import numpy as np
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, Iterable):
        return [plain(item) for item in value]
    if pd.isna(value):
        return None
    if isinstance(value, dt.date | np.datetime64):
        return pd.Timestamp(value).isoformat()
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def named(result: object, *names: str) -> dict[str, Any]:
    """These attributes of a result, under their own names."""
    return {name: getattr(result, name) for name in names}


def with_units(table: "pd.DataFrame") -> "pd.DataFrame":
    """A result's table as files hold it: flows in L/s, and the unit in each name."""
    table = table.assign(**{name: 1e3 * table[name] for name in _FLOWS if name in table})
    return table.rename(columns={name: f"{name}_{unit}" for name, unit in _UNITS.items()})
