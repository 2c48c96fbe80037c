"""What a detection method is given, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.scada import Scada


@dataclass(frozen=True, eq=False)
class Problem:
    net: Network
    scada: Scada
    false_alarms: float  # a year
    origin: Moment | None
    seed: int


@dataclass(frozen=True)
class Event:
    """A change that a method has found. Apart from `ended`, a leak's fields use no reading later than `detected`."""

    kind: str  # "leak", "repair", or for a sensor "dead", "stuck", "jump" or "drift"
    start: pd.Timestamp | None
    detected: pd.Timestamp
    flow: float | None = None  # m³/s that began or stopped being lost
    sensor: str | None = None  # the one at fault, or the one that shows the leak most clearly
    growing: bool | None = None
    ended: pd.Timestamp | None = None  # when a leak's flow stopped


@dataclass(frozen=True, eq=False)
class Alarms:
    """What a method found. `Detection` describes the fields."""

    events: Sequence[Event]
    evidence: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    changes: pd.DataFrame | None = None
