"""Readings that cannot be right: impossible values, dropouts to zero, lone spikes and stuck sensors.

No rule looks at a change that lasts, because that is what a leak causes.
"""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.network import Network
from leakkit.scada.merge import Record
from leakkit.scada.stuck import set_stuck_aside
from leakkit.scada.traces import Ledger

IMPOSSIBLE = "physically impossible"
DROPOUT = "a drop to exactly zero"
SPIKE = "a lone spike"

# Wide enough for the negative pressures of a demand-driven simulation.
_PRESSURES = (-90.0, 1500.0)
_FASTEST = 50.0  # m/s


def clean(records: Sequence[Record], net: Network, ledger: Ledger) -> None:
    for record in records:
        record.set_aside(_impossible(record, net), IMPOSSIBLE, ledger)
    _set_dropouts_aside(records, ledger)
    for record in records:
        record.set_aside(_spikes(record), SPIKE, ledger)
    set_stuck_aside(records, net, ledger)


def _impossible(record: Record, net: Network) -> Array:
    sensor, values = record.channel.sensor, record.values
    nodes, links = net.model.nodes, net.model.links
    low, high = -np.inf, np.inf
    if sensor.kind == "status":
        low, high = 0, 1
    elif sensor.kind == "pressure":
        low, high = _PRESSURES
    elif sensor.kind == "level":
        low, high = -0.5, 2 * nodes.max_level[sensor.index] + 2
    elif sensor.kind == "flow" and links.is_pipe[sensor.index]:
        high = _FASTEST * np.pi / 4 * links.diameter[sensor.index] ** 2
        low = -high
    wrong = (values < low) | (values > high)
    if sensor.kind == "status" and wrong.sum() > max(0.05 * len(wrong), 2):
        raise ScadaError(
            f"{record.source}: a status must be 0 or OFF for closed and 1 or ON for open, but {record.channel.tag} "
            f"is often {values[wrong][0]:g}. Recode it, or leave that value out with --missing (missing=).",
            [record.channel.tag],
        )
    # If most readings are out of bounds, the model's tank or pipe may be what is wrong.
    return wrong if sensor.kind in ("status", "pressure") or 2 * wrong.sum() < len(wrong) else np.zeros_like(wrong)


def _set_dropouts_aside(records: Sequence[Record], ledger: Ledger) -> None:
    """A pressure or level that is zero, and otherwise never near it, is a logger that has lost its signal."""
    gauges = [record for record in records if record.channel.sensor.kind in ("pressure", "head", "level")]
    lost = []
    for record in gauges:
        zero = record.values == 0
        others = record.values[~zero]
        if zero.any() and len(others):
            step = np.quantile(np.abs(np.diff(others)), 0.99) if len(others) > 1 else others[0]
            least = max(3 * step, 0.5) if record.channel.sensor.kind == "level" else 5.0
            if np.quantile(others, 0.001, method="lower") > least:
                lost.append(record.times[zero])
                record.set_aside(zero, DROPOUT, ledger)
    if len(lost) < 2:
        return
    # A meter can truly read zero, but not at the very times at which most gauges are lost.
    times, counts = np.unique(np.concatenate(lost), return_counts=True)
    outage = times[counts > max(len(gauges) / 2, 1)]
    for record in records:
        if record.channel.sensor.kind not in ("pressure", "head"):
            record.set_aside((record.values == 0) & np.isin(record.times, outage), DROPOUT, ledger)


def _spikes(record: Record) -> Array:
    """Single readings that lie many times the sensor's whole range away from both their neighbours."""
    kind, values = record.channel.sensor.kind, record.values
    spikes = np.zeros(len(values), bool)
    if len(values) < 12 or kind not in ("pressure", "head", "level", "flow"):
        return spikes
    before, here, after = values[:-2], values[1:-1], values[2:]
    smooth = np.clip(here, np.minimum(before, after), np.maximum(before, after))
    if kind == "flow":  # a pump may run for one row and then rest
        least = 20 * np.abs(smooth).max() if np.count_nonzero(smooth) > len(smooth) / 4 else np.inf
    else:
        least = max(5 * np.ptp(smooth), 1.0 if kind == "level" else 15.0)
    spikes[1:-1] = np.abs(here - smooth) > least
    return spikes
