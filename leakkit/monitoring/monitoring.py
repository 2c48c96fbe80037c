"""`monitor`: take in new readings, hold the reviews that they make due, and keep the state."""

import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from leakkit._checks import number
from leakkit._progress import progress
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, another_network, calibrated, calibration_warnings
from leakkit.conditioning.checks import as_warnings, check_readings
from leakkit.conditioning.conditions import running_notes
from leakkit.detection.problem import Event
from leakkit.detection.sequential.stream import Detector, DetectorState
from leakkit.errors import OptionError, ScadaError
from leakkit.monitoring.history import DAY, HOUR, seconds
from leakkit.monitoring.result import Monitoring, monitoring
from leakkit.monitoring.scheduler import Scheduler
from leakkit.monitoring.state import STATE_CLASSES, Fault, Signal, State
from leakkit.network import Network, load
from leakkit.network.calendar import Moment, wall_time
from leakkit.scada import Scada
from leakkit.scada.data import read_rows
from leakkit.scada.side_tables.tables import find_listed, read_table
from leakkit.storage.files import only_writer
from leakkit.storage.formats import MONITOR
from leakkit.storage.hashing import digest, fingerprint

_SAVE_INTERVAL = 28 * DAY  # of readings between two saves of the state, which bounds the work that a kill loses
_FEWEST_TO_REFUSE = 12  # rows; in fewer, a burst could pass for a wrong unit. Our estimate
_DETECTOR_KINDS = ("pressure", "head", "flow", "level")
_REPAIR_HEADINGS = dict.fromkeys(("end", "repaired", "repair", "fixed", "completed", "date", "timestamp"), "time")
_REPAIR_HEADINGS |= dict.fromkeys(("link", "id", "pipe id", "link id"), "pipe")


def monitor(
    net: Network,
    scada: Scada,
    *,
    state: PathLike | None = None,
    repairs: Any = None,
    calibration: Calibration | PathLike | None = None,
    false_alarms: float = 1.0,
    origin: Moment | None = None,
) -> Monitoring:
    """Detect leaks, report each once it can be placed, follow its growth and notice its repair.

    Args:
        net: The model.
        scada: The readings. Rows no later than the last one in `state` change nothing.
        state: A file from which to go on, and in which to keep what is known. It is made if it is not there.
        repairs: A table, or its path, of the `pipe` and `time` of the utility's repairs.
        calibration: What `calibrate` gave, or its file.
        false_alarms: How many alarms a year the detector may raise in vain. An alarm is not yet a report.
        origin: The wall-clock time of the model's time 0. By default a Monday at its start clock time.

    Returns:
        Every leak that was reported so far, also by earlier runs on `state`.

    Raises:
        OptionError: An argument is out of range, or `state` is damaged, in use, or of another network or settings.
        ScadaError: There is no pressure or flow to use, or `repairs` cannot be read.

    Example:
        >>> answer = leakkit.monitor(net, scada, state="town.state").answer
    """
    read_rows(scada)
    given = load(net)
    net, scada = calibrated(given, scada, calibration)
    zero = None if origin is None else wall_time("--pattern-origin (origin=)", origin).isoformat()
    rate = number("false_alarms", false_alarms, 0, 365, above=True)
    fresh = State(fingerprint(given), fingerprint(net), digest([net.node_ids, net.link_ids]), zero, rate)
    listed, repair_notes = _read_repairs(net, scada, repairs)
    with nullcontext() if state is None else only_writer(state), threadpool_limits(1, "blas"):
        saved = _resume(net, state, fresh)
        known, skipped = len(saved.leaks), saved.skipped
        new, notes = _new_rows(saved, scada)
        if saved.begun is None and not new.sensors["kind"].isin(_DETECTOR_KINDS[:3]).any():
            raise ScadaError("Monitoring needs a pressure sensor or a flow meter, and these readings have neither.")
        rows = len(new.readings)
        findings = check_readings(net, new, zero, strict=rows >= _FEWEST_TO_REFUSE) if rows else ()
        notes += running_notes(net, new, zero) if rows else ()
        hours = np.ptp(seconds(new.readings.index)) // HOUR if rows else 0
        with progress("Monitoring", int(hours)) as advance:
            for part in _parts(new, saved.history.sensors):
                _take(net, saved, part, listed, advance)
                if state is not None:
                    MONITOR.write(Path(state).resolve(), saved)
    warnings = calibration_warnings(calibration) + as_warnings(findings)
    if (missed := saved.skipped - skipped) > 0:
        warnings += (f"{missed:,} reviews could not be held, for lack of readings that the model can be solved for.",)
    found = monitoring(net, saved, known, scada.readings.index.tz, warnings, (*scada.notes, *repair_notes, *notes))
    return replace(found, data_findings=findings)


