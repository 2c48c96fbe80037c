"""Meters that log a volume: a running total, with resets and roll-over, or the volume of each step."""

from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.scada.cells.times import DAY, HOUR, SECOND
from leakkit.scada.faults.bounds import DistrictBounds, NetworkBounds
from leakkit.scada.records import Record, run_edges
from leakkit.scada.traces import ReadLog
from leakkit.scada.units import FLOWS, VOLUMES

# The volumes in which the totaliser of a meter may count, by the meter's unit of flow. Its own volume comes first.
_COUNTED_IN: dict[str, tuple[str, ...]] = dict.fromkeys(["L/s", "L/min", "L/h", "L/d"], ("L", "m3", "ML"))
_COUNTED_IN |= dict.fromkeys(["m3/s", "m3/min", "m3/h", "m3/d"], ("m3", "L", "ML"))
_COUNTED_IN |= {"ML/d": ("ML", "m3", "L"), "gpm": ("gal", "kgal", "Mgal"), "mgd": ("Mgal", "kgal", "gal")}
_COUNTED_IN |= {"cfs": ("ft3",), "afd": ("acre-ft",)}
# A register starts again after its last decimal digit or its last bit, wherever its decimal mark is.
_REGISTER_SIZES = np.outer([1, 2**16, 2**31, 2**32], 10.0 ** np.arange(-3, 13)).ravel()

# These limits are our estimates.
_MIN_RISES = 8  # that show a series headed as a flow to be a total
_MIN_RISES_PER_FALL = 7  # a total that is reset daily and read every three hours has as many
_MAX_ODD_FALL_SHARE = 0.01  # falls that are no reset, as a share of the rises
_RESET_SHARE = 0.5  # of the count before it, that is left after a reset at the most
_VOLUME_FIT_RATIO = 30  # factor from the typical flow within which a volume unit fits; the units are 1,000 apart
_SUSPECT_GROWTH_RATIO = 3  # factor by which a flow that never falls must grow, to be remarked on
_MAX_INTERVAL_STEPS, _MAX_INTERVAL = 2.5, HOUR  # a mean flow over more than both says little about any one row
_NEIGHBOUR_INTERVALS = 3  # intervals on each side of a reset, that show what the flow was
_RESET_TOLERANCE = 0.1  # share by which the flow across a reset may lie outside their range
_CATCH_UP_STEPS, _USUAL_QUANTILE = 3, 0.9  # a count that stood still and then gains this many usual steps was not read
_MAX_STEP_VOLUME_RATIO = 1.5  # times a meter's highest believable flow


def convert_totalisers(records: list[Record], bounds: NetworkBounds | DistrictBounds, log: ReadLog) -> list[Record]:
    """Turn volumes into flows. A meter that logs both keeps its flows, and its totals fill the time outside them."""
    by_sensor: dict[str, Record] = {}
    for record in sorted(records, key=lambda record: record.channel.is_volume):
        if record.channel.is_volume:
            _convert_volumes(record, bounds, log)
        elif record.channel.sensor.kind in ("flow", "demand") and _counts_up(record):
            _convert_mislabelled_total(record, bounds, log)
        flows = by_sensor.setdefault(record.channel.sensor.label, record)
        if flows is not record:
            _fill_from_totals(flows, record, log)
    return list(by_sensor.values())


def _convert_volumes(record: Record, bounds: NetworkBounds | DistrictBounds, log: ReadLog) -> None:
    """Turn readings in a unit of volume into flows, as a running total or else as the volume of each step."""
    channel, steps = record.channel, np.diff(record.values)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if not len(steps):
        record.set_aside(np.ones(len(record.times), bool), "a single volume, which gives no flow", log)
        return
    seconds, expected = record.step / SECOND, bounds.of(channel.sensor)
    is_one_way = min(rises, falls) * _MIN_RISES_PER_FALL <= max(rises, falls) or (falls == 1 and rises > 1)
    is_too_large = record.peak / seconds > min(
        _MAX_STEP_VOLUME_RATIO * expected.high, bounds.excessive_flow(channel.sensor)
    )
    is_smooth = np.mean(np.abs(steps)) * _MIN_RISES_PER_FALL < np.mean(np.abs(record.values))
    if is_one_way:
        _differentiate(record, -1 if falls > rises else 1, log)
    elif is_too_large and is_smooth:  # the net total of a meter that runs both ways
        _differentiate(record, 0, log)
    else:
        record.values = record.values / seconds
        _as_flow(record, seconds)
        log.notes.append(
            f"{channel.tag} is in {channel.unit} but is no running total, so each value was read as the volume of "
            f"{seconds / 60:.4g} min. If it is a flow, give its unit with --unit {channel.sensor.label}=UNIT (units=)."
        )
        return
    log.notes.append(f"{channel.tag} is a totaliser in {channel.unit}; each row has the mean flow until the next.")


