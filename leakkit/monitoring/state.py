"""All that the monitor knows, and keeps from one run to the next. Times are seconds since 1970."""

from dataclasses import dataclass, field

from leakkit.detection.sequential.stream import DETECTOR_CLASSES, DetectorState
from leakkit.monitoring.history import History
from leakkit.monitoring.leaks import ReportedLeak, Site, Update
from leakkit.storage.schema import Classes


@dataclass(eq=False)
class Signal:
    """An event of the detector's, or a repair that the utility listed."""

    kind: str  # "leak", "repair", "listed" or "fault"
    start: float
    detected: float
    link: int
    sudden: bool
    reviews: int = 0  # that it has had
    settled: bool = False


@dataclass(eq=False)
class Suspicion:
    """A leak that cannot yet be placed well enough to send a crew."""

    site: Site
    times: list[float]
    flows: list[float]


@dataclass(frozen=True)
class Fault:
    sensor: str
    kind: str
    start: float
    detected: float


@dataclass(eq=False)
class State:
    network: str  # the fingerprint of the network before any calibration
    model: str  # and of the one that is solved
    order: str | None  # a digest of the IDs as the file lists them, since elements are kept by their place
    origin: str | None
    false_alarms: float
    zoned: bool | None = None  # whether the readings' times have a zone
    history: History = field(default_factory=History.empty)
    leaks: list[ReportedLeak] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)
    suspicion: Suspicion | None = None
    faults: list[Fault] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)  # the listed ones that were taken in
    begun: float | None = None
    reference_end: float = 0.0  # of the periodic reviews
    next_periodic: float = 0.0
    last_periodic: float = 0.0
    reviewed: float = 0.0  # the time of the last review of any kind
    skipped: int = 0  # reviews for which there were no usable readings
    detector: DetectorState | None = None


STATE_CLASSES: Classes = {
    **{"": State, "history": History, "signals": Signal, "suspicion": Suspicion, "faults": Fault},
    **{"leaks": ReportedLeak, "first_site": Site, "site": Site, "updates": Update},
    **DETECTOR_CLASSES,
}
