"""The lags at which sensors agree. A change of pressure spreads at once, so sensors with one clock move together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.scada.cells.times import DAY
from leakkit.scada.faults.interpolation import Interpolator

_MAX_LAG = DAY // 2  # beyond it, the daily shape fits the other way round

# These limits are our estimates.
MIN_CORRELATION = 0.5  # for two sensors to count as agreeing
_MIN_STANDARD_ERRORS = 5.0  # that a correlation must reach, so that none of the many lags reaches it by chance
_MIN_ROWS = 16  # that two sensors must share
_MIN_CHANGES = 4  # that show how large a sensor's changes are
_ROUNDING_ERROR = 1e-9  # what arithmetic may leave of a difference between equal readings (SI)
_CLIP_QUANTILE = 0.9  # of the sizes of the changes; larger ones are cut, so that no single event decides


class LagEstimate(NamedTuple):
    """A sensor agrees best with most others if `lag` is added to its times."""

    lag: int
    references: dict[int, float]  # the positions of those others, and the size of the correlation with each
    on_same_clock: int  # the sensors that share its clock, itself included


def changes(sensor: Interpolator, times: Array, step: int) -> Array:
    """The change from one step to the next. For a tank it is that of the rate of filling, which is a flow."""
    order = 2 if sensor.record.channel.sensor.kind == "level" else 1
    means = sensor.mean(times + step * np.arange(-1, order)[:, None], step)
    return np.diff(means, order, axis=0)[0]


def effective_changes(one: Array, other: Array) -> float:
    """On how many changes the agreement of two series rests: the effective sample size of their products."""
    products = np.nan_to_num(standardised(one) * standardised(other))
    return float(products.sum() ** 2 / np.sum(products**2)) if products.any() else 0.0


def daily_differences(series: Array, step: int) -> Array:
    """Each value less that of the day before, along the last axis. That removes a district's own daily shape."""
    rows = round(DAY / step)
    result = np.full(series.shape, np.nan)
    result[..., rows:] = series[..., rows:] - series[..., :-rows]
    return result


def standardised(series: Array) -> Array:
    """Along the last axis: mean 0 and deviation 1, with large values cut. All NaN if it hardly ever changes."""
    is_change = np.abs(series) > _ROUNDING_ERROR
    count = is_change.sum(axis=-1, keepdims=True)
    sizes = np.sort(np.where(is_change, np.abs(series), np.inf), axis=-1)
    limit = 2 * np.take_along_axis(sizes, (_CLIP_QUANTILE * count).astype(int), axis=-1)
    series, rows = series.clip(-limit, limit), np.isfinite(series).sum(axis=-1, keepdims=True).clip(min=1)
    centred = series - np.nansum(series, axis=-1, keepdims=True) / rows
    deviation = np.sqrt(np.nansum(centred**2, axis=-1, keepdims=True) / rows)
    return centred / np.where((count >= _MIN_CHANGES) & (deviation > _ROUNDING_ERROR), deviation, np.nan)


def correlation(one: Array, other: Array) -> tuple[float, int]:
    """The size of the correlation, and the number of rows that it rests on."""
    shared = np.isfinite(one + other)
    if shared.sum() < _MIN_ROWS:
        return 0.0, 0
    products = standardised(one[shared]) * standardised(other[shared])
    return abs(float(np.nan_to_num(products.mean()))), int(shared.sum())


def is_significant(size: float | Array, rows: int | Array) -> Array:
    """Fisher's test of a correlation."""
    return np.arctanh(np.minimum(size, 1 - 1e-9)) * np.sqrt(np.maximum(rows - 3, 0)) >= _MIN_STANDARD_ERRORS


def estimate_lags(table: Array, references: Sequence[int], step: int) -> list[LagEstimate | None]:
    """For each series of `table` (sensors × rows), the lag that most `references` show, unless that is 0."""
    table, others = standardised(table), np.array(references, dtype=int)
    counts = np.isfinite(table).sum(axis=1)
    reach = min(_MAX_LAG // step, table.shape[1] // 2)
    # Lag 0 comes first, so that it wins a tie.
    lags = np.array(sorted(range(-reach, reach + 1), key=abs))
    from scipy import fft  # slow to load, and short records never need it

    size = fft.next_fast_len(table.shape[1] + reach, real=True)
    spectra = fft.rfft(np.nan_to_num(table).astype(np.float32), size)
    found = []
    for at, spectrum in enumerate(spectra):
        products = np.abs(fft.irfft(spectra[others] * spectrum.conj(), size)[:, lags])
        sizes = products.max(axis=1) / np.sqrt(counts[others] * counts[at]).clip(min=1)
        rows = np.minimum(counts[others], counts[at])
        agrees = (others != at) & (sizes >= MIN_CORRELATION) & (rows >= _MIN_ROWS) & is_significant(sizes, rows)
        best = lags[products.argmax(axis=1)] * step
        found.append(_majority_lag(others[agrees], best[agrees], sizes[agrees]))
    return found


def _majority_lag(references: Array, lags: Array, sizes: Array) -> LagEstimate | None:
    """The commonest lag other than 0, unless it is shown by fewer sensors than share the sensor's clock."""
    on_same_clock = int(np.sum(lags == 0)) + 1
    values, counts = np.unique(lags[lags != 0], return_counts=True)
    if counts.max(initial=0) < on_same_clock:
        return None
    lag = int(values[np.argmax(counts)])
    return LagEstimate(
        lag, dict(zip(references[lags == lag].tolist(), sizes[lags == lag].tolist(), strict=True)), on_same_clock
    )
