"""The default method: the streaming detector, run over all the readings at once."""

from dataclasses import replace

import pandas as pd

from leakkit._progress import progress
from leakkit.detection.problem import Alarms, Event, Problem
from leakkit.detection.sequential.stream import Detector, DetectorState
from leakkit.errors import ScadaError
from leakkit.scada import Scada
from leakkit.scada.stuck import STUCK

_HOUR = pd.Timedelta(hours=1)
_LEAST_TESTED = 0.9  # share of hours below which a note says so: our choice


def find(problem: Problem) -> Alarms:
    scada, index = problem.scada, problem.scada.readings.index
    accuracy = scada.sensors["accuracy"].to_dict()
    state = DetectorState.new(problem.net, scada.readings.columns, problem.false_alarms, problem.origin, accuracy)
    detector = Detector(problem.net, state)
    with progress("Detecting", (index[-1] - index[0]) // _HOUR) as advance:
        events = detector.update(scada, advance)
    tested = detector.evidence["leak"].notna()
    if not tested.any():
        raise ScadaError(
            "No hour of these readings could be tested. Detection compares with the past, so it needs about a day of "
            "readings, at least every few hours, of a pressure, or of a flow or level that the model can predict."
        )
    since = tested.idxmax()
    notes = [f"The readings up to {since:%Y-%m-%d %H:%M} are the first reference: a leak that ran then is not found."]
    if tested[since:].mean() < _LEAST_TESTED:
        notes.append(f"Only {tested[since:].mean():.0%} of the hours had all the readings that a test needs.")
    return Alarms([_named(event, scada) for event in events], detector.evidence, tuple(notes))


def _named(event: Event, scada: Scada) -> Event:
    """The reader sets a stuck sensor's readings aside, and then it looks dead."""
    aside = scada.set_aside
    if event.kind != "dead" or event.start is None or aside.empty:
        return event
    stuck = aside[(aside["sensor"] == event.sensor) & (aside["reason"] == STUCK)]
    during = (stuck["first"] <= event.start + 2 * _HOUR) & (stuck["last"] >= event.start)
    return replace(event, kind="stuck") if during.any() else event
