"""Flow meters that face against their link."""

from collections.abc import Sequence

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.network import Network
from leakkit.scada.cells.times import HOUR
from leakkit.scada.faults.balances import Zone, balance_of, closed_zones
from leakkit.scada.faults.directions import Directions
from leakkit.scada.faults.unsigned import HOW_TO_KEEP_SIGNS, restore_signs
from leakkit.scada.records import Record
from leakkit.scada.timezones import TimeAxis
from leakkit.scada.traces import ReadLog

_HOW_TO_STATE_SIGN = "In the sensor table (--sensors), a factor of -1 turns a meter round, and 1 says that it is right."

# These limits are our estimates.
_IDLE_VELOCITY = 0.02  # m/s that a meter at rest may show
_IDLE_SHARE = 0.05  # the same, as a share of a pump's flow or of the whole network's demand
_RUNNING_SHARE, _PEAK_QUANTILE = 0.1, 0.99  # a reading counts as a flow from this share of the meter's peak on
_MAX_WRONG_WAY_SHARE = 0.05  # of the flows that may go the other way, as when a pump stops
_MIN_WRONG_WAY_READINGS = 3  # readings the wrong way; fewer may be glitches of a meter at rest
_MIN_PERIOD_READINGS, _MIN_PERIOD_DURATION = 6, 12 * HOUR  # before and after the time at which a meter was reversed
_MAX_PEAK_RATIO = 1.5  # between the peak flows before and after that time
_MAX_ZONE_METERS = 200  # a time budget


def correct_signs(records: Sequence[Record], net: Network, axis: TimeAxis, log: ReadLog) -> None:
    """Reverse the meters that surely face against their link, and name those that may.

    A meter whose factor the sensor table gives is left alone.
    """
    meters = [r for r in records if r.channel.sensor.kind == "flow" and r.channel.adjustment.factor is None]
    meters = [record for record in meters if len(record.times) and record.peak > _idle_flow(record, net)]
    if not meters:
        return
    customers = [r for r in records if r.channel.sensor.kind == "demand" and len(r.times)]
    inflows = [record.channel.sensor.index for record in customers if record.values.min() < 0]
    directions = Directions(net.model, inflows, [record.channel.sensor.index for record in customers])
    zones = closed_zones([record for record in records if len(record.times) > 1], net, axis)
    two_way = {}
    for record in meters:
        if direction := directions.only_direction(record.channel.sensor.index):
            _correct_one_way(record, direction, _idle_flow(record, net), axis, log)
        elif beside := [zone for zone in zones if zone.sign_of(record) and len(zone.meters) <= _MAX_ZONE_METERS]:
            two_way[record] = beside
    _correct_by_balance(two_way, log)


def _idle_flow(record: Record, net: Network) -> float:
    """The flow (m³/s) that the meter's zero error may reach."""
    links, link = net.model.links, record.channel.sensor.index
    of_network = _IDLE_SHARE * np.abs(net.model.demands.base).sum() or np.inf
    if links.kind[link] == "pump":
        return min(_IDLE_SHARE * links.curves[link][:, 0].mean(), of_network) if link in links.curves else of_network
    return min(_IDLE_VELOCITY * np.pi / 4 * links.diameter[link] ** 2, of_network)


