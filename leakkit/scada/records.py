"""One sensor's readings from all tables, on which the checks for faults work."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.scada.channels import Channel
from leakkit.scada.traces import ReadLog

_STEP_READINGS = 100_000  # the latest readings, from which a sensor's usual step is found: a time budget


class Fault(NamedTuple):
    """A fault of a sensor that was corrected, or is only suspected. It becomes a `Finding` of the result."""

    kind: str
    sensor: str
    message: str  # short; the note says more
    is_corrected: bool


@dataclass(eq=False)
class Record:
    """One sensor's readings in SI units, in order of time and without gaps. Records may share `times`."""

    channel: Channel
    source: str
    times: Array
    values: Array
    set_aside_times: list[Array] = field(default_factory=list)  # an array for each group of readings that was removed
    faults: list[Fault] = field(default_factory=list)
    from_volumes: bool = False  # the flows were worked out from volumes

    @property
    def peak(self) -> float:
        """The largest absolute reading."""
        return float(max(self.values.max(initial=0), -self.values.min(initial=0)))

    @property
    def step(self) -> int:
        """The usual time between readings; 0 if there is only one."""
        gaps = np.diff(self.times[-_STEP_READINGS:])
        return int(np.median(gaps)) if len(gaps) else 0

    def set_aside(self, mask: Array, reason: str, log: ReadLog) -> None:
        """Remove the readings that `mask` marks, and log them with the `reason`."""
        if mask.any():
            self.set_aside_times.append(self.times[mask])
            log.set_aside(self.channel.sensor.label, reason, self.set_aside_times[-1], self.source)
            self.times, self.values = self.times[~mask], self.values[~mask]

    def report_suspicion(self, kind: str, suspicion: str, detail: str, log: ReadLog) -> None:
        """Report a fault that is not corrected.

        `suspicion` is a short sentence. `detail` gives the evidence and the option that settles it.
        """
        message = f"{suspicion} The notes say how to settle it."
        self.faults.append(Fault(kind, self.channel.sensor.label, message, is_corrected=False))
        log.notes.append(f"{suspicion} {detail}")

    def report_correction(self, kind: str, cause: str, note: str, log: ReadLog) -> None:
        """Report a fault that was corrected.

        `cause` is a short sentence. `note` says what was done and why, and how to prevent it.
        """
        message = f"{cause} It was corrected, as the notes say."
        self.faults.append(Fault(kind, self.channel.sensor.label, message, is_corrected=True))
        log.notes.append(note)


def run_edges(values: Array) -> Array:
    """The position at which each run of equal values starts, followed by the number of values."""
    return np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
