"""The check of readings against the model, which every command that reads SCADA makes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.boundaries import Input, boundaries
from leakkit.conditioning.causes import MAX_HEAD_DIFFERENCE, MIN_FLOW_RATIO, Diagnosis, Finding
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.daily_shape import hours_late
from leakkit.conditioning.grouping import spread_rows
from leakkit.conditioning.operation import Operation
from leakkit.conditioning.prediction import Predictor
from leakkit.conditioning.readings import Readings, is_pressure
from leakkit.conditioning.schedule_findings import schedule_findings
from leakkit.errors import HydraulicError, ScadaError
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Scenario, Solution, read
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.sensors import Sensor
from leakkit.scada import Scada
from leakkit.scada.data import faults_of, questionable_units

_MOST_WARNINGS = 5  # more would bury the answer
_COMPARED_ROWS = 48  # compared with the model, spread over the data; a limit on the cost
_ACCURACY = 1e-4  # EPANET's, which is ample for differences of metres
_SPEED_STEPS = 4  # toward the speed at which a pump delivers what its outlet reads; a limit on the cost
_FEWEST_ROWS = 12  # on which each sensor is judged, if it has as many. Our estimate
_CLEAREST_SHARE = 0.25  # of a sensor's rows, those with the fewest gaps in levels and statuses. Our estimate
_MAX_LIFT_DIFFERENCE_SHARE = 0.3  # of a pump's highest lift, by which an uncalibrated model may be off. Our estimate


def as_warnings(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The messages of the first few."""
    messages = tuple(finding.message for finding in findings)
    rest = f"`leakkit check` lists {len(messages) - _MOST_WARNINGS:,} more such findings."
    return messages if len(messages) <= _MOST_WARNINGS + 1 else (*messages[:_MOST_WARNINGS], rest)


def compare_with_model(
    net: Network, scada: Scada, origin: Moment | None = None
) -> tuple[pd.DataFrame, tuple[Finding, ...]]:
    """Each sensor's `measured` and `modelled` mean and their `rms` difference, and what looks wrong.

    The model is set to each row's tank levels, pump states and outlet pressures. No flow is imposed, so pumps'
    meters are judged too.
    """
    readings = Readings.of(net, scada, origin)
    sensors, operation = list(readings.series), Operation(readings)
    sample = _sample(readings, operation)
    table, diagnosis = _compared(scada, readings, operation, sample, [])
    # A logger in a wrong unit must not set a boundary, or its neighbours would be blamed.
    outlets = [one for one in boundaries(readings).inputs if one.outlet and not _is_misread(diagnosis, one.outlet)]
    if outlets:
        table, diagnosis = _compared(scada, readings, operation, sample, outlets)
    faults, findings = faults_of(scada), []
    for sensor in sensors:
        own = [fault for fault in faults if fault.sensor == sensor.label]
        findings += [Finding(fault.kind, fault.message, (sensor.label,)) for fault in own]
        cause = diagnosis.cause(sensor)
        if cause and not any(fault.kind == cause.kind and not fault.is_corrected for fault in own):
            findings.append(cause)
    if late := hours_late(readings):
        message = (
            f"The readings rise and fall {abs(late)} h {'later' if late > 0 else 'earlier'} than the model's demand. "
            "If their times are not on the local clock, give their offset from UTC and --timezone (timezone=), or "
            f"a time_offset_min of {-60 * late} in the sensor table (--sensors). If the model's patterns start at "
            "another hour, give --pattern-origin (origin=)."
        )
        findings.append(Finding("clock", message))
    findings += schedule_findings(readings, operation, has_origin=origin is not None)
    for one in readings.cut_off:
        text = f"{one.label} is not used: in the model, closed links cut {one.element} off from every source."
        findings.append(Finding("cut_off", text, (one.label,)))
    if not any(is_pressure(net, one) or one.kind == "flow" for one in sensors):
        findings.append(Finding("no_sensor", "There is no pressure or flow sensor, so no leak can be located."))
    return table, tuple(findings)


def check_readings(
    net: Network, scada: Scada, origin: Moment | None = None, *, strict: bool = True
) -> tuple[Finding, ...]:
    """What looks wrong in the readings.

    Raises ScadaError, if `strict`, where most sensors of a kind look like another unit, none was stated for them,
    and the model is far from the readings even when it is conditioned on them.
    """
    findings = compare_with_model(net, scada, origin)[1]
    suspects = {one.ids[0]: one for one in findings if one.kind == "unit" and one.ids[0] not in scada.stated_units}
    for kind, sensors in scada.sensors.groupby("kind") if strict else ():
        wrong = [label for label in sensors.index if label in suspects]
        if len(wrong) > len(sensors) / 2 and _is_far_when_conditioned(net, scada, origin, wrong):
            unit = sensors["unit"].iloc[0]
            raise ScadaError(
                f"The {kind} readings do not fit {net.name} as {unit}. {suspects[wrong[0]].message} "
                f"For all of them give --unit {kind}=UNIT (units=); --unit {kind}={unit} says that they are right.",
                wrong,
            )
    return findings


