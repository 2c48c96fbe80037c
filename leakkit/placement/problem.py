"""What every placement method is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.readings import is_pressure
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.search.subsets import Extend, Limits


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `place`, checked and in SI units."""

    net: Network
    candidates: tuple[Sensor, ...]  # pressure sensors and flow meters that are neither forbidden nor installed
    installed: tuple[Sensor, ...]  # of any kind
    limits: Limits  # how many candidates may be taken, what each costs, and the budget
    pipes: Array  # the links to watch
    junctions: Array  # the same area, for methods that put leaks at junctions
    leak_flow: float
    demand_cv: float
    noise_m: float
    seed: int

    @property
    def measuring(self) -> tuple[Sensor, ...]:
        """The installed sensors that read a junction's pressure or a link's flow."""
        return tuple(one for one in self.installed if one.kind == "flow" or is_pressure(self.net, one))


@dataclass(frozen=True, eq=False)
class ScoredLayout:
    """A layout, as positions in `Problem.candidates`, and its figures together with the installed sensors."""

    layout: Sequence[int]
    figures: Mapping[str, float]  # the first is the objective; names carry their unit and are unique among methods


@dataclass(frozen=True, eq=False)
class Choice:
    """What a method found. See `Placement` for the meanings."""

    best: ScoredLayout
    curve: Sequence[ScoredLayout]  # at most one for each number of new sensors, in rising order
    one_more: ScoredLayout | None = None
    front: pd.DataFrame | None = None
    by_pipe: pd.Series | None = None
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # fit for JSON


def with_one_more(
    layout: Sequence[int], sites: int, extend: Extend, step: Callable[[list[int]], ScoredLayout]
) -> ScoredLayout | None:
    """The `step` of `layout` with the best of the other sites added, whatever that costs."""
    others = np.setdiff1d(np.arange(sites), layout)
    return step([*layout, int(others[extend(layout, others).argmin()])]) if len(others) else None


def sample_note(drawn: int, total: int, what: str) -> list[str]:
    """A note if only some of the pipes or junctions were used, and otherwise none."""
    return [f"The figures are for {drawn:,} of the {total:,} {what}, drawn at random."] if drawn < total else []
