"""Numbers that loggers write where they have no reading, such as -9999."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.scada.traces import MARKED_MISSING, Trace

_ALL_NINES = [float("9" * digits + tail) for digits in range(3, 11) for tail in ("", ".9", ".99", ".999", ".9999")]
_REGISTER_LIMITS = [32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1, 3276.7, 3276.8, 6553.5, 327.67, 327.68, 655.35]
_CODES = np.array([*_ALL_NINES, *_REGISTER_LIMITS, 999.25, 6999, 7999, 8888, 9998], dtype=float)
_CODES = np.concatenate([_CODES, -_CODES, [-99, -99.9, -99.99]])
_CODES = np.union1d(_CODES, _CODES.astype(np.float32))
# These limits are our estimates.
_MAX_READING = 1e15  # any larger number, such as 3.4e38, is a code
# A value that equals a code is a true reading if it lies within the range of the other readings, widened by these
# shares of that range and of the value's own size,
_RANGE_MARGIN, _CODE_MARGIN = 0.1, 0.02
# and if it comes at most so many times as often as the commonest other value within this share of it.
_MAX_REPEAT_RATIO, _NEAR_SHARE = 3, 0.05
_SMALLEST_CODE = 99  # the least absolute value of a code, apart from -1
_LARGE_CODE = 1000  # a smaller code may be a true reading now and then
_MAX_LONE_READINGS = 3  # of a smaller code that are believed of a sensor with no other reading


def mark_sentinels(traces: Sequence[Trace], missing: Sequence[float]) -> None:
    """Reject the codes in each trace. They are looked for before units are converted, in all tables at once."""
    alike: dict[tuple[str, str], list[Trace]] = {}
    for trace in traces:
        if missing:
            trace.rejected[MARKED_MISSING] = trace.rejected[MARKED_MISSING] | np.isin(trace.values, missing)
        alike.setdefault((trace.channel.sensor.label, trace.channel.unit), []).append(trace)
    for group in alike.values():
        codes = _codes(np.concatenate([trace.usable() for trace in group]), group[0].channel.sensor.kind)
        for trace in group if len(codes) else []:
            trace.rejected["a code for no reading, such as -9999"] = np.isin(trace.values, codes)


def _codes(values: Array, kind: str) -> Array:
    """The values that stand for no reading. A flow can pass through 999, so a code must stand apart."""
    huge = np.abs(values) > _MAX_READING
    suspect = (np.abs(values) >= _SMALLEST_CODE) & ~huge
    suspect[suspect] = np.isin(values[suspect], _CODES)
    if kind not in ("flow", "demand"):
        suspect |= values == -1
    codes = np.unique(values[huge]).tolist()
    others = values[~suspect & ~huge]
    for code, count in zip(*np.unique(values[suspect], return_counts=True), strict=True):
        if not len(others):
            genuine = 0 < code < _LARGE_CODE and kind != "level" and count <= _MAX_LONE_READINGS
        else:
            margin = _RANGE_MARGIN * np.ptp(others) + _CODE_MARGIN * abs(code)
            repeats = np.unique(others[np.abs(others - code) <= _NEAR_SHARE * abs(code)], return_counts=True)[1]
            most = _MAX_REPEAT_RATIO * repeats.max(initial=0) + (abs(code) < _LARGE_CODE)
            genuine = others.min() - margin <= code <= others.max() + margin and count <= most
        codes += [] if genuine else [code]
    return np.array(codes)
