"""The sensors that, in some block of rows, agree with most others at another time than their own."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.scada.cells.times import DAY, MINUTE
from leakkit.scada.faults.interpolation import Interpolator
from leakkit.scada.faults.lags import LagEstimate, changes, correlation, daily_differences, estimate_lags

_STEPS = MINUTE * np.array([15, 20, 30, 60, 120, 180])  # at which sensors are compared

# These limits are our estimates.
_BLOCK_ROWS = (96, 48, 24)  # the lengths of the blocks of rows in which a lag is looked for
_MIN_MAJORITY_RATIO = 2  # sensors that show a lag, for each one that shares the suspect's clock

# Time budgets.
_MAX_BLOCKS = 40  # in a record
_MAX_REFERENCES = 48  # sensors with which each sensor is compared
_MAX_LAGS = 4  # that are tried for a suspect
MAX_ROWS = 3000  # in a correlation over a whole record


@dataclass
class Suspect:
    """A sensor that agrees with most others at another time, in some block."""

    sensor: Interpolator
    step: int
    lags: Counter[int] = field(default_factory=Counter)  # how many blocks of rows suggest each lag
    references: Counter[Interpolator] = field(default_factory=Counter)  # each with its summed correlations
    majority_lags: set[int] = field(default_factory=set)  # the lags that a clear majority has shown

    def likely_lags(self, reference: Interpolator) -> list[int]:
        """The lags that the most blocks suggest. In a long record it takes two blocks, as one may do so by chance."""
        is_long = np.ptp(self.sensor.record.times) > MAX_ROWS * self.step
        return [_refined(self, reference, lag) for lag, count in self.lags.most_common(_MAX_LAGS) if count > is_long]


def find_suspects(sensors: list[Interpolator]) -> list[Suspect]:
    """Compare each sensor with those of its own or a shorter step, block by block.

    A sensor for which the sensor table gives a time offset is never a suspect.
    """
    found: dict[Interpolator, Suspect] = {}
    steps = {sensor: int(_STEPS[np.argmin(np.abs(np.log(_STEPS / sensor.step)))]) for sensor in sensors}
    for step in sorted(set(steps.values())):
        compared = [sensor for sensor in sensors if steps[sensor] <= step and sensor.step <= 2 * step]
        for present, estimates in _blocks(compared, step):
            for sensor, estimate in zip(present, estimates, strict=True):
                if estimate is None or sensor.record.channel.adjustment.time_offset_min is not None:
                    continue
                suspect = found.setdefault(sensor, Suspect(sensor, step))
                if suspect.step == step:
                    suspect.lags[estimate.lag] += 1
                    suspect.references.update({present[at]: size for at, size in estimate.references.items()})
                    if len(estimate.references) >= _MIN_MAJORITY_RATIO * estimate.on_same_clock:
                        suspect.majority_lags.add(estimate.lag)
    return list(found.values())


def _blocks(sensors: list[Interpolator], step: int) -> Iterator[tuple[list[Interpolator], list[LagEstimate | None]]]:
    """For blocks of rows spread over the record: the sensors that report, and the lag of each."""
    if len(sensors) < 2:
        return
    first, last = min(one.record.times[0] for one in sensors), max(one.record.times[-1] for one in sensors)
    for start, length in _spans(int(first), int(last), step):
        present = [one for one in sensors if one.record.times[0] < start + length and one.record.times[-1] > start]
        if len(present) < 2:
            continue
        times = grid_on_stamps(present[0], start - DAY, start + length, step)
        table, day = np.array([changes(one, times, step) for one in present]), DAY // step
        # A tank follows the flows with a delay of its own, so it is no reference.
        references = [at for at, one in enumerate(present) if one.record.channel.sensor.kind != "level"]
        references = references[:: len(references) // (_MAX_REFERENCES + 1) + 1]
        for series in (table, daily_differences(table, step)):
            yield present, estimate_lags(series[:, day:], references, step)


def _spans(first: int, last: int, step: int) -> list[tuple[int, int]]:
    """The start and length of blocks that overlap by half. Shorter ones, down to a day, are added to a short record."""
    spans: list[tuple[int, int]] = []
    for rows in _BLOCK_ROWS:
        length = rows * step
        count = max(int(np.ceil(2 * (last - first) / length)) - 1, 1)
        if spans and (length < DAY or len(spans) + count > _MAX_BLOCKS):
            break
        starts = np.linspace(first, max(last - length, first), min(count, _MAX_BLOCKS)).astype(np.int64)
        spans += [(start, length) for start in starts.tolist()]
    return spans


def grid_on_stamps(sensor: Interpolator, first: int, end: int, step: int) -> Array:
    """Times that fall on the sensor's own stamps."""
    times = sensor.record.times
    stamp = times[min(int(np.searchsorted(times, first)), len(times) - 1)]
    return np.arange(first + (stamp - first) % step, end, step)


def _refined(suspect: Suspect, reference: Interpolator, lag: int) -> int:
    """The lag to the nearest of the sensors' own steps, if those are finer than the one that they were compared at."""
    fine = max(round(max(suspect.sensor.step, reference.step) / MINUTE), 1) * MINUTE
    if 2 * fine > suspect.step:
        return lag
    times = suspect.sensor.record.times
    times = times[:: len(times) // MAX_ROWS + 1]
    own = changes(suspect.sensor, times, suspect.step)
    reach = suspect.step // fine - 1
    tried = (lag + fine * np.arange(-reach, reach + 1)).tolist()
    return max(tried, key=lambda one: correlation(own, changes(reference, times + one, suspect.step))[0])
