"""Readings that cannot be right: impossible values, dropouts to zero, lone spikes and stuck sensors.

No rule looks at a change that lasts, because that is what a leak causes.
"""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.network import Network
from leakkit.scada.faults.bounds import highest_level
from leakkit.scada.faults.stuck import set_aside_stuck
from leakkit.scada.records import Record
from leakkit.scada.traces import ReadLog

_DROPOUT = "a drop to exactly zero"

# These limits are our estimates, and wide, because a true reading must never be set aside.
_PRESSURE_RANGE_M = (-90.0, 1500.0)  # a demand-driven simulation can give negative pressures
_MIN_LEVEL_M = -0.5
_MAX_VELOCITY = 50.0  # m/s
_MAX_INVALID_STATUS_SHARE = 0.05  # of statuses outside 0 to 1; more mean that they are in another code
_ZERO_CLEARANCE_LEVEL_M, _ZERO_CLEARANCE_PRESSURE_M = 0.5, 5.0  # 0 is a dropout if other readings stay this far from it
_MIN_SPIKE_LEVEL_M, _MIN_SPIKE_PRESSURE_M = 1.0, 15.0
_SPIKE_RANGES = 5  # a spike's distance from its neighbours, in multiples of the gauge's range
_SPIKE_PEAK_FLOWS = 20  # the same for a meter, in multiples of its largest flow
_MIN_SPIKE_READINGS = 12  # fewer do not show a sensor's range
_TOLERATED_INVALID_STATUSES = 2  # so few are set aside, and not refused, whatever their share
_LARGE_STEP_QUANTILE, _ZERO_CLEARANCE_STEPS = 0.99, 3  # a level that keeps this many large steps from 0 is never empty
_LOWEST_QUANTILE = 0.001  # of a gauge's readings, that stands for its lowest
_MIN_RUNNING_SHARE = 0.25  # of its readings in which a meter must show a flow, for a lone one to be a spike


def clean(records: Sequence[Record], net: Network | None, log: ReadLog) -> None:
    """Set aside the readings that cannot be right, for each of the reasons in turn."""
    for record in records:
        record.set_aside(_impossible(record, net), "physically impossible", log)
    _set_dropouts_aside(records, log)
    for record in records:
        record.set_aside(_spikes(record), "a lone spike", log)
    set_aside_stuck(records, net, log)


def _impossible(record: Record, net: Network | None) -> Array:
    sensor, values = record.channel.sensor, record.values
    low, high = -np.inf, np.inf
    if sensor.kind == "status":
        low, high = 0, 1
    elif sensor.kind == "pressure":
        low, high = _PRESSURE_RANGE_M
    elif net and sensor.kind == "level":
        low, high = _MIN_LEVEL_M, highest_level(net.model.nodes.max_level[sensor.index])
    elif net and sensor.kind == "flow" and net.model.links.is_pipe[sensor.index]:
        high = _MAX_VELOCITY * np.pi / 4 * net.model.links.diameter[sensor.index] ** 2
        low = -high
    wrong = (values < low) | (values > high)
    if sensor.kind == "status" and wrong.sum() > max(
        _MAX_INVALID_STATUS_SHARE * len(wrong), _TOLERATED_INVALID_STATUSES
    ):
        raise ScadaError(
            f"{record.source}: a status must be 0 or OFF for closed and 1 or ON for open, but {record.channel.tag} "
            f"is often {values[wrong][0]:g}. Recode it, or leave that value out with --missing (missing=).",
            [record.channel.tag],
        )
    # If most readings are out of bounds, the model's tank or pipe may be what is wrong.
    return wrong if sensor.kind in ("status", "pressure") or 2 * wrong.sum() < len(wrong) else np.zeros_like(wrong)


def _set_dropouts_aside(records: Sequence[Record], log: ReadLog) -> None:
    """A pressure or level that is zero, and otherwise never near it, is a logger that has lost its signal."""
    gauges = [record for record in records if record.channel.sensor.kind in ("pressure", "head", "level")]
    lost = []
    for record in gauges:
        zero = record.values == record.channel.zero
        others = np.abs(record.values[~zero] - record.channel.zero)
        if zero.any() and len(others):
            step = np.quantile(np.abs(np.diff(others)), _LARGE_STEP_QUANTILE) if len(others) > 1 else others[0]
            is_level = record.channel.sensor.kind == "level"
            least = (
                max(_ZERO_CLEARANCE_STEPS * step, _ZERO_CLEARANCE_LEVEL_M) if is_level else _ZERO_CLEARANCE_PRESSURE_M
            )
            if np.quantile(others, _LOWEST_QUANTILE, method="lower") > least:
                lost.append(record.times[zero])
                record.set_aside(zero, _DROPOUT, log)
    if len(lost) < 2:
        return
    # A meter can truly read zero, but not at the very times at which most gauges are lost.
    times, counts = np.unique(np.concatenate(lost), return_counts=True)
    outage = times[counts > max(len(gauges) / 2, 1)]
    for record in records:
        if record.channel.sensor.kind not in ("pressure", "head"):
            record.set_aside((record.values == record.channel.zero) & np.isin(record.times, outage), _DROPOUT, log)


def _spikes(record: Record) -> Array:
    """Single readings that lie many times the sensor's whole range away from both their neighbours."""
    kind, values = record.channel.sensor.kind, record.values
    spikes = np.zeros(len(values), bool)
    if len(values) < _MIN_SPIKE_READINGS or kind not in ("pressure", "head", "level", "flow"):
        return spikes
    before, here, after = values[:-2], values[1:-1], values[2:]
    smooth = np.clip(here, np.minimum(before, after), np.maximum(before, after))
    if kind == "flow":  # a pump may run for one row and then rest
        runs_often = np.count_nonzero(smooth) > _MIN_RUNNING_SHARE * len(smooth)
        least = _SPIKE_PEAK_FLOWS * np.abs(smooth).max() if runs_often else np.inf
    else:
        least = max(_SPIKE_RANGES * np.ptp(smooth), _MIN_SPIKE_LEVEL_M if kind == "level" else _MIN_SPIKE_PRESSURE_M)
    spikes[1:-1] = np.abs(here - smooth) > least
    return spikes
