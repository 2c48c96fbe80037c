"""The sizes by which a simulated town differs from its model."""

import math
from dataclasses import dataclass, fields
from typing import Any

from leakkit._checks import number, whole

# Our estimates for an ordinary town, not measurements. docs/guides/simulation.md explains each.
_ROUGH: dict[str, Any] = {
    "noise_m": 0.03,
    "height_error_m": 0.4,
    "drift_m": 0.05,
    "temperature_m": 0.02,
    "district_cv": 0.05,
    "slow_cv": 0.04,
    "shape_error": 0.125,
    "ageing": 0.4,
    "prv_offset_m": 0.3,
    "prv_wander_m": 0.05,
    "prv_droop_m": 0.25,
    "old_leaks": 0.2,
    "shut_valves": 2,
    "throttled_valves": 2,
}


@dataclass(frozen=True, kw_only=True)
class Mismatch:
    """How far the truth is from the model. `simulate` describes each field."""

    diameter_error: float = 0.1
    roughness_error: float = 0.1
    demand_error: float = 0.1
    pattern_error: float = 0.0
    demand_cv: float = 0.2
    town_cv: float = 0.0
    daily_cv: float = 0.0
    season: float = 0.0
    noise_m: float = 0.005
    offset_m: float = 0.0
    flow_noise: float = 0.005
    decimals: int | None = 2
    closed: int | tuple[str, ...] = 0
    height_error_m: float = 0.0
    drift_m: float = 0.0
    temperature_m: float = 0.0
    district_cv: float = 0.0
    slow_cv: float = 0.0
    shape_error: float = 0.0
    ageing: float = 0.0
    prv_offset_m: float = 0.0
    prv_wander_m: float = 0.0
    prv_droop_m: float = 0.0
    old_leaks: float = 0.0
    shut_valves: int = 0
    throttled_valves: int = 0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.type is float):
            number(name, getattr(self, name), 0, math.inf if name.endswith("_m") else 0.9)
        for name in (field.name for field in fields(self) if field.type is int):
            whole(name, getattr(self, name), 0)
        if self.decimals is not None:
            whole("decimals", self.decimals, 0, 9)
        if not isinstance(self.closed, tuple):
            whole("closed", self.closed, 0)

    @property
    def alters_hydraulics(self) -> bool:
        """Whether the town has errors that a `Scenario` cannot express, and so needs a `TownEngine`."""
        return any((self.prv_offset_m, self.prv_wander_m, self.prv_droop_m, self.old_leaks, self.throttled_valves))

    @classmethod
    def rough(cls, **sizes: Any) -> "Mismatch":
        """The rough town, which also has the lasting errors of real networks. `sizes` replace their usual sizes."""
        return cls(**_ROUGH | sizes)
