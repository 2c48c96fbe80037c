"""`monitor`: take in new readings, report the losses that can be placed, and keep the state."""

import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from leakkit._checks import number
from leakkit._progress import progress
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, another_network, calibrated, calibration_warnings
from leakkit.conditioning.checks import as_warnings, check_readings
from leakkit.conditioning.conditions import operation_notes
from leakkit.detection.sequential.hours import HOUR, seconds
from leakkit.detection.sequential.operations import Operation, read_operations
from leakkit.detection.sequential.state import EstimatorState
from leakkit.epanet.model import DAY
from leakkit.errors import OptionError, ScadaError
from leakkit.localisation.field.tables import read_findings, read_valves
from leakkit.monitoring.findings import FieldWork
from leakkit.monitoring.repairs import read_repairs
from leakkit.monitoring.result import Monitoring
from leakkit.monitoring.state import STATE_CLASSES, MonitorState
from leakkit.monitoring.tables import Tables
from leakkit.monitoring.tracker import Tracker
from leakkit.network import Network, load
from leakkit.network.calendar import Moment, wall_time
from leakkit.network.holidays import country_code
from leakkit.scada import Scada
from leakkit.scada.data import rows_with_readings
from leakkit.storage.files import only_writer
from leakkit.storage.formats import MONITOR
from leakkit.storage.hashing import digest, fingerprint

_SAVE_INTERVAL_SECONDS = 28 * DAY  # of readings between saves of the state; a budget on the work lost in a kill
_MIN_ROWS_TO_REFUSE = 12  # in fewer rows, a burst could pass for a wrong unit (our estimate)
_WATCHED_KINDS = ("pressure", "head", "flow")


