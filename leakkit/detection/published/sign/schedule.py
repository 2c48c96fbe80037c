"""When the sign test takes its observation pairs (Jahanpour's thesis, 5.3.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._checks import whole
from leakkit._types import Array
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network

HOUR = 3600
NIGHT_HOURS = (1, 6)  # clock hours: pairs start at 1 to 5, as in the thesis's table 5-3
NIGHTS = 9  # in one test: the thesis's choice (its equation 5-12)


@dataclass(frozen=True)
class Schedule:
    """A pair starts at hour `first` and every `interval` hours after it, up to one hour before `first + span`."""

    first: int
    span: int
    interval: int
    nights: int

    @classmethod
    def of(cls, hours: Sequence[int] = NIGHT_HOURS, interval: int = 1, nights: int = NIGHTS) -> "Schedule":
        """`hours` are those on the clock at which the night begins and ends. It may pass midnight."""
        if not isinstance(hours, Sequence | np.ndarray) or len(hours) != 2:
            raise OptionError(f"hours must be the first and the last hour of the night, as (1, 6); got {hours!r}.")
        first, last = (whole("Each of hours", hour, 0, 24) for hour in hours)
        if first == last:
            raise OptionError(f"hours must be two different hours; got {first} twice. (0, 24) is the whole day.")
        span = (last - first) % 24 or 24
        return cls(first % 24, span, whole("interval", interval, 1, 24), whole("nights", nights, 1, 366))

    @property
    def offsets(self) -> Array:
        """The start of each of a night's pairs, in hours after the first."""
        return np.arange(0, self.span, self.interval)

    @property
    def n_pairs(self) -> int:
        """The pairs in one test; equation 6 in docs/methods/published-detection.md."""
        return self.nights * len(self.offsets)


def pair_seconds(net: Network, rows: pd.DatetimeIndex | None = None) -> int:
    """The time between a pair's two observations: as long as the model's demands hold, and at most an hour.

    With `rows` of readings, it is rounded up to whole steps of those.
    """
    seconds = min(int(net.model.times.pattern_step), HOUR)
    if rows is None:
        return seconds
    step = rows.to_series().diff().median().total_seconds() if len(rows) > 1 else math.inf
    if step > HOUR:
        raise ScadaError("Observation pairs need a row of readings at least every hour.")
    return round(math.ceil(seconds / step) * step)
