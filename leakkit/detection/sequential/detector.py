"""Running the estimator over a whole record, for `detect`."""

from dataclasses import replace
from typing import Any

import pandas as pd

from leakkit._progress import progress
from leakkit.detection.problem import Alarms, Event, Problem
from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.operations import read_operations
from leakkit.detection.sequential.state import EstimatorState
from leakkit.detection.sequential.summary import Summary
from leakkit.errors import ScadaError
from leakkit.network.holidays import country_code
from leakkit.scada import Scada
from leakkit.scada.faults.stuck import STUCK

_HOUR = pd.Timedelta(hours=1)


def find(problem: Problem, *, country: str | None = None, operations: Any = None) -> Alarms:
    """The default method of `detect`. `country` and `operations` are as for `monitor`."""
    net, scada, index, notes = problem.net, problem.scada, problem.scada.readings.index, list[str]()
    if not scada.sensors["kind"].isin(("pressure", "head", "level", "flow")).any():
        raise ScadaError("Detecting leaks needs a pressure sensor, a flow meter or a tank level.")
    state = EstimatorState.empty(problem.false_alarms, problem.origin)
    state.add_sensors(scada.sensors["accuracy"][scada.readings.columns].to_dict())
    state.country = country_code(country, index.tz)
    state.operations = read_operations(net, scada, operations, notes)
    estimator = Estimator(net, state, index.tz)
    with progress("Detecting", (index[-1] - index[0]) // _HOUR) as advance:
        estimator.update(scada, advance)
    if not estimator.evidence:
        raise ScadaError(
            "No hour of these readings could be tested. Detection compares with the past, so it needs about a day of "
            "readings, at least every few hours, of a pressure, or of a flow or level that the model can predict."
        )
    hours = range(int(index[0].timestamp() // 3600), int(state.hours.number[-1]) + 1)
    evidence = pd.DataFrame.from_dict(estimator.evidence, "index", columns=["leak", "threshold"]).reindex(hours)
    evidence = evidence.assign(threshold=evidence["threshold"].ffill().bfill()).set_axis(
        estimator.times(evidence.index + 1)
    )
    summary = Summary(estimator)
    events = [_stuck_if_set_aside(event, scada) for event in summary.events()]
    return Alarms(events, evidence, (*notes, *summary.unwatched_notes()), changes=summary.changes())


def _stuck_if_set_aside(event: Event, scada: Scada) -> Event:
    """Call a dead sensor stuck if the reader set its readings aside as stuck, which makes it look dead."""
    aside = scada.set_aside
    if event.kind != "dead" or event.start is None or aside.empty:
        return event
    stuck = aside[(aside["sensor"] == event.sensor) & (aside["reason"] == STUCK)]
    during = (stuck["first"] <= event.start + 2 * _HOUR) & (stuck["last"] >= event.start)
    return replace(event, kind="stuck") if during.any() else event
