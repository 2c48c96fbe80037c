"""Narrowing the losses by what crews have found in the field."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.detection.sequential.attribution import likeliest
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.estimator import Estimator
from leakkit.detection.sequential.hours import HOUR, seconds
from leakkit.detection.sequential.operations import FLUSHING, Operation
from leakkit.error_model.series import WEEK
from leakkit.errors import ScadaError
from leakkit.localisation.field.night_use import NightUse
from leakkit.localisation.field.tables import FOUND, STEP, STEP_TEST_MARGIN, Entry
from leakkit.localisation.field.weighing import Evidence, OtherLeak, mixed_with_prior
from leakkit.monitoring.repairs import SAME_REPAIR_HOURS
from leakkit.monitoring.state import MonitorState
from leakkit.network.valves import Valves
from leakkit.scada import Scada

_SWEEPS = 2  # over losses that run together, each weighed beside the others as they then stand; a budget of time


@dataclass(frozen=True, eq=False)
class Narrowed:
    """The state's `changes`, in which the losses at `positions` have been moved to where the findings put them."""

    changes: list[Change]
    positions: set[int] = field(default_factory=set)
    used: set[Entry] = field(default_factory=set)
    warnings: tuple[str, ...] = ()  # on the findings of the losses that still run


class FieldWork:
    """The findings of one run. The state does not keep them, so a wrong entry can be put right."""

    def __init__(self, entries: Sequence[Entry], valves: Valves, scada: Scada) -> None:
        for one in (one for one in entries if one.time is None):
            raise ScadaError(f"{one.place}: the finding has no time, which tells the loss that it is about.")
        self.entries, self._valves, self._clock = entries, valves, scada.clock
        self._evidence: dict[tuple[Entry, ...], Evidence] = {}

    def operations(self) -> list[Operation]:
        """The hours of the step tests, which are not watched."""
        spans = [
            (one.time - STEP_TEST_MARGIN, one.time + STEP_TEST_MARGIN)
            for one in self.entries
            if one.kind == STEP and one.time
        ]
        return [Operation.between(FLUSHING, _hour(start), _hour(end)) for start, end in spans]

    def narrowed(self, state: MonitorState, estimator: Estimator, until: float = np.inf) -> Narrowed:
        """The losses as narrowed by the findings up to the hour `until`; equation 2 in docs/methods/monitoring.md.

        With a finite `until`, only the losses that still run are narrowed.
        """
        changes, size = state.changes, len(self._valves.at)
        losses = {at: one for at, one in enumerate(changes) if one.is_loss}
        own = {at: self._during(one, until) for at, one in losses.items() if one.end is None or np.isinf(until)}
        if not (own := {at: entries for at, entries in own.items() if entries}):
            return Narrowed(changes)
        # The area of a loss that `locate` has refitted covers the estimator's too.
        first = {at: _by_link(one, size) + _by_link(estimator.state.changes[at], size) for at, one in losses.items()}
        where, conflicts, used = {at: one / one.sum() for at, one in first.items()}, {}, set[Entry]()
        for at in list(own) * (_SWEEPS if len(own) > 1 else 1):
            loss, evidence = losses[at], self._evidence_of(own[at], estimator)
            flow = max(*(float(loss.reached(_hour(one.time))) for one in own[at]), 1e-9)
            others = [OtherLeak(where[other], partial(_flow, one)) for other, one in losses.items() if other != at]
            leaks = mixed_with_prior(first[at], np.full(size, flow), estimator.causes.rate[:size])
            weighed = evidence.weigh(leaks, others, partial(_share, loss, flow))
            where[at] = np.bincount(leaks.links[:, 0], np.exp(weighed.leaks.log_probability), size)
            causes = likeliest(where[at])
            changes[at] = replace(loss, causes=causes, probabilities=where[at][causes])
            conflicts[at] = weighed.conflicts if loss.end is None else {}
            used.update(evidence.entries)
        warnings = {entries: text for some in conflicts.values() for entries, text in some.items()}
        return Narrowed(changes, set(own), used, tuple(warnings.values()))

    def _during(self, loss: Change, until: float) -> tuple[Entry, ...]:
        """The findings from the time in which `loss` ran. A find may be written down some days after the repair."""
        end = np.inf if loss.end is None else loss.end
        return tuple(
            one
            for one in self.entries
            if loss.start <= _hour(one.time) < min(until, end + SAME_REPAIR_HOURS * (one.kind == FOUND))
        )

    def _evidence_of(self, entries: tuple[Entry, ...], estimator: Estimator) -> Evidence:
        if entries not in self._evidence:
            steps = [_hour(one.time) for one in entries if one.kind == STEP]
            night = self._night_use(estimator, max(steps)) if steps else None
            kept = [one for one in entries if night or one.kind != STEP]
            self._evidence[entries] = Evidence(kept, self._valves, night)
        return self._evidence[entries]

    def _night_use(self, estimator: Estimator, hour: float) -> NightUse | None:
        """From the last week of readings before `hour`, or else from the first that the state still holds."""
        hours, size = estimator.state.hours.number, len(self._valves.at)
        if (conditions := estimator.conditions(hours[: max(np.searchsorted(hours, hour), WEEK)][-WEEK:])) is None:
            return None
        rows, losses = seconds(conditions.index) / HOUR, [one for one in estimator.state.changes if one.is_loss]
        leaks = [(one.size_at(rows).clip(0), _by_link(one, size)) for one in losses]
        return NightUse(conditions, leaks, self._clock, estimator.state.origin)


def _hour(time: pd.Timestamp | None) -> float:
    assert time is not None
    return time.timestamp() / HOUR


def _flow(loss: Change, entry: Entry) -> float:
    return max(float(loss.size_at(_hour(entry.time))), 0.0)


def _share(loss: Change, flow: float, entry: Entry) -> float:
    return _flow(loss, entry) / flow


def _by_link(loss: Change, size: int) -> Array:
    return np.bincount(loss.causes, loss.probabilities, size)[:size]