def _correct_one_way(record: Record, direction: int, idle: float, axis: TimeAxis, log: ReadLog) -> None:
    """Turn round a meter that reads against the only way that water can flow, throughout or from some time on."""
    tag, element, size = record.channel.tag, record.channel.sensor.element, np.abs(record.values)
    rows = np.flatnonzero(size > max(idle, _RUNNING_SHARE * np.quantile(size, _PEAK_QUANTILE)))
    against = direction * record.values[rows] < 0
    if against.sum() < min(_MIN_WRONG_WAY_READINGS, len(size)):
        return
    cause = f"against the only direction in which water can flow in {element}"
    if against.mean() >= 1 - _MAX_WRONG_WAY_SHARE and (against.all() or _reversal_row(record, rows, against) is None):
        _reverse(record, np.True_, f"{tag} reads {cause}, so its sign was reversed.", log)
    elif (row := _reversal_row(record, rows, against)) is not None:
        is_reversed = (np.arange(len(size)) >= row) == against[-1]
        when = f"{'from' if against[-1] else 'before'} {axis.format(record.times[row])}"
        _reverse(record, is_reversed, f"{tag} reads {cause} {when}, so its sign was reversed in that time.", log)
    elif against.mean() > _MAX_WRONG_WAY_SHARE:
        detail = f"In {against.sum():,} of {len(size):,} readings it runs {cause}. Check the meter, the link that it "
        detail += f"is mapped to, and whether the model lacks a source. {_HOW_TO_STATE_SIGN}"
        record.report_suspicion("reversed", f"The sign of {tag} may be wrong at times.", detail, log)


def _reverse(record: Record, rows: Array | np.bool_, note: str, log: ReadLog) -> None:
    record.values = np.where(rows, 0.0 - record.values, record.values)
    cause = f"{record.channel.tag} seems to face against the direction of {record.channel.sensor.element} in the model."
    record.report_correction("reversed", cause, f"{note} {HOW_TO_KEEP_SIGNS}", log)


def _reversal_row(record: Record, rows: Array, against: Array) -> int | None:
    """The reading from which on the same flows have the other sign, as when a meter is replaced."""
    turns = np.flatnonzero(np.diff(against)) + 1
    if len(turns) != 1:
        return None
    parts = np.split(rows, turns)
    if any(len(part) < _MIN_PERIOD_READINGS or np.ptp(record.times[part]) < _MIN_PERIOD_DURATION for part in parts):
        return None
    before, after = (np.quantile(np.abs(record.values[part]), _PEAK_QUANTILE) for part in parts)
    if not 1 / _MAX_PEAK_RATIO < after / before < _MAX_PEAK_RATIO:
        return None
    # Small flows between the two parts go with the part whose sign they have.
    between = record.values[parts[0][-1] : parts[1][0] + 1] * np.sign(record.values[parts[0][-1]])
    return int(parts[0][-1] + np.argmax(np.cumsum(between)) + 1)


def _correct_by_balance(two_way: dict[Record, list[Zone]], log: ReadLog) -> None:
    """Reverse each meter that alone can close the balance of its zones, and name those that are one of several."""
    unsettled = {record: zones for record, zones in two_way.items() if not restore_signs(record, zones, log)}
    # Each correction may clear up the zone of another meter.
    while True:
        balances = {record: balance_of(record, zones) for record, zones in unsettled.items()}
        suspects = {
            record: balance for record, balance in balances.items() if balance and balance.has_deficit(balance.flow)
        }
        suspects = {record: balance for record, balance in suspects.items() if not balance.has_deficit(-balance.flow)}
        improving = [record for record, balance in suspects.items() if balance.improves_with(-balance.flow)]
        sure = [record for record in improving if not _neighbours(record, two_way[record]).keys() & improving]
        if not sure:
            break
        for record in sure:
            cause = "the water balance beside it closes only then"
            _reverse(record, np.True_, f"The sign of {record.channel.tag} was reversed, as {cause}.", log)
            del unsettled[record]
    for record in suspects:
        others = first_few(_neighbours(record, two_way[record]).values()) or "the model"
        detail = f"A zone beside it gives out more water than it gets, so it or {others} is wrong. {_HOW_TO_STATE_SIGN}"
        unsigned = ", or the meter unsigned" if record.values.min() >= 0 else ""
        record.report_suspicion("reversed", f"The sign of {record.channel.tag} may be reversed{unsigned}.", detail, log)


def _neighbours(record: Record, zones: list[Zone]) -> dict[Record, str]:
    """The other sensors in the balance of a meter's zones, with their tags."""
    return {one.record: one.record.channel.tag for zone in zones for one in zone.sensors if one.record is not record}
