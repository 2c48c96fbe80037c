"""Values in JSON's types, for the `to_dict` of every result."""

import datetime as dt
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from typing import Any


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