def _is_far_when_conditioned(net: Network, scada: Scada, origin: Moment | None, suspects: list[str]) -> bool:
    conditions = condition(net, scada, origin=origin)
    if any(one.outlet and one.outlet.label in suspects for one in conditions.inputs):
        return True  # the model would follow it, in whatever unit
    sample = conditions[spread_rows(len(conditions), _COMPARED_ROWS)]
    if not sample.gauges or not len(sample):
        return False
    difference = pd.DataFrame(sample.observed - Predictor(sample)(sample.points).readings).mean().abs()
    far = {
        "pressure": MAX_HEAD_DIFFERENCE,
        "flow": 1 - MIN_FLOW_RATIO,
        "lift": _MAX_LIFT_DIFFERENCE_SHARE,
        "storage": np.inf,
    }
    return bool((difference > [far[gauge.kind] * gauge.size for gauge in sample.gauges]).any())


def _sample(readings: Readings, operation: Operation) -> tuple[Array, Array]:
    """The rows to solve, and for each which sensors it counts for. Loggers that come and go get rows of their own."""
    # In a gap of a level or a status the model must guess, so only the rows with the fewest gaps are used.
    gaps = np.isnan(readings.fixed_heads).sum(axis=1) + sum(np.isnan(status) for status in operation.running.values())
    clearest = np.flatnonzero(gaps <= np.quantile(gaps, _CLEAREST_SHARE))
    rows, most_gaps = clearest[spread_rows(len(clearest), _COMPARED_ROWS)], []
    for values in readings.series.values():
        is_read = np.isfinite(values)
        most_gaps.append(np.quantile(gaps[is_read], _CLEAREST_SHARE))
        is_usable = is_read & (gaps <= most_gaps[-1])
        if is_usable[rows].sum() < _FEWEST_ROWS:
            own = np.flatnonzero(is_usable)
            rows = np.union1d(rows, own[spread_rows(len(own), _FEWEST_ROWS)])
    return rows, gaps[rows, None] <= np.array(most_gaps)


def _is_misread(diagnosis: Diagnosis, sensor: Sensor) -> bool:
    return (cause := diagnosis.cause(sensor)) is not None and cause.kind in ("unit", "head")


def _compared(
    scada: Scada, readings: Readings, operation: Operation, sample: tuple[Array, Array], outlets: list[Input]
) -> tuple[pd.DataFrame, Diagnosis]:
    rows, counted = sample
    measured = np.column_stack([values[rows] for values in readings.series.values()])
    modelled = _modelled(readings, operation, outlets, rows)
    both, labels = np.isfinite(measured + modelled) & counted, [sensor.label for sensor in readings.series]
    modelled_table, measured_table = (
        pd.DataFrame(np.where(both, one, np.nan), columns=labels) for one in (modelled, measured)
    )
    table = scada.sensors.assign(
        measured=measured_table.mean(),
        modelled=modelled_table.mean(),
        rms=((measured_table - modelled_table) ** 2).mean() ** 0.5,
    )
    return table, Diagnosis(
        readings.net, table.assign(stated=~table.index.isin(questionable_units(scada))), measured_table, modelled_table
    )


def _modelled(readings: Readings, operation: Operation, outlets: list[Input], rows: Array) -> Array:
    """Rows × sensors, with NaN for those that set the model and for rows without a solution."""
    net, sensors = readings.net, list(readings.series)
    modelled = np.full((len(rows), len(sensors)), np.nan)
    for at, row in enumerate(rows.tolist()):
        with suppress(HydraulicError):
            scenario = operation.scenario(row, Scenario(readings.time[row]))
            modelled[at] = read(net.model, _solved(readings, row, scenario, outlets), sensors)
    return np.where([is_pressure(net, one) or one.kind in ("flow", "demand") for one in sensors], modelled, np.nan)


def _solved(readings: Readings, row: int, scenario: Scenario, outlets: list[Input]) -> Solution:
    """`scenario`, with each of `outlets` delivering the head that its sensor reads."""
    net, links = readings.net, readings.net.model.links
    head, held = np.array(scenario.head), dict(scenario.held)
    pumps = []
    for one in outlets:
        if one.kind == "head":
            head[one.index - net.n_junctions] = one.values[row]
        elif np.isfinite(held.get(one.index, net.model.timetabled(one.index, scenario.time))):
            held[one.index] = float(one.values[row])
            if links.kind[one.index] == "pump":
                pumps.append(one)
    scenario = replace(scenario, head=head, held=held)
    for _ in range(_SPEED_STEPS if pumps else 0):
        solved = engine(net).solve(scenario, accuracy=_ACCURACY).head
        for pump in pumps:
            node = pump.outlet.index  # type: ignore[union-attr]
            lift = solved[links.end[pump.index]] - solved[links.start[pump.index]]
            wanted = lift + readings.head(node)[row] - solved[node]  # type: ignore[index]
            if lift > 0 and wanted > 0:
                # By the affinity laws; half of the step, as the lift at a given flow grows faster than they say.
                held[pump.index] *= float(wanted / lift) ** 0.25
    return engine(net).solve(scenario, accuracy=_ACCURACY)