def _counts_up(record: Record) -> bool:
    """Whether the readings only rise, but for resets."""
    counts = record.values - record.channel.zero
    steps = np.diff(counts)
    rises, falls = np.sum(steps > 0), steps < 0
    if rises < max(_MIN_RISES, _MIN_RISES_PER_FALL * falls.sum()) or counts.min() < 0:
        return False
    if np.allclose(steps, steps[0], atol=0):  # no real meter counts so evenly
        return False
    return bool(np.sum(counts[1:][falls] > _RESET_SHARE * counts[:-1][falls]) <= _MAX_ODD_FALL_SHARE * rises)


def _convert_mislabelled_total(record: Record, bounds: NetworkBounds | DistrictBounds, log: ReadLog) -> None:
    """Read a column that is headed as a flow but only counts up as a totaliser, if it cannot be a flow.

    A growing leak can rise for days too, but it is not reset every day, and it fits its pipe.
    """
    channel, times, steps = record.channel, record.times, np.diff(record.values)
    label, typical = channel.sensor.label, bounds.typical_flow(channel.sensor)
    # In the file's numbers per second, so that a volume unit's factor makes it a flow.
    rate = np.median((steps / np.diff(times))[steps > 0]) * SECOND / channel.to_si
    misfits = {name: abs(np.log(rate * VOLUMES[name] / typical)) for name in _COUNTED_IN.get(channel.unit, ())}
    unit = next((name for name, misfit in misfits.items() if misfit < np.log(_VOLUME_FIT_RATIO)), None)
    resets = times[1:][steps < 0]
    is_daily = np.sum(np.abs(np.diff(resets) - DAY) <= record.step / 2) >= max(1, (len(resets) - 1) / 2)
    # A tank that is filled at the same hour each day also makes a flow climb and drop, but not from nothing.
    is_daily &= np.median(record.values[1:][steps < 0].tolist() or [0]) <= channel.zero + 2 * np.max(steps)
    is_too_large = record.peak > bounds.excessive_flow(channel.sensor)
    # Without a network each meter feeds customers, whose use falls every night.
    is_too_large |= isinstance(bounds, DistrictBounds) and times[-1] - times[0] > 2 * DAY
    if unit and (is_daily or is_too_large) and channel.adjustment.factor is None:
        record.values = record.values * VOLUMES[unit] / channel.to_si
        record.channel = replace(channel, unit=unit, to_si=VOLUMES[unit], accuracy=np.nan)
        _differentiate(record, 1, log)
        note = (
            f"{channel.tag} only counts up, so it was read as a totaliser in {unit} and not as a flow in "
            f"{channel.unit}; each row has the mean flow until the next. Give another volume with --unit {label}=UNIT "
            "(units=), or keep the readings as they are with a factor of 1 in the sensor table (--sensors)."
        )
        record.report_correction("totaliser", f"{channel.tag} is a totaliser, and not a flow.", note, log)
    elif (
        is_daily
        or is_too_large
        or record.peak > _SUSPECT_GROWTH_RATIO * np.quantile(record.values, 1 - _USUAL_QUANTILE)
    ):
        advice = f"It only counts up. If so, give its volume with --unit {label}={unit or 'm3'} (units=)."
        record.report_suspicion("totaliser", f"{channel.tag} may be a totaliser, and not a flow.", advice, log)


