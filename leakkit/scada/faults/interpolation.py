"""A sensor's readings and the model's demand multipliers at any times, for the checks that compare sensors."""

import numpy as np

from leakkit._types import Array
from leakkit.network import Network
from leakkit.network.calendar import model_seconds
from leakkit.network.schedule import dated
from leakkit.scada.records import Record
from leakkit.scada.timezones import TimeAxis

_MAX_GAP_STEPS = 2.5  # a line is drawn across one missing reading, but not two (our estimate)
_MAX_POINTS = 12  # that stand for an interval: a time budget


class Interpolator:
    """A record's readings at any times, on straight lines between them, and NaN in its gaps."""

    def __init__(self, record: Record) -> None:
        self.record, self.step = record, record.step

    def at(self, times: Array) -> Array:
        own, values = self.record.times, self.record.values
        after = np.searchsorted(own, times).clip(1, len(own) - 1)
        gap = own[after] - own[after - 1]
        share = (times - own[after - 1]) / gap
        is_known = (share == 0) | (share == 1) | ((share > 0) & (share < 1) & (gap <= _MAX_GAP_STEPS * self.step))
        return np.where(is_known, (1 - share) * values[after - 1] + share * values[after], np.nan)

    def mean(self, middles: Array, duration: int) -> Array:
        """The means over the intervals around `middles`."""
        count = int(np.clip(round(duration / self.step), 1, _MAX_POINTS))
        offsets = ((np.arange(count) - (count - 1) / 2) * duration / count).astype(np.int64)
        return self.at(middles[..., None] + offsets).mean(axis=-1)


def spaced_times(first: int, last: int, spacing: int, most: int) -> Array:
    """Times from `first` to `last` that are `spacing` apart, or an even choice of `most` of them."""
    count = max((last - first) // spacing + 1, 0)
    return first + spacing * np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def pattern_factors(times: Array, net: Network, axis: TimeAxis) -> Array:
    """Times × patterns: the multipliers of the model's demands, with a last column for those without a pattern."""
    net = dated(net)
    return net.model.factors(model_seconds(net, axis.wall_clock(times)))
