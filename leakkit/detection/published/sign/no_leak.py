"""The median pressure without a leak, given a step's state and total demand: from the model or from a history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.sampling.demands import DemandNoise
from leakkit.sampling.observed_steps import ObservedSteps
from leakkit.sampling.realisations import Realisations, realise, why_unmatched

_VALUES_AT_ONCE = 2**22  # a memory budget
_MIN_MEDIAN_SAMPLE = 10  # realisations, or rows of history beyond the number of slopes fitted (our estimate)


def model_medians(
    net: Network,
    observed: ObservedSteps,
    steps: Array,
    sensors: Sequence[Sensor],
    *,
    noise: DemandNoise,
    count: int,
    tolerance: float,
    seed: Sequence[int],
) -> tuple[Array, str]:
    """The median pressures under `count` random demands that agree with each observed step.

    Returns:
        The medians (observed steps × sensors), and a message that says why a step could not be matched, or "".
        A median is NaN if its step is not in `steps`, or if too few demands agreed with it.
    """
    expected, cause = np.full((len(observed.totals), len(sensors)), np.nan), ""
    # Steps in the same state are solved in one batch.
    steps = steps[np.lexsort([observed.starts.time[steps], *observed.starts.setting[steps].T])]
    size = max(_VALUES_AT_ONCE // (count * len(sensors)), 1)
    for first in tracked("Sampling demands", range(0, len(steps), size), -(-len(steps) // size)):
        rows = steps[first : first + size]
        found = realise(net, _take(observed, rows), noise, count, sensors, tolerance=tolerance, seed=[*seed, first])
        matched = found.accepted >= min(count, _MIN_MEDIAN_SAMPLE)
        expected[rows[matched]] = _medians(found)[matched]
        cause = cause if matched.all() else why_unmatched(found, int(matched.argmin()))
    return expected, cause


def _take(observed: ObservedSteps, rows: Array) -> ObservedSteps:
    tables = {name: getattr(observed, name)[rows] for name in ("end_head", "end_open", "totals", "metered")}
    return replace(observed, starts=observed.starts.take(rows), **tables)


def _medians(found: Realisations) -> Array:
    have = np.minimum(found.accepted, found.readings.shape[1])
    ordered, steps = np.sort(found.readings, axis=1), np.arange(len(have))
    return (ordered[steps, (have - 1) // 2] + ordered[steps, have // 2]) / 2


def history_medians(past: Array, past_readings: Array, now: Array, count: int) -> Array:
    """The median of each sensor in the conditions `now`, from rows of history in the conditions `past`.

    No two steps are quite alike, so the `count` nearest rows are moved to `now` along a fitted plane. This is
    equation 7 in docs/methods/published-detection.md.
    """
    known = np.isfinite(now) & (np.isfinite(past).sum(axis=0) >= len(past) / 2)
    complete = np.isfinite(past[:, known]).all(axis=1)
    offsets, readings = (past - now)[complete][:, known], past_readings[complete]
    expected = np.full(readings.shape[1], np.nan)
    if len(offsets) < _MIN_MEDIAN_SAMPLE:
        return expected
    std = offsets.std(axis=0)
    varies = std > 1e-9
    offsets = offsets[:, varies] / std[varies]
    order = np.argsort((offsets**2).sum(axis=1), kind="stable")
    needed = _MIN_MEDIAN_SAMPLE + offsets.shape[1]
    for column, values in enumerate(readings.T):
        rows = order[np.isfinite(values[order])][: max(count, needed)]
        if len(rows) >= needed:
            x, y = offsets[rows], values[rows]
            expected[column] = np.median(y - x @ np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(), rcond=1e-4)[0])
    return expected
