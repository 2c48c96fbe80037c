"""Taking alarms that are only water passed between zones out of the events, and listing them as changes."""

from typing import Any

import pandas as pd

from leakkit.detection.problem import Event
from leakkit.districts.hours import HOUR, Clock, Hourly
from leakkit.districts.transfers import InflowSteps
from leakkit.districts.zone import Zone

CHANGE_COLUMNS = ["kind", "zone", "neighbour", "start", "detected", "ended", "flow"]
_KIND = "boundary valve or meter"
# Our estimates:
_SAME_TIME = 24 * HOUR  # within which two zones' estimates of one change lie
_SAME_FLOW_FACTOR = 2  # within which two estimates of one transfer's flow lie


def take_out_transfers(
    zones: list[Zone], events: list[list[Event]], hourly: list[Hourly], clock: Clock
) -> list[dict[str, Any]]:
    """Rows of `CHANGE_COLUMNS`. Their alarms, and the falls that belong to them, are removed from `events`."""
    steps, position = (
        InflowSteps([one.unlogged for one in hourly], clock),
        {zone.name: at for at, zone in enumerate(zones)},
    )
    alarms = [(one, at) for at, own in enumerate(events) for one in own if one.kind == "leak"]
    changes: list[dict[str, Any]] = []
    for alarm, at in sorted(alarms, key=lambda pair: pair[0].detected):
        zone, start = zones[at], alarm.start or alarm.detected
        neighbours = sorted(position[name] for name in zone.neighbours)
        possible_neighbours = [] if zone.knows_neighbours else sorted(set(range(len(zones))) - {at, *neighbours})
        end = len(clock) if alarm.ended is None else clock.at(alarm.ended)
        if (match := steps.matching_fall(at, clock.at(start), end, neighbours, possible_neighbours)) is None:
            continue
        other = zones[match.other].name
        if not match.is_sure:
            zone.notes.append(
                f"At the alarm of {alarm.detected:%Y-%m-%d}, {other} fell by about as much. If they are neighbours, "
                "check the valves between them, and say so under neighbours in the table of zones."
            )
            continue
        events[at] = [one for one in events[at] if one is not alarm and not _is_fall_at(one, alarm.ended)]
        events[match.other] = [one for one in events[match.other] if not _is_fall_at(one, start)]
        row = [_KIND, zone.name, other, start, alarm.detected, alarm.ended, match.flow]
        _enter(dict(zip(CHANGE_COLUMNS, row, strict=True)), changes)
    for one in (one for one in changes if one["ended"] is None):
        flow = f"about {1e3 * one['flow']:.2f} L/s since {one['start']:%Y-%m-%d}"
        for name, side, beyond in ((one["zone"], "high", one["neighbour"]), (one["neighbour"], "low", one["zone"])):
            zones[position[name]].warnings.append(
                f"Its night flow and leakage may be too {side} by {flow}. Check the valves and meters towards {beyond}."
            )
    return changes


def _is_fall_at(event: Event, time: pd.Timestamp | None) -> bool:
    return event.kind == "repair" and time is not None and abs((event.start or event.detected) - time) <= _SAME_TIME


def _enter(new: dict[str, Any], changes: list[dict[str, Any]]) -> None:
    """Add `new` to `changes`, unless it is the same water going back, which ends the earlier transfer."""
    for old in changes:
        is_back = (old["zone"], old["neighbour"]) == (new["neighbour"], new["zone"])
        was_running = old["ended"] is None or abs(old["ended"] - new["start"]) <= _SAME_TIME
        if is_back and was_running and 1 / _SAME_FLOW_FACTOR < old["flow"] / new["flow"] < _SAME_FLOW_FACTOR:
            old["ended"] = new["start"]
            return
    changes.append(new)
