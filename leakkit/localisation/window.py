"""Which rows hold the leak, and which are its reference."""

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.network.calendar import Moment
from leakkit.scada import Scada

_MIN_ROWS = 3  # other rows that a period must keep for an ambiguous one to be left out; our estimate


def split_rows(
    scada: Scada, index: pd.DatetimeIndex, since: Moment | None, until: Moment | None
) -> tuple[Array, Array, tuple[str, ...]]:
    """The rows to keep, which of all rows are suspect, and notes.

    A row may be an instant or the mean of the step that follows it. So the last row before `since` or `until` is
    ambiguous if that time falls within its step, and so is a row at `until` itself.
    """
    start = None if since is None else scada.moment(since, "--since (since=)")
    end = None if until is None else scada.moment(until, "--until (until=)")
    if start is not None and end is not None and end < start:
        raise OptionError(f"The leak cannot end (--until {end}) before it starts (--since {start}).")
    suspect = np.ones(len(index), dtype=bool)
    suspect &= True if start is None else index >= start
    suspect &= True if end is None else index <= end
    if not suspect.any():
        asked = " and ".join(f"{name} {time}" for name, time in (("--since", start), ("--until", end)) if time)
        raise OptionError(f"No readings lie within {asked}. They run from {index[0]} to {index[-1]}.")
    step = pd.Series(index).diff().median()
    keep = np.ones(len(index), dtype=bool)
    for time in (one for one in (start, end) if one is not None):
        ambiguous = (index < time) & (index + step > time) | ((index == time) & (time is end))
        for row in np.flatnonzero(ambiguous):
            keep[row] = (keep & (suspect == suspect[row])).sum() <= _MIN_ROWS
            if keep[row] and index[row] == end and suspect.sum() > 1 and start != end:
                suspect[row] = False
    notes = [f"The row at {time} was left out, as the leak may run for only part of it." for time in index[~keep]]
    return keep, suspect, tuple(notes)
