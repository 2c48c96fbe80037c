"""All that the monitor knows, and keeps from one run to the next. Times are seconds since 1970."""

from dataclasses import dataclass, field, replace

from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.state import ESTIMATOR_CLASSES, EstimatorState
from leakkit.monitoring.refit import Refit
from leakkit.monitoring.reports import Report, Site, Update
from leakkit.storage.schema import Classes


@dataclass(frozen=True)
class Fault:
    sensor: str
    kind: str
    start: float
    detected: float


@dataclass(eq=False)
class MonitorState:
    """The names of these fields, and of the fields of what they hold, are the keys of the stored state."""

    network: str  # the fingerprint of the network before any calibration
    model: str  # and of the one that is solved
    order: str | None  # a digest of the IDs as the file lists them, since elements are kept by their place
    origin: str | None
    false_alarms: float
    zoned: bool | None = None  # whether the readings' times have a zone
    begun: float | None = None
    last: float | None = None  # the time of the last reading
    sensors: list[str] = field(default_factory=list)  # in the order in which they first reported
    leaks: list[Report] = field(default_factory=list)
    places: list[Refit] = field(default_factory=list)
    delivered_leaks: int = 0  # the reports, and the losses, that a run has handed over
    delivered_losses: int = 0
    earlier_faults: list[Fault] = field(default_factory=list)  # from a state of version 1 or 2
    repairs: list[str] = field(default_factory=list)  # the listed ones that were taken in
    estimator: EstimatorState | None = None

    @property
    def changes(self) -> list[Change]:
        """The estimator's changes, with each refitted loss where `locate` has put it."""
        assert self.estimator is not None
        changes = list(self.estimator.changes)
        for place in self.valid_refits:
            loss = changes[place.change]
            changes[place.change] = replace(loss, causes=place.causes, probabilities=place.probabilities)
        return changes

    @property
    def valid_refits(self) -> list[Refit]:
        """The refits that still count, because their losses have not grown too far since."""
        assert self.estimator is not None
        changes, now = self.estimator.changes, self.estimator.reviewed or 0
        return [one for one in self.places if one.holds_for(changes[one.change], now)]


STATE_CLASSES: Classes = {
    **{
        "": MonitorState,
        "earlier_faults": Fault,
        "leaks": Report,
        "first_site": Site,
        "updates": Update,
        "places": Refit,
    },
    **ESTIMATOR_CLASSES,
}
