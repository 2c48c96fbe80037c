"""The answer of `detect`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from leakkit._shown import Shown
from leakkit.detection.problem import Event
from leakkit.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Shown):
    """What changed, and when. What a method does not give is None, or NaN or NaT in a table.

    Attributes:
        events: A row per leak alarm: its estimated `start`, when it was `detected`, its `flow` (m³/s) at that
            time, whether it was `growing`, and the `sensor` that shows it most clearly.
        repairs: The same for losses that stopped.
        faults: Sensors that failed: `sensor`, `kind` ("dead", "stuck", "jump" or "drift"), `start` and `detected`.
        evidence: By time, the method's evidence for a `leak` and the `threshold` at which it raises an alarm.
        notes: What was assumed or set aside.
        details: Figures of the method's own.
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

    def __repr__(self) -> str:
        counts = {"leak": len(self.events), "repair": len(self.repairs), "sensor fault": len(self.faults)}
        found = ", ".join(f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
        return f"<Detection by {self.method} from {self.since:%Y-%m-%d} to {self.until:%Y-%m-%d}: {found}>"


def event_tables(events: Sequence[Event], index: pd.DatetimeIndex) -> dict[str, pd.DataFrame]:
    """The three tables of a `Detection`, with times of the same type as `index`."""
    types = {"start": index.dtype, "detected": index.dtype, "flow": float, "growing": "boolean"}
    table = pd.DataFrame(
        {
            name: pd.Series([getattr(event, name) for event in events], dtype=types.get(name, object))
            for name in ("kind", "start", "detected", "flow", "growing", "sensor")
        }
    ).sort_values("detected", kind="stable")
    losses = ["start", "detected", "flow", "growing", "sensor"]
    parts = {
        "events": table.loc[table["kind"] == "leak", losses],
        "repairs": table.loc[table["kind"] == "repair", losses],
        "faults": table.loc[~table["kind"].isin(["leak", "repair"]), ["sensor", "kind", "start", "detected"]],
    }
    return {name: part.reset_index(drop=True) for name, part in parts.items()}
