"""A calibration's tables, whose columns are those of its file."""

from typing import Any

import pandas as pd

from leakkit.storage.formats import CALIBRATION_TABLES


def table(name: str, rows: Any) -> pd.DataFrame:
    """One of the tables, from rows of values. The first column is the index, except in the flags."""
    columns = CALIBRATION_TABLES[name]
    dtypes = {
        key: str if kind is str else object if isinstance(kind, tuple) else float for key, kind in columns.items()
    }
    frame = pd.DataFrame(list(rows), columns=list(columns), dtype=object).astype(dtypes)
    return frame if name == "flags" else frame.set_index(next(iter(columns)))


def records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """A table's rows as the file holds them."""
    frame = frame.reset_index().astype(object)
    return frame.where(frame.notna(), None).to_dict("records")
