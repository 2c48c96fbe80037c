"""Feeding readings to the estimator, and keeping the reports in step with it."""

from collections.abc import Callable
from typing import Any

from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.hours import HOUR, seconds
from leakkit.monitoring.findings import FieldWork, Narrowed
from leakkit.monitoring.refit import refit_if_due
from leakkit.monitoring.repairs import Repair, repaired_loss
from leakkit.monitoring.reports import update_reports
from leakkit.monitoring.state import MonitorState
from leakkit.network import Network
from leakkit.scada import Scada


class Tracker:
    """Updates `saved` in place. After each review of the estimator it refits losses, ends repaired ones and reports."""

    def __init__(self, net: Network, saved: MonitorState, zone: Any, repairs: list[Repair], work: FieldWork) -> None:
        self.net, self.saved, self._zone, self._repairs, self._work = net, saved, zone, repairs, work
        self.estimator = self._resumed()

    def take(self, part: Scada, advance: Callable[[int], None]) -> None:
        saved, times = self.saved, seconds(part.readings.index)
        if new := sorted(label for label in part.readings if label not in saved.sensors):
            saved.sensors += [label for label in part.readings if label in new]
            self.estimator.state.add_sensors(part.sensors["accuracy"][new].to_dict())
            self.estimator = self._resumed()
        stops = [one.hour for one in self._repairs if one.key not in saved.repairs]
        self.estimator.update(part, advance, stops)
        saved.begun, saved.last = saved.begun or float(times[0] // HOUR * HOUR), float(times[-1])

    def _resumed(self) -> Estimator:
        assert self.saved.estimator is not None
        return Estimator(self.net, self.saved.estimator, self._zone, self._after_review)

    def _after_review(self, hour: int) -> None:
        saved, model, repaired = self.saved, self.net.model, {}
        self._refit(hour)
        for repair in (one for one in self._repairs if one.hour < hour and one.key not in saved.repairs):
            saved.repairs.append(repair.key)
            if (at := repaired_loss(model, self._narrowed(hour).changes, repair)) is not None:
                self.estimator.end(at, repair.hour, hour)
                repaired[at] = repair.time
        narrowed = self._narrowed(hour)
        update_reports(model, saved.leaks, narrowed.changes, hour, narrowed.positions)
        for report in (one for one in saved.leaks if one.change in repaired):
            report.end = max(repaired[report.change], report.start + 1)

    def _narrowed(self, hour: int) -> Narrowed:
        return self._work.narrowed(self.saved, self.estimator, hour)

    def _refit(self, hour: int) -> None:
        # A loss that the joint fit has just moved or split is no longer the one that was refitted.
        places = {one.change: one for one in self.saved.places if self.saved.changes[one.change].placed_since != hour}
        for at in range(len(self.estimator.state.changes)):
            if place := refit_if_due(self.estimator, at, hour, places.get(at)):
                places[at] = place
        self.saved.places = list(places.values())
