"""What every localisation method is given, and what it gives back. Arrays have an entry for each link."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions


@dataclass(frozen=True, eq=False)
class Problem:
    conditions: Conditions
    suspect: Array  # the rows in which the leak runs; the others, if any, are the reference
    prior: Array  # adds up to 1, and is 0 for links that are no candidates
    leaks: int = 1
    fewer: bool = False  # whether `leaks` is only the most there can be
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Combinations:
    """Sets of simultaneous leaks, best first."""

    links: Array  # sets × leaks
    flows: Array
    log_probability: Array

    def ranking(self, size: int) -> "Ranking":
        """Each of `size` links gets the probability of the sets that hold it, and its flow in the best of them."""
        score, flow = np.full(size, -np.inf), np.full(size, np.nan)
        np.logaddexp.at(score, self.links.ravel(), np.repeat(self.log_probability, self.links.shape[1]))
        links, first = np.unique(self.links, return_index=True)
        flow[links] = np.where(np.isfinite(score[links]), self.flows.ravel()[first], np.nan)
        return Ranking(score, np.exp(score).clip(0, 1), flow, combinations=self if self.links.shape[1] > 1 else None)


@dataclass(frozen=True, eq=False)
class Ranking:
    """None stands for what a method does not give. See `Location` for the meanings."""

    score: Array  # higher is likelier
    probability: Array | None = None
    flow: Array | None = None
    leak_probability: float | None = None
    area: Array | None = None  # the links to search, from a method without probabilities
    combinations: Combinations | None = None
    counts: Array | None = None  # the probability of 0, 1, ... leaks
    explained: float | None = None
    misfit: float | None = None
    readings: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # figures of the method's own, fit for JSON
