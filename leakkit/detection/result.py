"""The answer of `detect`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from leakkit._json import named, plain, with_units
from leakkit._shown import Shown
from leakkit.conditioning.causes import Finding
from leakkit.detection.problem import Event
from leakkit.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Shown):
    """What changed, and when. What a method does not give is None, or NaN or NaT in a table.

    Attributes:
        net: The network, with any calibration applied.
        method: The name of the method that was used.
        since: The time of the first reading.
        until: The time of the last reading.
        sensors: The labels of the sensors that have readings.
        events: A row per leak alarm, with its estimated `start`, when it was `detected`, its `flow` (m³/s) at that
            time, whether it was `growing`, and the `sensor` that shows it most clearly. The default method also gives
            when it `ended`.
        repairs: A row per loss that stopped, with the same columns except `ended`.
        faults: A row per sensor that failed, with the `sensor`, the `kind` ("dead", "stuck", "jump" or "drift"), its
            `start` and when it was `detected`.
        evidence: By time, the method's evidence for a `leak`, and the `threshold` at which it raises an alarm. The
            default method gives both as natural log odds.
        notes: Sentences on what was assumed or set aside.
        details: Further figures of the method's own, by name.
        warnings: Sentences on what looks wrong in the readings or the calibration.
        data_findings: What looks wrong in the readings, each as a `Finding`.
        changes: A row per change that is no leak, with its `kind` ("valve shut", "valve opened", "setting", "sensor
            jump", "sensor drift" or "unexplained"), the likeliest `element`, `start`, `detected` and `ended`.
    """

    net: Network
    method: str
    since: pd.Timestamp
    until: pd.Timestamp
    sensors: tuple[str, ...]
    events: pd.DataFrame
    repairs: pd.DataFrame
    faults: pd.DataFrame
    evidence: pd.DataFrame | None
    notes: tuple[str, ...]
    details: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    data_findings: tuple[Finding, ...] = ()
    changes: pd.DataFrame | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit detect --json` prints, in JSON's types and L/s."""
        content = named(self, "method", "since", "until", "sensors")
        content |= {"events": with_units(self.events), "repairs": with_units(self.repairs)}
        by_sensor = self.details["sensors"].reset_index() if "sensors" in self.details else None
        content |= {"faults": self.faults, "changes": self.changes, "by_sensor": by_sensor}
        return plain(content | named(self, "notes", "warnings", "data_findings"))

    def __repr__(self) -> str:
        counts = {"leak": len(self.events), "repair": len(self.repairs), "sensor fault": len(self.faults)}
        found = ", ".join(f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
        return f"<Detection by {self.method} from {self.since:%Y-%m-%d} to {self.until:%Y-%m-%d}: {found}>"


def event_tables(events: Sequence[Event], index: pd.DatetimeIndex, with_ends: bool = False) -> dict[str, pd.DataFrame]:
    """The three tables of a `Detection`, with times of the same type as `index`."""
    types = {"start": index.dtype, "detected": index.dtype, "ended": index.dtype, "flow": float, "growing": "boolean"}
    losses = ["start", "detected", "flow", "growing", "sensor"]
    values = {name: [getattr(event, name) for event in events] for name in ["kind", *losses, "ended"]}
    table = pd.DataFrame({name: pd.Series(values[name], dtype=types.get(name, object)) for name in values})
    table = table.sort_values("detected", kind="stable")
    parts = {
        "events": table.loc[table["kind"] == "leak", losses + ["ended"] * with_ends],
        "repairs": table.loc[table["kind"] == "repair", losses],
        "faults": table.loc[~table["kind"].isin(["leak", "repair"]), ["sensor", "kind", "start", "detected"]],
    }
    return {name: part.reset_index(drop=True) for name, part in parts.items()}
