"""The search for the best step tests: a beam search over sets of valves, whose winners EPANET then checks."""

from collections.abc import Callable, Iterable, Iterator
from heapq import nsmallest
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from leakkit.localisation.field.night_use import NightUse, Use
from leakkit.network.valves import Valves
from leakkit.planning.belief import Belief
from leakkit.planning.cuts import Cuts
from leakkit.planning.limits import StepLimits
from leakkit.planning.pressure_check import NightStates, PressureCheck
from leakkit.planning.step_tests import ShutLinks, Step, StepRater

_MIN_STEP_GAIN = 0.05  # a step is worth making if it saves this share of the search length: our estimate
_VALVE_COST = 1.05  # the factor by which a further valve must shorten the search to be worth turning: our choice
# Time budgets:
_BEAM_WIDTH, _BEAM_WIDTH_BY_SIZE = 8, 2  # the best steps are varied in a round: overall, and for each number of valves
_MAX_ROUNDS = 8
_SMALL_STEPS = (24, 8, 4, 2)  # how many of the best steps with 1, 2, 3 and 4 valves are joined to each of those
_FAILURES_TO_BAN_MAINS = 8  # after so many steps with too low a pressure, links with as much flow are not shut
_MAX_FAILURES = 30  # of the pressure check, after which the search ends

StatesAt = Callable[[pd.Timestamp], NightStates]


class StepSpace:
    """The step tests that can be made at `times` within the `limits`.

    Times at which the same links are closed share a rater, because the same valves then cut off the same pipes.
    """

    def __init__(
        self, valves: Valves, use: NightUse, times: Iterable[pd.Timestamp], limits: StepLimits, states_at: StatesAt
    ) -> None:
        self.limits, self.states_at, groups = limits, states_at, dict[bytes, dict[pd.Timestamp, Use]]()
        for time in times:
            one = use.at(time)
            groups.setdefault(one.closed.tobytes(), {})[time] = one
        self.raters = [StepRater(valves, uses, limits) for uses in groups.values()]
        self.rater_at = {time: rater for rater, uses in zip(self.raters, groups.values(), strict=True) for time in uses}
        self.cuts = {rater: Cuts(rater.supply, limits.protected_nodes(valves.model)) for rater in self.raters}


