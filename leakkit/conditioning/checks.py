"""The check of readings against the model, which every command that reads SCADA makes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import condition
from leakkit.conditioning.grouping import spread_rows
from leakkit.conditioning.operation import Operation
from leakkit.conditioning.prediction import Predictor
from leakkit.conditioning.readings import Readings, is_pressure
from leakkit.errors import HydraulicError, ScadaError
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Scenario, read
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.sensors import Sensor
from leakkit.scada import Scada, units

_MOST_WARNINGS = 5  # more would bury the answer
_ROWS = 48  # compared with the model, spread over the data; a limit on the cost
_ACCURACY = 1e-4  # EPANET's, which is ample for differences of metres
_USUAL_UNITS = ("m", "ft", "bar", "psi", "kPa", "L/s", "m3/h", "gpm", "m3/d", "L/min", "L/h", "m3/s", "ML/d", "mgd")
# How far an uncalibrated model may be from a sound sensor. All are our estimates.
_FAR_HEAD = 5.0  # m
_FAR_FLOW_RATIO = 0.6  # of the smaller mean to the larger
_FAR_LIFT_SHARE = 0.3  # of a pump's highest lift
_UNIT_FIT = {"flow": 0.25, "head": 0.1}  # the log ratio to the model within which another unit fits
_MOST_SCATTER = 3.0  # RMS difference over mean difference, beyond which the means say nothing


@dataclass(frozen=True)
class Finding:
    """Something to look into. docs/simulation.md lists the kinds.

    Attributes:
        kind: What is suspected, such as "unit" or "reversed".
        message: The same for a reader, with the remedy.
        ids: The sensors or junctions concerned.
        units: For the kind "unit", those that would fit, best first.
    """

    kind: str
    message: str
    ids: tuple[str, ...] = ()
    units: tuple[str, ...] = ()


def as_warnings(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The messages of the first few."""
    messages = tuple(finding.message for finding in findings)
    rest = f"`leakkit check` lists {len(messages) - _MOST_WARNINGS:,} more such findings."
    return messages if len(messages) <= _MOST_WARNINGS + 1 else (*messages[:_MOST_WARNINGS], rest)


def compare_with_model(
    net: Network, scada: Scada, origin: Moment | None = None
) -> tuple[pd.DataFrame, tuple[Finding, ...]]:
    """Each sensor's `measured` and `modelled` mean and their `rms` difference, and what looks wrong.

    The model is set to each row's tank levels and pump states. No flow is imposed, so pumps' meters are judged too.
    """
    readings = Readings.of(net, scada, origin)
    sensors, operation = list(readings.series), Operation(readings)
    # In a gap of a level or a status the model must guess, so only the rows with the fewest gaps are used.
    gaps = np.isnan(np.column_stack([readings.fixed_heads, *operation.running.values()])).sum(axis=1)
    rows = np.flatnonzero(gaps <= np.quantile(gaps, 0.25))
    rows = rows[spread_rows(len(rows), _ROWS)]
    measured, modelled = np.array(list(readings.series.values())).T[rows], _modelled(readings, operation, rows)
    both, labels = np.isfinite(measured + modelled), [sensor.label for sensor in sensors]
    ours, theirs = (pd.DataFrame(np.where(both, one, np.nan), columns=labels) for one in (modelled, measured))
    table = scada.sensors.assign(measured=theirs.mean(), modelled=ours.mean(), rms=((theirs - ours) ** 2).mean() ** 0.5)
    findings = [found for one in sensors if (found := _finding(net, one, table.loc[one.label]))]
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
        if len(wrong) > len(sensors) / 2 and _is_far_when_conditioned(net, scada, origin):
            unit = sensors["unit"].iloc[0]
            raise ScadaError(
                f"The {kind} readings do not fit {net.name} as {unit}. {suspects[wrong[0]].message} "
                f"For all of them give --unit {kind}=UNIT (units=); --unit {kind}={unit} says that they are right.",
                wrong,
            )
    return findings


def _is_far_when_conditioned(net: Network, scada: Scada, origin: Moment | None) -> bool:
    conditions = condition(net, scada, origin=origin)
    sample = conditions[spread_rows(len(conditions), _ROWS)]
    if not sample.gauges or not len(sample):
        return False
    gap = pd.DataFrame(sample.observed - Predictor(sample)(sample.points).readings).mean().abs()
    far = {"pressure": _FAR_HEAD, "flow": 1 - _FAR_FLOW_RATIO, "lift": _FAR_LIFT_SHARE, "storage": np.inf}
    return bool((gap > [far[gauge.kind] * gauge.size for gauge in sample.gauges]).any())


def _modelled(readings: Readings, operation: Operation, rows: Array) -> Array:
    """Rows × sensors, with NaN for those that set the model and for rows without a solution."""
    net, sensors = readings.net, list(readings.series)
    modelled = np.full((len(rows), len(sensors)), np.nan)
    for at, row in enumerate(rows.tolist()):
        with suppress(HydraulicError):
            scenario = operation.scenario(row, Scenario(readings.time[row]))
            modelled[at] = read(net.model, engine(net).solve(scenario, accuracy=_ACCURACY), sensors)
    return np.where([is_pressure(net, one) or one.kind in ("flow", "demand") for one in sensors], modelled, np.nan)


def _finding(net: Network, sensor: Sensor, row: pd.Series) -> Finding | None:
    """Why a sensor's mean may be far from the model's."""
    measured, modelled, is_flow = row["measured"], row["modelled"], sensor.kind in ("flow", "demand")
    if not abs(modelled) > 0 or row["rms"] > _MOST_SCATTER * abs(measured - modelled):
        return None
    ratio, factors, ids = measured / modelled, units.factors(net, sensor), (sensor.label,)
    is_alike = _FAR_FLOW_RATIO < abs(ratio) < 1 / _FAR_FLOW_RATIO
    if is_alike and ratio > 0 if is_flow else abs(measured - modelled) < _FAR_HEAD:
        return None
    written = factors.get(row["unit"], 1.0)
    text = f"{row['tag']} reads {measured / written:.4g} {row['unit']} where the model gives {modelled / written:.4g}."
    if is_flow and is_alike:
        cause = f"The meter may face against the direction of {sensor.element} in the model."
        return Finding("reversed", f"{text} {cause}", ids)
    if sensor.kind == "pressure" and abs(measured - net.model.nodes.elevation[sensor.index] - modelled) < _FAR_HEAD:
        return Finding("head", f"{text} It looks like a head; if so, name it head:{sensor.element}.", ids)
    others = [name for name in _USUAL_UNITS if name in factors and name != row["unit"] and ratio > 0]
    misfit = {name: abs(np.log(ratio * factors[name] / written)) for name in others}
    limit = _UNIT_FIT["flow" if is_flow else "head"]
    if fitting := tuple(name for name in sorted(misfit, key=misfit.__getitem__) if misfit[name] < limit):
        advice = f"It looks like {' or '.join(fitting)}; if so, give --unit {sensor.label}={fitting[0]}."
        return Finding("unit", f"{text} {advice}", ids, fitting)
    return Finding("far", f"{text} Check the element it is mapped to{'' if is_flow else ', and its elevation'}.", ids)
