"""The sign test of Jahanpour's thesis, chapter 5: do night pressures lie below their no-leak medians too often?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from leakkit._checks import first_few, number, whole
from leakkit._types import Array
from leakkit.conditioning.operation import Operation
from leakkit.conditioning.readings import Readings
from leakkit.detection.problem import Alarms, Event, Problem
from leakkit.detection.published.inputs import false_alarm_notes, pressure_columns
from leakkit.detection.published.sign.no_leak import history_medians, model_medians
from leakkit.detection.published.sign.schedule import NIGHT_HOURS, NIGHTS, Schedule, pair_seconds
from leakkit.detection.published.sign.statistics import (
    REALISATIONS,
    SIGNIFICANCE,
    TIE_TOLERANCE,
    critical_count,
    p_value,
    runs_z,
)
from leakkit.errors import OptionError, ScadaError
from leakkit.network.calendar import Moment
from leakkit.network.sensors import Sensor
from leakkit.sampling.demands import DEFAULT_DEMAND_CV, DemandNoise
from leakkit.sampling.observed_steps import ObservedSteps, observe_steps
from leakkit.sampling.realisations import LEVEL_TOLERANCE
from leakkit.scada import Scada

_RUNS_CRITICAL_Z = 1.96  # of the runs test at a significance of 5%, as in the thesis (table 5-2)


def find(
    problem: Problem,
    *,
    hours: Sequence[int] = NIGHT_HOURS,
    interval: int = 1,
    nights: int = NIGHTS,
    significance: float = SIGNIFICANCE,
    history: Scada | Moment | None = None,
    demand_cv: float = DEFAULT_DEMAND_CV,
    realisations: int = REALISATIONS,
    level_tolerance: float = LEVEL_TOLERANCE,
) -> Alarms:
    """After each night, test the latest `nights` nights. docs/guides/sign-test.md describes the options.

    `history` is either leak-free readings, or the time before which the problem's own readings are leak-free.
    """
    schedule, level = Schedule.of(hours, interval, nights), number("significance", significance, 0, 1, above=True)
    count, tolerance = whole("realisations", realisations, 1, 10**5), number("level_tolerance", level_tolerance, 0)
    noise = DemandNoise.of(problem.net, number("demand_cv", demand_cv, 0, 1, above=True))
    scada, past = _split_history(problem.scada, history)
    scada, past = (scada, None) if past is None else _with_shared_meters(scada, past)
    pairs = _Pairs(problem, scada, schedule, "The readings")
    if past is None:
        net, steps, seed = problem.net, np.arange(len(pairs.starts)), [problem.seed]
        expected, cause = model_medians(
            net, pairs.observed, steps, pairs.sensors, noise=noise, count=count, tolerance=tolerance, seed=seed
        )
    else:
        expected = pairs.medians_in(_Pairs(problem, past, schedule, "The history", pairs), count)
        cause = "The history has too few nights like them at the same hour, with pumps and valves in the same state."
    residuals = pairs.pressures - expected
    if residuals.isna().all(axis=None):
        raise ScadaError(f"No observation pair has a no-leak distribution. {cause}".strip())
    notes = false_alarm_notes(problem, "sign", "set its significance instead") + pairs.notes(expected, cause)
    if past is None:
        notes.append("Medians come from the model, so its errors can pass for a leak. A leak-free history avoids that.")
    return _test_nights(pairs, residuals, level, notes)


def _split_history(scada: Scada, history: Scada | Moment | None) -> tuple[Scada, Scada | None]:
    """The readings to test, and the history with the same columns."""
    if history is None:
        return scada, None
    if isinstance(history, Scada):
        if len(missing := scada.readings.columns.difference(history.readings.columns)):
            raise ScadaError(f"The history has no readings of {first_few(missing)}.", missing)
        return scada, replace(history, readings=history.readings[scada.readings.columns], sensors=scada.sensors)
    before = scada.readings.index < scada.moment(history, "--history-until (history=)")
    if before.all() or not before.any():
        raise OptionError(f"--history-until (history=) must lie within the readings; got {history}.")
    return replace(scada, readings=scada.readings[~before]), replace(scada, readings=scada.readings[before])


def _with_shared_meters(*parts: Scada) -> tuple[Scada, ...]:
    """Drop each meter that has no reading in one of the parts, so that all parts have the same zones."""
    is_read = np.all([part.readings.notna().any() for part in parts], axis=0)
    kept = is_read | ~parts[0].readings.columns.str.startswith(("flow:", "demand:"))
    return tuple(replace(part, readings=part.readings.loc[:, kept]) for part in parts)


class _Pairs:
    """The observation pairs in some readings: the first row of each scheduled hour, and the row one step later."""

    def __init__(
        self, problem: Problem, scada: Scada, schedule: Schedule, name: str, like: "_Pairs | None" = None
    ) -> None:
        self.net, self.schedule, table = problem.net, schedule, scada.aligned().dropna(how="all")
        self.sensors: list[Sensor] = like.sensors if like else pressure_columns(self.net, table, "sign")
        index, labels = pd.DatetimeIndex(table.index), [sensor.label for sensor in self.sensors]
        seconds = pair_seconds(self.net, index)
        self.length = pd.Timedelta(seconds=seconds)
        shifted = (scada.clock(index) - pd.Timedelta(hours=schedule.first)).floor("h")
        usable = np.isin(shifted.hour, schedule.offsets) & (index + self.length).isin(index)
        rows = np.flatnonzero(usable & table[labels].notna().any(axis=1))
        rows = rows[~shifted[rows].duplicated()]
        if not len(rows):
            span = f"{schedule.first}:00 and {(schedule.first + schedule.span) % 24}:00"
            raise ScadaError(f"{name} must hold pressures, and the row after them, between {span}.")
        self.starts, self.hour, self.rows = index[rows], shifted.hour[rows].to_numpy(), table.iloc[rows]
        self.night = (shifted[rows].floor("D") - shifted[rows[0]].floor("D")).days.to_numpy()
        self._scada = scada
        self.pressures = self.rows[labels]
        self.observed: ObservedSteps = observe_steps(self.net, scada, list(self.starts), seconds, problem.origin)

    def medians_in(self, history: "_Pairs", count: int) -> Array:
        """The no-leak median of each pair and sensor, from the pairs of `history` that are like it."""
        (kinds, now), (past_kinds, past) = self._conditions(), history._conditions()
        alike: dict[tuple, list[int]] = {}
        for row, kind in enumerate(past_kinds):
            alike.setdefault(kind, []).append(row)
        readings, matches = history.pressures.to_numpy(), (alike.get(kind, []) for kind in kinds)
        return np.array(
            [history_medians(past[rows], readings[rows], one, count) for rows, one in zip(matches, now, strict=True)]
        )

    def _conditions(self) -> tuple[list[tuple], Array]:
        """What a like pair must share exactly (hour, statuses), and what need only be near (levels, totals)."""
        readings = Readings.of(self.net, self._scada)
        rows, running = readings.index.get_indexer(self.starts), Operation(readings).running
        known = ([(link, on[row]) for link, on in running.items() if np.isfinite(on[row])] for row in rows)
        kinds = [(hour, *statuses) for hour, statuses in zip(self.hour.tolist(), known, strict=True)]
        heads = readings.fixed_heads[rows]
        return kinds, np.hstack([heads, self.observed.totals, self.observed.metered])

    def notes(self, expected: Array, cause: str) -> list[str]:
        notes, count = [], len(self.starts)
        if lost := int(np.isnan(expected).all(axis=1).sum()):
            notes.append(f"{lost:,} of {count:,} observation pairs were left out. {cause}".strip())
        zones = np.unique(self.observed.zone[[sensor.index for sensor in self.sensors]])
        if unknown := int(np.isnan(self.observed.totals[:, zones]).any(axis=1).sum()):
            notes.append(
                f"In {unknown:,} of {count:,} observation pairs a zone's total demand is not known, so high demand "
                "can pass for a leak. The total needs the flow of each source and the level of each tank."
            )
        return notes


def _test_nights(pairs: _Pairs, residuals: pd.DataFrame, level: float, notes: list[str]) -> Alarms:
    """The sign test after each night. `residuals` are the pressures less their no-leak medians."""
    nights, below, seen = pairs.schedule.nights, (residuals < -TIE_TOLERANCE).to_numpy(), residuals.notna().to_numpy()
    last = np.flatnonzero(np.diff(pairs.night, append=np.inf))  # each night's last pair
    if pairs.night[-1] < nights - 1:
        notes.append(f"The readings cover {pairs.night[-1] + 1} of the schedule's {nights} nights.")
    last = last[pairs.night[last] >= min(nights - 1, pairs.night[-1])]
    first = np.searchsorted(pairs.night, pairs.night[last] - nights, "right")
    running = (np.cumsum(np.vstack([np.zeros_like(marks[0]), marks]), axis=0) for marks in (below, seen))
    under, counted = (total[last + 1] - total[first] for total in running)
    p_values, times = p_value(under, counted), pairs.starts[last] + pairs.length
    if critical_count(most := int(counted.max()), level) > most:
        notes.append(f"No alarm is possible: {most} pairs cannot give a p-value under {level:g}.")
    # Tests that share nights share their evidence, so they make one alarm.
    alarms = np.flatnonzero((p_values < level).any(axis=1))
    alarms = alarms[np.diff(pairs.night[last[alarms]], prepend=-np.inf) >= nights]
    events = [Event("leak", None, times[at], sensor=residuals.columns[p_values[at].argmin()]) for at in alarms]
    runs = [runs_z(marks[kept]) for marks, kept in zip(below.T, seen.T, strict=True)]
    columns = {"pairs": counted[-1], "below": under[-1], "p_value": p_values[-1], "runs_z": runs}
    table = pd.DataFrame(columns, residuals.columns)
    if len(dependent := table.index[table["runs_z"].abs() > _RUNS_CRITICAL_Z]):
        notes.append(
            f"By the runs test the signs are not independent at {first_few(dependent)}. Chance gives that at one "
            "sensor in twenty, and so does a leak that begins; otherwise their p-values cannot be trusted."
        )
    least = p_values.min(axis=1).clip(1e-300)
    evidence = pd.DataFrame({"leak": -np.log10(least), "threshold": -np.log10(level)}, times)
    details = {"sensors": table, "p_values": pd.DataFrame(p_values, times, residuals.columns), "residuals": residuals}
    return Alarms(events, evidence, tuple(notes), details)
