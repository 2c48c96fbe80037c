"""What the estimator knows, as the user's events and tables: alarms, other changes, and what could not be watched."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._text import counted
from leakkit.detection.problem import Event
from leakkit.detection.sequential.causes import END, LEAK, REPAIR, SENSOR, SETTING, VALVE
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.state import Gap
from leakkit.network import graph

_UNEXPLAINED_MISFIT = 1.0  # of a valve's signature, beyond which the change is "unexplained" (our estimate)
_UNWATCHED_REASONS = {
    "reference": "the first readings are the reference, and a leak that ran then is not found",
    "readings": "a meter or level that the test needs had no readings",
    "unsolved": "the model has no solution for the readings",
    "misfit": "the readings did not fit the model, so small leaks could be missed",
    "operation": "a listed operation was going on",
}


@dataclass(frozen=True)
class Summary:
    estimator: Estimator

    def events(self) -> list[Event]:
        """Leak alarms, repairs and sensor faults."""
        state, found = self.estimator.state, []
        for one in state.changes:
            if alarm := one.alarm:
                start, detected, ended = self._times(alarm.start, alarm.told, end_or_withdrawal(one))
                found.append(Event(LEAK, start, detected, alarm.flow, alarm.sensor, alarm.growing, ended))
            undoes_leak = one.undoes is not None and state.changes[one.undoes].is_loss
            if (one.kind == END and undoes_leak) or (one.kind == REPAIR and one.end is None and one.log_odds > 0):
                sensor = (
                    state.sensors[state.channel_model.clearest_sensor(one.causes[0])] if state.channel_model else None
                )
                start, detected = self._times(one.start, one.detected)
                found.append(Event(REPAIR, start, detected, abs(one.step), sensor, False))
        for one in self._others(SENSOR, SETTING):
            start, detected = self._times(one.start, one.detected)
            found.append(Event("jump" if one.jump else "drift", start, detected, sensor=self._element(one)))
        for gap in (one for one in state.gaps if one.sensor):
            start, detected = self._times(gap.start, gap.detected)
            found.append(Event(gap.reason, start, detected, sensor=gap.sensor))
        return found

    def changes(self) -> pd.DataFrame:
        """The table of the changes that are no leak."""
        others = self._others(VALVE, SETTING, SENSOR)
        table = {"kind": [self._name(one) for one in others], "element": [self._element(one) for one in others]}
        times = {name: [getattr(one, name) for one in others] for name in ("start", "detected", "end")}
        return self._table(table, times).rename(columns={"end": "ended"})

    def unwatched(self) -> pd.DataFrame:
        """The table of the times in which a sensor, or the network, was not watched."""
        gaps = sorted(self.estimator.state.gaps, key=lambda one: one.start)
        table: dict[str, list] = {"reason": [one.reason for one in gaps], "sensor": [one.sensor for one in gaps]}
        return self._table(table, {name: [getattr(one, name) for one in gaps] for name in ("start", "end")})

    def unwatched_notes(self) -> tuple[str, ...]:
        """A sentence for each reason for which the whole network went unwatched."""
        by_reason = {
            reason: [one for one in self.estimator.state.gaps if one.reason == reason] for reason in _UNWATCHED_REASONS
        }
        return tuple(f"{self._when(gaps)}, {_UNWATCHED_REASONS[reason]}." for reason, gaps in by_reason.items() if gaps)

    def _when(self, gaps: Sequence[Gap]) -> str:
        last = int(self.estimator.state.hours.number[-1]) + 1
        longest = max(gaps, key=lambda one: (one.end or last) - one.start)
        span = "{:%Y-%m-%d %H:%M} to {:%Y-%m-%d %H:%M}".format(*self._times(longest.start, longest.end or last))
        if len(gaps) == 1:
            return f"From {span}"
        hours = sum((one.end or last) - one.start for one in gaps)
        return f"For {counted(hours, 'hour')} in {len(gaps):,} periods, the longest from {span}"

    def _others(self, *kinds: str) -> list[Change]:
        state = self.estimator.state
        found = [one for one in state.changes if one.kind in kinds and one.log_odds > 0 and not one.is_listed]
        # Only a gauge can tell a meter's drift from a slow change in use.
        return [one for one in found if one.jump or (state.channel_model and state.channel_model.has_gauges)]

    def _name(self, change: Change) -> str:
        if change.kind == VALVE and change.misfit > _UNEXPLAINED_MISFIT:
            return "unexplained"
        if change.kind == VALVE:
            is_closed = graph.always_closed(self.estimator.setup.net.model)[
                self.estimator.causes.link(change.causes[0])
            ]
            return "valve opened" if is_closed or change.step < 0 else "valve shut"
        return "setting" if change.kind == SETTING else "sensor jump" if change.jump else "sensor drift"

    def _element(self, change: Change) -> str:
        return self.estimator.causes.names[change.causes[0]]

    def _times(self, *hours: int | None) -> pd.DatetimeIndex:
        return self.estimator.times([np.nan if one is None else one for one in hours])

    def _table(self, words: dict[str, list], times: dict[str, list]) -> pd.DataFrame:
        columns = {name: pd.Series(values, dtype=object) for name, values in words.items()}
        return pd.DataFrame(columns | {name: pd.Series(self._times(*hours)) for name, hours in times.items()})


def end_or_withdrawal(loss: Change) -> int | None:
    """The hour at which a loss stopped, or at which it proved to be something else."""
    return loss.ended if loss.end is None else loss.end