def _differentiate(record: Record, direction: int, log: ReadLog) -> None:
    """Replace a total by the mean flow from each time to the next. `direction` is 0 if it counts both ways."""
    if direction:
        record.set_aside(_glitches(direction * record.values), "out of line with the totaliser's count", log)
        record.set_aside(
            _stalled_counts(direction * record.values), "a totaliser that stood still and then caught up", log
        )
    step, counts = record.step, record.values - record.channel.zero
    intervals = np.diff(record.times)
    flows = np.diff(counts) / intervals * SECOND
    restarts = np.flatnonzero(direction * flows < 0 if direction else np.abs(np.diff(counts)) > np.ptp(counts) / 2)
    known = flows.copy()
    known[restarts] = np.nan
    for at in restarts.tolist():
        around = known[max(at - _NEIGHBOUR_INTERVALS, 0) : at + _NEIGHBOUR_INTERVALS + 1]
        flows[at] = _flow_across_restart(
            counts[at], counts[at + 1], intervals[at] / SECOND, around, record.channel.to_si
        )
    record.times, record.values = record.times[:-1], flows
    record.set_aside(intervals > max(_MAX_INTERVAL_STEPS * step, _MAX_INTERVAL), "a total before a gap", log)
    record.set_aside(np.isnan(record.values), "a total before a reset, which hides the flow", log)
    _as_flow(record, step / SECOND / np.sqrt(2))


def _glitches(counts: Array) -> Array:
    """Readings that leave the count and come back to it: a drop to a fixed value, or one that is too high."""
    edges = run_edges(counts)
    levels = counts[edges[:-1]]
    before, here, after = levels[:-2], levels[1:-1], levels[2:]
    odd = np.zeros(len(levels), bool)
    odd[1:-1] = (before <= after) & ((here < before) | (here > after))
    return np.repeat(odd, np.diff(edges))


def _stalled_counts(counts: Array) -> Array:
    """Repeats of a count, after which it makes up for the time: the meter ran on, but the logger had lost it."""
    edges = run_edges(counts)
    gains, lengths = np.diff(counts[edges[:-1]]), np.diff(edges)
    if not (gains > 0).any():
        return np.zeros(len(counts), bool)
    caught_up = (gains > _CATCH_UP_STEPS * np.quantile(gains[gains > 0], _USUAL_QUANTILE)) & (
        lengths[:-1] >= _CATCH_UP_STEPS
    )
    stalled = np.repeat(np.append(caught_up, False), lengths)
    stalled[edges[:-1]] = False
    return stalled


def _flow_across_restart(before: float, after: float, seconds: float, around: Array, factor: float) -> float:
    """The flow in an interval in which the count rolled over or was reset, if it is like the flows `around` it."""
    if np.isnan(around).all():
        return np.nan
    low, high = np.nanmin(around), np.nanmax(around)
    margin = _RESET_TOLERANCE * max(abs(low), abs(high))
    sizes = _REGISTER_SIZES * factor
    rolled = after - before + np.sign(before - after) * sizes[sizes >= max(abs(before), abs(after))]
    flows = np.append(rolled, after) / seconds
    return next((flow for flow in flows.tolist() if low - margin <= flow <= high + margin), np.nan)


def _as_flow(record: Record, seconds: float) -> None:
    """Mark the record as holding flows. An error in a volume becomes an error in the flow over `seconds`."""
    channel = record.channel
    # The offset of a count says nothing about the flow.
    adjustment = replace(channel.adjustment, offset=None)
    accuracy = channel.accuracy / seconds
    record.channel = replace(
        channel,
        unit="L/s",
        to_si=FLOWS["L/s"],
        unit_is_given=True,
        unit_is_in_file=True,
        accuracy=accuracy,
        adjustment=adjustment,
    )
    record.from_volumes = True


def _fill_from_totals(flows: Record, totals: Record, log: ReadLog) -> None:
    """Add the flows from a meter's totals to its logged flows, but only before and after those."""
    if len(flows.times):
        is_double = (totals.times >= flows.times[0]) & (totals.times <= flows.times[-1])
        totals.set_aside(is_double, "a total of a meter whose flow is logged too", log)
    places = np.searchsorted(flows.times, totals.times)
    flows.times = np.insert(flows.times, places, totals.times)
    flows.values = np.insert(flows.values, places, totals.values)
