"""The lags at which sensors agree. Water passes a change on at once, so sound sensors move together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.scada.cells.times import DAY
from leakkit.scada.faults.sampler import Sampler

_MAX_LAG = DAY // 2  # beyond it, the daily shape fits the other way round

# These limits are our estimates.
MIN_CORRELATION = 0.5
_MIN_STANDARD_ERRORS = 5.0  # that a correlation must reach, so that none of many tries reaches it by chance
_MIN_ROWS = 16  # that two sensors must share
_MIN_CHANGES = 4  # that show how large a sensor's changes are
_ROUNDING = 1e-9  # what arithmetic may leave of a difference between equal readings (SI)
_CLIP_QUANTILE = 0.9  # of the sizes of the changes; larger ones are cut, so that no single event decides


class Vote(NamedTuple):
    """A sensor agrees best with most others if `lag` is added to its times."""

    lag: int
    witnesses: dict[int, float]  # those others, and the size of the correlation with each
    allies: int  # the sensors that share its clock, itself included


def changes(sensor: Sampler, times: Array, step: int) -> Array:
    """The change from one step to the next. For a tank it is that of the rate of filling, which is a flow."""
    order = 2 if sensor.record.channel.sensor.kind == "level" else 1
    means = sensor.mean(times + step * np.arange(-1, order)[:, None], step)
    return np.diff(means, order, axis=0)[0]


def events(one: Array, other: Array) -> float:
    """On how many equally large changes the agreement of two series rests."""
    products = np.nan_to_num(standardised(one) * standardised(other))
    return float(products.sum() ** 2 / np.sum(products**2)) if products.any() else 0.0


def without_daily_shape(series: Array, step: int) -> Array:
    """Each value less that of the day before, along the last axis. Districts differ in shape, but not in this."""
    rows = round(DAY / step)
    result = np.full(series.shape, np.nan)
    result[..., rows:] = series[..., rows:] - series[..., :-rows]
    return result


def standardised(series: Array) -> Array:
    """Along the last axis: mean 0 and deviation 1, with large values cut. All NaN if it hardly ever changes."""
    is_change = np.abs(series) > _ROUNDING
    count = is_change.sum(axis=-1, keepdims=True)
    sizes = np.sort(np.where(is_change, np.abs(series), np.inf), axis=-1)
    limit = 2 * np.take_along_axis(sizes, (_CLIP_QUANTILE * count).astype(int), axis=-1)
    series, rows = series.clip(-limit, limit), np.isfinite(series).sum(axis=-1, keepdims=True).clip(min=1)
    centred = series - np.nansum(series, axis=-1, keepdims=True) / rows
    deviation = np.sqrt(np.nansum(centred**2, axis=-1, keepdims=True) / rows)
    return centred / np.where((count >= _MIN_CHANGES) & (deviation > _ROUNDING), deviation, np.nan)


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


def votes(table: Array, witnesses: Sequence[int], step: int) -> list[Vote | None]:
    """For each series of `table` (sensors × rows), the lag that most `witnesses` show, unless that is 0."""
    table, others = standardised(table), np.array(witnesses, dtype=int)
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
        found.append(_vote(others[agrees], best[agrees], sizes[agrees]))
    return found


def _vote(witnesses: Array, lags: Array, sizes: Array) -> Vote | None:
    allies = int(np.sum(lags == 0)) + 1
    values, counts = np.unique(lags[lags != 0], return_counts=True)
    if counts.max(initial=0) < allies:
        return None
    lag = int(values[np.argmax(counts)])
    return Vote(lag, dict(zip(witnesses[lags == lag].tolist(), sizes[lags == lag].tolist(), strict=True)), allies)
