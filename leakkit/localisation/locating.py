"""`locate`: from readings to a ranking of pipes, by any of the methods."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from leakkit._checks import first_few, method_function, number, whole
from leakkit._types import Array, PathLike
from leakkit.calibration.result import Calibration, calibrated, calibration_warnings
from leakkit.conditioning.checks import as_warnings, check_readings
from leakkit.conditioning.conditions import Conditions, condition
from leakkit.error_model.scales import surveyed
from leakkit.error_model.unlogged import with_inferred_inputs
from leakkit.errors import OptionError, ScadaError
from leakkit.localisation.field.night_use import NightUse
from leakkit.localisation.field.segments import segment_table
from leakkit.localisation.field.tables import Entry, is_disturbed, read_findings, read_valves
from leakkit.localisation.field.updating import entries_during_leak, findings_table, with_findings
from leakkit.localisation.field.weighing import Evidence
from leakkit.localisation.problem import Problem, Ranking, link_prior, split_rows
from leakkit.localisation.result import Location, candidate_table, combination_table, search_area
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.valves import PIPES, Valves
from leakkit.scada import Scada
from leakkit.scada.data import rows_with_readings

# Each is a module of this package, or of `published`, with a function `rank(problem, **options) -> Ranking`.
METHODS = ("bayes", "angle", "regularised", "poulakis", "evidence")
_MAX_LEAKS = 6  # a budget of time
_NO_REFERENCE = (
    "Without reference rows, an error in the model, such as a valve that is shut, can look like a leak, and one old "
    "leak like another. If the leak is new, give rows without it too, and --since or --until."
)


@dataclass(frozen=True, eq=False)
class Question:
    """The arguments that `locate` and `plan` share."""

    since: Moment | None
    until: Moment | None
    level: float
    pipes: Iterable[str] | None
    prior: Any
    calibration: Calibration | PathLike | None
    origin: Moment | None
    valves: Any
    findings: Any


@dataclass(eq=False)
class Investigation:
    """A `location` with what it was made from, for planning."""

    conditions: Conditions
    suspect: Array
    prior: Array
    ranking: Ranking
    valves: Valves
    entries: list[Entry]
    scada: Scada
    origin: Moment | None
    location: Location = field(init=False)

    @cached_property
    def night(self) -> NightUse:
        assert self.ranking.probability is not None
        lost = np.nan_to_num(self.ranking.probability * self.ranking.flow)
        leaks = [(self.suspect * lost.sum(), lost / (lost.sum() or 1))]
        return NightUse(self.conditions, leaks, self.scada.clock, self.origin)


def locate(
    net: Network,
    scada: Scada,
    *,
    since: Moment | None = None,
    until: Moment | None = None,
    method: str = "bayes",
    leaks: int | str = 1,
    max_leaks: int = 3,
    level: float = 0.9,
    pipes: Iterable[str] | None = None,
    prior: Any = None,
    calibration: Calibration | PathLike | None = None,
    origin: Moment | None = None,
    seed: int = 0,
    valves: Any = None,
    findings: Any = None,
    **options: Any,
) -> Location:
    """Rank the pipes of `net` by how likely they are to hold a leak.

    Args:
        net, scada: The network and its readings.
        since, until: When the leak runs. All other rows are the reference, in which this leak is absent.
        method: One of "bayes", "angle", "regularised", "poulakis" and "evidence". The first is the default
            method (docs/methods/bayes.md), and the others are those of papers (docs/methods/published-location.md).
        leaks, max_leaks: How many leaks run at once, or "auto" to weigh every number from 0 to `max_leaks`.
        level: The probability with which the search area holds the leak.
        pipes: The only pipes that can leak.
        prior: "length", "equal", weights by pipe ID, or the path of a table of them. By default "length", but "equal"
            in the papers' methods.
        calibration: What `calibrate` returned for this network, or its file.
        origin: The wall-clock time of the model's time 0. By default a Monday at its start clock time.
        seed: The seed of the methods that draw random numbers.
        valves: A table of each valve's `link` and `node`, such as WNTR's valve layer, or its path. By default the
            model's isolation valves.
        findings: A table of step tests, searches and alarms, or its path; see docs/guides/field-tests.md.
        options: The method's own options, in SI units, such as `exponent` for "bayes".

    Returns:
        The ranked pipes, the area to search and how well the answer fits.

    Raises:
        OptionError: If an argument is wrong, or no row lies from `since` to `until`.
        ScadaError: If there is no pressure sensor or flow meter, the readings look like another unit, or `valves`
            or `findings` cannot be read.
        HydraulicError: If no row has a solution, or no candidate pipe has pressure.

    Example:
        >>> found = leakkit.locate(net, scada, since="2024-01-02")
        >>> found.leak_probability > 0.9
        True
    """
    rank = partial(method_function("leakkit.localisation", METHODS, method, "rank", options), **options)
    asked = Question(since, until, level, pipes, prior, calibration, origin, valves, findings)
    return investigate(net, scada, asked, method, rank, leaks, max_leaks, seed).location


def investigate(
    net: Network,
    scada: Scada,
    asked: Question,
    method: str,
    rank: Callable[[Problem], Ranking],
    leaks: int | str = 1,
    max_leaks: int = 1,
    seed: int = 0,
) -> Investigation:
    """The work of `locate`, by the function `rank` of a `method`."""
    since, until, calibration, origin = asked.since, asked.until, asked.calibration, asked.origin
    rows_with_readings(scada)
    net, scada = calibrated(net, scada, calibration)
    level = number("level", asked.level, 0, 1, above=True)
    prior = "length" if asked.prior is None and method == "bayes" else asked.prior
    weights = link_prior(net, asked.pipes, prior, encoding=scada._encoding, decimal=scada._decimal)
    fewer = isinstance(leaks, str) and leaks == "auto"
    most = min(_MAX_LEAKS, int((weights > 0).sum()))
    count = min(whole("max_leaks", max_leaks, 1, _MAX_LEAKS), most) if fewer else whole("leaks", leaks, 1, most)
    field_notes = list[str]()
    valves = read_valves(net, scada, asked.valves, field_notes)
    entries = read_findings(net, scada, asked.findings, field_notes)
    scada = _without_step_tests(scada, entries, field_notes)
    conditions = condition(net, scada, origin=origin)
    if not conditions.gauges:
        raise ScadaError("Locating a leak needs a pressure sensor or a flow meter, and these readings have neither.")
    suspect = split_rows(scada, conditions.index, since, until)[1]
    findings = check_readings(net, scada, origin)
    warnings = calibration_warnings(calibration) + as_warnings(findings) + (_NO_REFERENCE,) * bool(suspect.all())
    # The matrices are small: more threads only slow them down and change the last digits.
    with threadpool_limits(1, "blas"):
        conditions = with_inferred_inputs(conditions, scada, suspect, origin)
        keep, suspect, notes = split_rows(scada, conditions.index, since, until)
        conditions, suspect = conditions[keep], suspect[keep]
        ranking = rank(Problem(conditions, suspect, weights, count, fewer, whole("seed", seed, 0)))
        found = Investigation(conditions, suspect, weights, ranking, valves, entries, scada, origin)
        start, end = (None if time is None else scada.moment(time) for time in (since, until))
        weighed, used = None, entries_during_leak(entries, start, end, field_notes)
        if ranking.probability is None and (entries or asked.valves is not None):
            raise OptionError(f"The {method} method gives no probabilities, which --findings and --valves need.")
        if used:
            found.ranking, weighed = with_findings(ranking, weights, Evidence(used, valves, found.night))
    ranking, segments = found.ranking, None
    if ranking.probability is not None and valves.source != PIPES:
        segments = segment_table(net, valves, ranking.probability)
    candidates = candidate_table(net, ranking, weights)
    found.location = Location(
        net=net,
        method=method,
        since=conditions.index[suspect][0],
        until=conditions.index[suspect][-1],
        suspect_rows=int(suspect.sum()),
        reference_rows=int((~suspect).sum()),
        sensors=tuple(scada.readings.columns),
        leak_probability=ranking.leak_probability,
        candidates=candidates,
        search_area=search_area(net, ranking, candidates, level),
        combinations=combination_table(net, ranking),
        counts=None if ranking.counts is None else pd.Series(ranking.counts, name="probability").rename_axis("leaks"),
        explained=ranking.explained,
        misfit=ranking.misfit,
        readings=ranking.readings,
        warnings=(*warnings, *ranking.warnings),
        notes=(*scada.notes, *conditions.notes, *notes, *_notes_on_missing_periods(conditions, suspect), *field_notes),
        details=ranking.details,
        data_findings=findings,
        rivals=ranking.rivals,
        segments=segments,
        findings=None if asked.findings is None else findings_table(used, weighed),
    )
    return found


def _without_step_tests(scada: Scada, entries: list[Entry], notes: list[str]) -> Scada:
    if not (disturbed := is_disturbed(scada.readings.index, entries)).any():
        return scada
    if disturbed.all():
        raise ScadaError("All readings lie within an hour of a step test, when valves may have been shut.")
    notes.append(f"Rows left out because they lie within an hour of a step test: {disturbed.sum():,}.")
    return replace(scada, readings=scada.readings[~disturbed])


def _notes_on_missing_periods(conditions: Conditions, suspect: Array) -> list[str]:
    """Notes on sensors that cannot compare the rows with the leak and those without it."""
    if suspect.all():
        return []
    read, notes = np.isfinite(conditions.observed) & conditions.is_sensor, []
    before, during = read[~suspect].any(axis=0), read[suspect].any(axis=0)
    if len(late := conditions.labels[during & ~before & ~surveyed(conditions, suspect)]):
        notes.append(
            f"{first_few(late)}: no reference rows. A leak and an error in height look alike there, so it tells less. "
            "If its height was surveyed, give its accuracy in the sensor table (--sensors)."
        )
    if len(early := conditions.labels[before & ~during]):
        notes.append(f"{first_few(early)}: no readings while the leak runs.")
    return notes
