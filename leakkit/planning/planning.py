"""`plan`: from readings and findings to the next tests in the field."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from leakkit._checks import as_tuple, first_few, number, whole
from leakkit._progress import progress
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration
from leakkit.errors import OptionError
from leakkit.localisation import bayes
from leakkit.localisation.field.weighing import mixed_with_prior
from leakkit.localisation.locating import Investigation, Question, investigate
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.valves import MODEL, PIPES
from leakkit.planning.belief import Belief
from leakkit.planning.limits import StepLimits
from leakkit.planning.measurements import Measurement, MeasurementRater
from leakkit.planning.pressure_check import FURTHER_FALL_M, NightStates
from leakkit.planning.result import Plan
from leakkit.planning.route import listening_route
from leakkit.planning.sequence import PlannedStep, night_sequence
from leakkit.planning.step_search import StepSearch, StepSpace
from leakkit.planning.step_tests import Step
from leakkit.planning.tables import StepTables, measurement_table, route_table
from leakkit.scada import Scada

NIGHT_HOURS = (0, 1, 2, 3, 4)
_MAX_VALVES = 30  # the highest `max_valves` that is accepted; a time budget
_LISTED_STEPS, _LISTED_MEASUREMENTS = 3, 3  # step tests that a plan offers, and measurements of each kind
_MIN_MEASUREMENT_GAIN = 0.01  # a measurement is listed if it saves this share of the search length: our choice
_NOTICE = pd.Timedelta(hours=6)  # from the last reading or finding to the earliest test: our choice
_ANY_PIPE_NOTE = (
    "No isolation valves are known, so any pipe can be shut. Shut each at the node that the plan names, if it has a "
    "valve there. A table of valves (--valves) gives steps that can surely be made."
)


def plan(
    net: Network,
    scada: Scada,
    *,
    since: Moment | None = None,
    valves: Any = None,
    findings: Any = None,
    max_valves: int = 6,
    max_demand: float | None = None,
    keep: Iterable[str] | str | None = None,
    min_pressure: float = 10.0,
    hours: Iterable[int] | int = NIGHT_HOURS,
    start: str | None = None,
    level: float = 0.9,
    pipes: Iterable[str] | None = None,
    prior: Any = None,
    calibration: Calibration | PathLike | None = None,
    origin: Moment | None = None,
    seed: int = 0,
) -> Plan:
    """Plan the step tests and other measurements that narrow the search most, and a route to listen along.

    Args:
        net: The network.
        scada: Its readings, from before the leak began and after.
        since: When the leak began, as in `locate`.
        valves: A table of each valve's `link` and `node`, or its path. By default the model's isolation valves. With
            "pipes", or if the model has none, any pipe can be shut.
        findings: A table of what crews have found so far, or its path; see docs/guides/field-tests.md.
        max_valves: The most valves to shut in a step.
        max_demand: The most use (m³/s) that a step may cut off, besides the leak.
        keep: Junctions that must stay supplied.
        min_pressure: The least pressure (m) at every junction that is not cut off.
        hours: The hours of the clock at which a test may begin.
        start: The node at which the route begins. By default the best one.
        level: The probability with which the search area holds the leak.
        pipes: The only pipes that may leak, as in `locate`.
        prior: How likely each pipe is to leak before the readings are seen, as in `locate`.
        calibration: What `calibrate` returned for this network, or its file.
        origin: When the model's patterns begin, as in `locate`.
        seed: Of the search for the route, and of the rating of loggers and hydrants.

    Returns:
        Step tests, a night's sequence of them, other measurements and the route.

    Raises:
        OptionError: If an argument is wrong.
        ScadaError: As in `locate`.
        HydraulicError: If the model has no solution.

    Example:
        >>> steps = leakkit.plan(net, scada, since="2024-01-02", max_valves=4).steps
    """
    limits = StepLimits(
        whole("max_valves", max_valves, 1, _MAX_VALVES),
        np.inf if max_demand is None else number("max_demand", max_demand, 0),
        net.find("node", as_tuple(keep) or ()),
        number("min_pressure", min_pressure, 0),
    )
    clock = sorted({whole("Each of hours", one, 0, 23) for one in (hours if isinstance(hours, Iterable) else [hours])})
    if not clock:
        raise OptionError("hours must name at least one hour of the clock.")
    first = None if start is None else int(net.find("node", [start])[0])
    asked = Question(since, None, level, pipes, prior, calibration, origin, valves, findings)
    found = investigate(net, scada, asked, "bayes", bayes.rank, seed=seed)
    with threadpool_limits(1, "blas"):
        return plan_from(found, limits, clock, first, seed)


def plan_from(found: Investigation, limits: StepLimits, hours: Iterable[int], start: int | None, seed: int) -> Plan:
    """The work of `plan` that follows that of `locate`."""
    location, belief, times = found.location, current_belief(found), next_times(found, hours)
    net, area, probability = location.net, location.search_area, found.ranking.probability
    assert area is not None
    assert area.level is not None
    assert probability is not None
    states_at = cache(partial(NightStates, found.night, resistance=found.ranking.resistance))
    with progress("Planning", 3) as advance:
        space = StepSpace(found.valves, found.night, times, limits, states_at)
        search = StepSearch(space, belief)
        choices = [PlannedStep(step, belief, search.pressures[step]) for step in _alternatives(search)]
        time = choices[0].step.time if choices else times[len(times) // 2]
        advance(1)
        sequence: list[PlannedStep] = []
        if choices:
            sequence = night_sequence(StepSpace(found.valves, found.night, [time], limits, states_at), choices[0])
        advance(1)
        measurements = _measurements(found, states_at(time), belief, limits, seed)
        walk = listening_route(net.model, probability, net.find("pipe", area.pipes), start, seed)
        route = route_table(net, probability, *walk)
        advance(1)
    tables = StepTables(found, space, area.level)
    notes = [*location.notes, *_notes(found, states_at(time), limits, bool(choices), search.failures)]
    if sources := list(dict.fromkeys(name for one in (*choices, *sequence) for name in tables.unmetered_sources(one))):
        notes.append(
            f"No flow meter reads the outflow of {first_few(sources)}. A step test needs one there for the night."
        )
    if left := len(set(area.pipes) - set(route["link"])):
        notes.append(f"The route leaves out {left:,} of the search area's {len(area.pipes):,} pipes.")
    steps, night = tables.steps(choices), tables.sequence(sequence)
    return Plan(location, belief.search, steps, night, measurements, route, location.warnings, tuple(notes))


def current_belief(found: Investigation) -> Belief:
    """The probabilities that the next findings will be weighed against.

    They allow for misleading readings even before the first finding, so that a step that would expose those counts too.
    """
    ranking, length = found.ranking, found.location.net.model.links.length
    assert ranking.probability is not None
    assert ranking.flow is not None
    if found.location.findings is None or found.location.findings.empty:
        ranking = mixed_with_prior(ranking.probability, ranking.flow, found.prior).ranking(len(length))
    return Belief(np.asarray(ranking.probability), np.nan_to_num(np.asarray(ranking.flow)), length)


def next_times(found: Investigation, hours: Iterable[int]) -> list[pd.Timestamp]:
    """The time of each of `hours` in the next night that leaves a crew enough notice."""
    last = max([found.scada.readings.index[-1], *(one.time for one in found.entries if one.time is not None)])
    wall = found.scada.clock(pd.DatetimeIndex([last]))[0] + _NOTICE
    wanted, times = sorted(hours), list[pd.Timestamp]()
    # A night's hours may straddle midnight. It begins after the longest pause between them.
    begin = wanted[int(np.argmax(np.diff(wanted, prepend=wanted[-1] - 24)))]
    night = wall.normalize() + pd.Timedelta(hours=begin + 24 * (wall.hour >= begin))
    for days in (0, 1):  # on the night that daylight saving changes, an hour is skipped or comes twice
        for hour in sorted((one - begin) % 24 for one in wanted) if not times else ():
            with suppress(OptionError):
                times.append(found.scada.moment(night + pd.Timedelta(days=days, hours=hour)))
    return times


def _alternatives(search: StepSearch) -> list[Step]:
    """The best steps that share no valve, so that a crew has another choice if a valve sticks."""
    steps, used = list[Step](), set[int]()
    while len(steps) < _LISTED_STEPS and (step := search.best(lambda one: used.isdisjoint(one.shut))):
        steps.append(step)
        used.update(step.shut)
    return steps


def _measurements(
    found: Investigation, night: NightStates, belief: Belief, limits: StepLimits, seed: int
) -> pd.DataFrame:
    loggers = [one.terms[0][0].index for one in found.conditions.gauges if one.kind == "pressure"]
    options = MeasurementRater(night.net, night.states[-1], belief, loggers, limits.pressure, seed)
    best: list[Measurement] = []
    for kind in (options.loggers(), options.hydrants()):
        useful = [one for one in kind if one.search < (1 - _MIN_MEASUREMENT_GAIN) * belief.search]
        best += sorted(useful, key=lambda one: one.search)[:_LISTED_MEASUREMENTS]
    return measurement_table(night.net, sorted(best, key=lambda one: one.search), options.least_useful_logger())


def _notes(found: Investigation, night: NightStates, limits: StepLimits, has_steps: bool, failures: int) -> list[str]:
    net, notes = night.net, [_ANY_PIPE_NOTE] * (found.valves.source == PIPES)
    pressures = [np.where(one.cut_off, np.inf, one.head - net.model.nodes.elevation) for one in night.states]
    if len(low := net.junction_ids[np.min(pressures, axis=0)[: net.n_junctions] < limits.pressure]):
        notes.append(
            f"The pressure at {first_few(low)} is under {limits.pressure:g} m anyway. A step may lower it there by at "
            f"most {FURTHER_FALL_M:g} m."
        )
    if not has_steps and failures:
        notes.append(f"The steps that were tried do not keep a pressure of {limits.pressure:g} m (--min-pressure).")
    elif not has_steps and found.valves.source == MODEL:
        notes.append("Only the model's isolation valves were used. Give --valves a table, or the word pipes.")
    return notes