def monitor(
    net: Network,
    scada: Scada,
    *,
    state: PathLike | None = None,
    repairs: Any = None,
    calibration: Calibration | PathLike | None = None,
    false_alarms: float = 1.0,
    origin: Moment | None = None,
    operations: Any = None,
    country: str | None = None,
    deliver: Callable[[Monitoring], None] | None = None,
    findings: Any = None,
    valves: Any = None,
) -> Monitoring:
    """Confirm each loss, report it once it can be placed, follow its growth and notice its repair.

    Args:
        net: The model.
        scada: The readings. Rows no later than the last one in `state` change nothing.
        state: A file from which to go on, and in which to keep what is known. It is made if it is not there.
        repairs: A table, or its path, of the `pipe` and `time` of the utility's repairs.
        calibration: What `calibrate` gave, or its file.
        false_alarms: How many false losses a year to accept.
        origin: The wall-clock time of the model's time 0. By default a Monday at its start clock time.
        operations: A table, or its path, of planned work, flushing and known demands; see docs/guides/monitoring.md.
        country: Whose public holidays count, such as "IT" or "GB-ENG". By default that of the readings' time zone.
        deliver: Called with the result. If it raises, what is new stays new for the next run on `state`.
        findings: A table, or its path, of what crews have found, as in `locate`. The state does not keep it, so
            give all findings in each run.
        valves: A table, or its path, of isolation valves, as in `locate`.

    Returns:
        Every loss and report so far, also by earlier runs on `state`.

    Raises:
        OptionError: An argument is out of range, or `state` is damaged, in use, or of another network or settings.
        ScadaError: There is no pressure or flow to use, or one of the tables cannot be read.

    Example:
        >>> answer = leakkit.monitor(net, scada, state="town.state").answer
    """
    rows_with_readings(scada)
    given = load(net)
    net, scada = calibrated(given, scada, calibration)
    zero = None if origin is None else wall_time("--pattern-origin (origin=)", origin).isoformat()
    rate = number("false_alarms", false_alarms, 0, 365, above=True)
    fresh = MonitorState(fingerprint(given), fingerprint(net), digest([net.node_ids, net.link_ids]), zero, rate)
    zone, side_notes = scada.readings.index.tz, list[str]()
    code = country_code(country, zone)
    listed = read_repairs(net, scada, repairs, side_notes)
    planned = read_operations(net, scada, operations, side_notes)
    entries = read_findings(net, scada, findings, side_notes)
    work = FieldWork(entries, read_valves(net, scada, valves, side_notes), scada)
    with nullcontext() if state is None else only_writer(state), threadpool_limits(1, "blas"):
        saved = _resume(net, state, fresh)
        new, notes = _new_rows(saved, scada)
        if saved.begun is None and not new.sensors["kind"].isin(_WATCHED_KINDS).any():
            raise ScadaError("Monitoring needs a pressure sensor or a flow meter, and these readings have neither.")
        rows = len(new.readings)
        checked = check_readings(net, new, zero, strict=rows >= _MIN_ROWS_TO_REFUSE) if rows else ()
        notes += operation_notes(net, new, zero) if rows else ()
        if saved.estimator is None:
            saved.estimator = EstimatorState.empty(rate, zero)
        _take_settings(
            saved.estimator, code if country else saved.estimator.country or code, planned + work.operations()
        )
        tracker = Tracker(net, saved, zone, listed, work)
        with progress("Monitoring", int(np.ptp(seconds(new.readings.index)) // HOUR) if rows else 0) as advance:
            for part in _parts(new, saved.sensors):
                tracker.take(part, advance)
                _save(state, saved)
        narrowed = work.narrowed(saved, tracker.estimator)
        side_notes += [
            f"{one.place}: not used, as no known loss ran then." for one in entries if one not in narrowed.used
        ]
        warnings = calibration_warnings(calibration) + as_warnings(checked) + narrowed.warnings
        found = Tables(net, saved, tracker.estimator, narrowed).result(warnings, (*scada.notes, *side_notes, *notes))
        found = replace(found, data_findings=checked)
        if deliver:
            deliver(found)
        if found.leaks["is_new"].any() or found.losses["is_new"].any():
            saved.delivered_leaks, saved.delivered_losses = len(found.leaks), len(found.losses)
            _save(state, saved)
    return found


def _save(path: PathLike | None, saved: MonitorState) -> None:
    if path is not None:
        MONITOR.write(Path(path).resolve(), saved)


def _take_settings(state: EstimatorState, country: str | None, planned: list[Operation]) -> None:
    """An operation that is listed again replaces the earlier entry, as its end may now be known."""
    by_key = {(one.start, one.kind, one.element): one for one in (*state.operations, *planned)}
    state.country, state.operations = country, [by_key[key] for key in sorted(by_key)]


def _resume(net: Network, path: PathLike | None, fresh: MonitorState) -> MonitorState:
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


def _new_rows(saved: MonitorState, scada: Scada) -> tuple[Scada, tuple[str, ...]]:
    readings = rows_with_readings(scada)
    zoned = readings.index.tz is not None
    if saved.zoned not in (None, zoned):
        raise ScadaError("Either all readings' times have a zone or none has; see --timezone (timezone=).")
    saved.zoned, is_new = zoned, seconds(readings.index) > (-np.inf if saved.last is None else saved.last)
    notes = [f"{(~is_new).sum():,} rows are no later than the last one in the state, and changed nothing."]
    return replace(scada, readings=readings[is_new]), tuple(notes * (not is_new.all()))


def _parts(scada: Scada, sensors: list[str]) -> Iterator[Scada]:
    """The readings in runs of rows, after each of which the state is saved.

    A run also ends where a sensor first reports, so that the sensor joins at that row however the files were split.
    """
    readings = scada.readings
    times, read = seconds(readings.index), readings.notna().to_numpy()
    joins = np.vstack([read | readings.columns.isin(sensors), np.ones(read.shape[1], dtype=bool)]).argmax(axis=0)
    cuts = np.union1d(np.r_[0, joins, len(times)], np.flatnonzero(np.diff(times // _SAVE_INTERVAL_SECONDS)) + 1)
    for first, end in pairwise(cuts):
        yield replace(scada, readings=readings.iloc[first:end, joins <= first])
