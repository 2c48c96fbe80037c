"""The times at which a simulation takes its readings."""

from dataclasses import dataclass

import pandas as pd

from leakkit._checks import number
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.hydraulics.stepping import MAX_TIME
from leakkit.network.calendar import Moment, wall_time


@dataclass(frozen=True)
class Period:
    """`count` readings, `step` seconds apart, of which each `per_row` make a row."""

    start: pd.Timestamp
    step: int
    count: int
    per_row: int

    @classmethod
    def checked(cls, start: Moment, duration: float, step: float, mean_over: float | None) -> "Period":
        if number("step", step, 1) % 1:
            raise OptionError(f"step must be a whole number of seconds; got {step!r}.")
        row = step if mean_over is None else number("mean_over", mean_over, step)
        if row % step:
            raise OptionError(f"mean_over must be a whole number of steps of {step:g} s; got {mean_over:g} s.")
        rows = int(number("duration", duration, row, MAX_TIME / 2) // row)
        return cls(wall_time("start", start).floor("s"), int(step), rows * int(row // step), int(row // step))

    @property
    def clock(self) -> pd.DatetimeIndex:
        return pd.date_range(self.start, periods=self.count, freq=pd.Timedelta(seconds=self.step), name="time")

    def means(self, values: Array) -> Array:
        return values.reshape(self.count // self.per_row, self.per_row, values.shape[1]).mean(axis=1)