def _resume(net: Network, path: PathLike | None, fresh: State) -> State:
    if path is None or not os.path.lexists(path):
        return fresh
    saved = MONITOR.read(path, STATE_CLASSES)
    if fresh.network not in (saved.network, saved.model):
        raise another_network(f"{path}: this state", net)
    saved.order = saved.order or fresh.order  # version 1 did not record it
    if saved.order != fresh.order:
        raise OptionError(f"{path}: this state was begun with the network's nodes or links in another order.")
    if (saved.origin, saved.false_alarms) != (fresh.origin, fresh.false_alarms):
        origin = f"--pattern-origin {saved.origin}" if saved.origin else "no --pattern-origin"
        raise OptionError(f"{path}: this state was begun with --false-alarms {saved.false_alarms:g} and {origin}.")
    if saved.model != fresh.model:
        raise OptionError(f"{path}: this state was begun with another calibration, or none. Give the same one.")
    return saved


def _new_rows(saved: State, scada: Scada) -> tuple[Scada, tuple[str, ...]]:
    readings = read_rows(scada)
    zoned = readings.index.tz is not None
    if saved.zoned not in (None, zoned):
        raise ScadaError("Either all readings' times have a zone or none has; see --timezone (timezone=).")
    saved.zoned, is_new = zoned, seconds(readings.index) > saved.history.last
    notes = [f"{(~is_new).sum():,} rows are no later than the last one in the state, and changed nothing."]
    return replace(scada, readings=readings[is_new]), tuple(notes * (not is_new.all()))


def _parts(scada: Scada, sensors: list[str]) -> Iterator[Scada]:
    """Runs of rows, cut wherever a sensor first reports, so that it joins at that row however the data were split."""
    readings = scada.readings
    times, read = seconds(readings.index), readings.notna().to_numpy()
    joins = np.vstack([read | readings.columns.isin(sensors), np.ones(read.shape[1], dtype=bool)]).argmax(axis=0)
    cuts = np.union1d(np.r_[0, joins, len(times)], np.flatnonzero(np.diff(times // _SAVE_INTERVAL)) + 1)
    for first, end in pairwise(cuts):
        yield replace(scada, readings=readings.iloc[first:end, joins <= first])


def _take(net: Network, saved: State, part: Scada, listed: dict[str, Signal], advance: Callable[[int], None]) -> None:
    history = saved.history
    history.add(part)
    accuracy = dict(sorted(zip(history.sensors, history.accuracy, strict=True)))
    if not saved.detector and any(label.startswith(_DETECTOR_KINDS) for label in accuracy):
        saved.detector = DetectorState.new(net, accuracy, saved.false_alarms, saved.origin, accuracy)
    elif saved.detector and (new := {key: std for key, std in accuracy.items() if key not in saved.detector.sensors}):
        saved.detector.add_sensors(net, new)
    events = Detector(net, saved.detector).update(part) if saved.detector else []
    signals = [_signal(net, saved, event) for event in events]
    for key in [key for key, one in listed.items() if one.start <= history.last and key not in saved.repairs]:
        saved.repairs.append(key)
        signals.append(listed[key])
    Scheduler(net, saved).catch_up([one for one in signals if one], advance)


def _signal(net: Network, saved: State, event: Event) -> Signal | None:
    start, known = seconds(pd.DatetimeIndex([event.start or event.detected, event.detected])).tolist()
    if event.kind in ("leak", "repair"):
        return Signal(event.kind, start, known, int(net.link_ids.get_loc(event.pipe)), not event.growing)
    saved.faults.append(Fault(str(event.sensor), event.kind, start, known))
    # A leak beside a sensor can look like a jump of that sensor, so it gets a review too.
    return Signal("fault", start, known, -1, True) if event.kind == "jump" else None


def _read_repairs(net: Network, scada: Scada, source: Any) -> tuple[dict[str, Signal], list[str]]:
    """The repairs by a key for the state, and notes on the rows that are not used."""
    signals: dict[str, Signal] = {}
    notes: list[str] = []
    if source is None:
        return signals, notes
    columns: dict[str, Any] = {"required": ("pipe", "time"), "text": ("pipe",), "times": ("time",), "numbers": ()}
    spelling: dict[str, Any] = {"usual_order": scada._date_order, "encoding": scada._encoding}
    table = read_table(source, aliases=_REPAIR_HEADINGS, notes=notes, **columns, **spelling)
    for place, pipe in table["pipe"][table["time"] == ""].items():
        notes.append(f"{place}: left out the repair{f' of {pipe}' * bool(pipe)}, which has no time.")
    table, last = table[table["time"] != ""], seconds(scada.readings.index).max()
    for (place, row), link in zip(table.iterrows(), find_listed(net, "pipe", table["pipe"]).tolist(), strict=True):
        time = float(seconds(pd.DatetimeIndex([scada.moment(row["time"], f"{place}: the time")]))[0])
        signals[f"{link} {time}"] = Signal("listed", time, time, link, True)
        if time > last:
            notes.append(f"{place}: the repair of {row['pipe']} at {row['time']} is later than these readings.")
    return signals, notes