class StepSearch:
    """The search in a `space` for one `belief`.

    If the step follows the step `last` in the same night, each valve that must be shut anew counts against it.
    """

    def __init__(self, space: StepSpace, belief: Belief, last: Step | None = None) -> None:
        self._space, self._belief, self._last = space, belief, last
        self._steps: list[Step] = []
        self._rated = {rater: set[ShutLinks]() for rater in space.raters}
        self._tried = {rater: set[frozenset[int]]() for rater in space.raters}
        self._varied, self._banned_mains, self.failures = set[Step](), set[int](), 0
        self._low_pressure_causes: list[tuple[frozenset[int], int]] = []  # links, and the junction that needs them
        self.pressures: dict[Step, float] = {}  # the least pressure of each step that has passed the check
        for rater in space.raters:
            self._try(rater, space.cuts[rater].initial(belief.probability, space.limits.valves))
        if last is not None:
            self._vary([last])
        self._beam_search()

    def best(self, is_wanted: Callable[[Step], bool] = bool, key: Callable[[Step], Any] | None = None) -> Step | None:
        """The best step that is worth making, `is_wanted` and passes the pressure check. `key` gives another order."""
        most = (1 - _MIN_STEP_GAIN) * self._belief.search
        while self.failures < _MAX_FAILURES:
            useful = (one for one in self._steps if one.search < most and is_wanted(one))
            step = min(useful, key=key or self._rank, default=None)
            if step is None or step in self.pressures:
                return step
            if (found := self._check(step.shut, step.time)).passes:
                self.pressures[step] = found.least_pressure
            else:
                self._reject(step, found.low_junction)
        return None

    def _rank(self, step: Step) -> tuple[Any, ...]:
        work = 0 if self._last is None else len(step.valve_ids - self._last.valve_ids)
        return step.search * _VALVE_COST**work, len(step.valve_ids), step.demand, step.shut

    def _check(self, shut: ShutLinks, time: pd.Timestamp) -> PressureCheck:
        rater, limit = self._space.rater_at[time], self._space.limits.pressure
        return self._space.states_at(time).check(shut, rater.cut_off(shut)[rater.supply.of_node], self._belief, limit)

    def _reject(self, step: Step, low_junction: int | None) -> None:
        """Find the fewest of its valves that leave a junction too low, and drop every step that would do the same."""
        self.failures += 1
        self._steps.remove(step)
        if low_junction is None:
            return
        cause = step.shut
        for link in step.shut:
            fewer = tuple(one for one in cause if one != link)
            other = self._check(fewer, step.time).low_junction if fewer else None
            if other is not None and self._space.rater_at[step.time].keeps_supplied([step.shut], other)[0]:
                cause, low_junction = fewer, other
        self._low_pressure_causes.append((frozenset(cause), low_junction))
        if len(self._low_pressure_causes) % _FAILURES_TO_BAN_MAINS == 0:
            flow = np.abs(self._space.states_at(step.time).states[-1].flow)
            latest = self._low_pressure_causes[-_FAILURES_TO_BAN_MAINS:]
            usual = np.median([flow[list(links)].max() for links, _ in latest])
            self._banned_mains.update(np.flatnonzero(flow >= usual).tolist())
        self._steps = self._allowed(self._steps)
        self._beam_search()

    def _allowed(self, steps: list[Step]) -> list[Step]:
        """Without those that earlier failures rule out. Cutting the low junction off altogether is no failure."""
        banned = {one for one in steps if not self._banned_mains.isdisjoint(one.shut)} if self._banned_mains else set()
        for (cause, node), rater in product(self._low_pressure_causes, self._space.raters):
            if like := [one for one in steps if cause.issubset(one.shut) and self._space.rater_at[one.time] is rater]:
                banned.update(compress(like, rater.keeps_supplied([one.shut for one in like], node)))
        return [one for one in steps if one not in banned or one in self.pressures] if banned else steps

    def _beam_search(self) -> None:
        for _ in range(_MAX_ROUNDS):
            by_size = self._best_by_size(_BEAM_WIDTH_BY_SIZE)
            beam = set(nsmallest(_BEAM_WIDTH, self._steps, self._rank)).union(*by_size.values())
            if not (fresh := sorted(beam - self._varied, key=self._rank)):
                return
            self._vary(fresh)

    def _vary(self, steps: list[Step]) -> None:
        self._varied.update(steps)
        by_size = self._best_by_size(max(_SMALL_STEPS))
        small_steps = [one for size, count in enumerate(_SMALL_STEPS, 1) for one in by_size.get(size, [])[:count]]
        for rater in self._space.raters:
            own = [one for one in steps if self._space.rater_at[one.time] is rater]
            self._try(rater, (shut for one in own for shut in self._neighbours(one, rater, small_steps)))

    def _neighbours(self, step: Step, rater: StepRater, small_steps: list[Step]) -> Iterator[frozenset[int]]:
        shut = frozenset(step.shut)
        yield from self._space.cuts[rater].neighbours(shut)
        # Two regions may share a valve, which is then not needed.
        for other in small_steps:
            if len(shut.symmetric_difference(other.shut)) <= self._space.limits.valves:
                yield shut.union(other.shut)

    def _best_by_size(self, count: int) -> dict[int, list[Step]]:
        found: dict[int, list[Step]] = {}
        for step in self._steps:
            found.setdefault(step.valves, []).append(step)
        return {size: nsmallest(count, some, self._rank) for size, some in found.items()}

    def _try(self, rater: StepRater, sets: Iterable[frozenset[int]]) -> None:
        fresh = [one for one in dict.fromkeys(sets) if one not in self._tried[rater]]
        self._tried[rater].update(fresh)
        self._steps += self._allowed(list(rater.rate(fresh, self._belief, self._rated[rater])))
