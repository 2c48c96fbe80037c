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
from leakkit.planning.limits import Check, Limits, Night
from leakkit.planning.step_tests import Shut, Step, StepTests

_LEAST_GAIN = 0.05  # of the expected search, below which a step is not worth making: our estimate
_VALVE_COST = 1.05  # the factor by which a further valve must shorten the search to be worth turning: our choice
# Budgets of time:
_BEAM, _BEAM_BY_SIZE, _ROUNDS = 8, 2, 8  # steps that are varied in a round: overall, and for each number of valves
_POCKETS = (24, 8, 4, 2)  # the best steps of 1, 2, ... valves, which are tried as additions to those
_CAUSES_TO_BAR, _MOST_FAILURES = 8, 30  # failures of EPANET's check, after which mains and then the search are given up

Nights = Callable[[pd.Timestamp], Night]


class Planner:
    """The step tests that can be made at `times` within the `limits`."""

    def __init__(
        self, valves: Valves, use: NightUse, times: Iterable[pd.Timestamp], limits: Limits, night: Nights
    ) -> None:
        self.limits, self.night, groups = limits, night, dict[bytes, dict[pd.Timestamp, Use]]()
        for time in times:
            one = use.at(time)
            groups.setdefault(one.closed.tobytes(), {})[time] = one
        self.groups = [StepTests(valves, uses, limits) for uses in groups.values()]
        self.tests_at = {time: tests for tests, uses in zip(self.groups, groups.values(), strict=True) for time in uses}
        self.cuts = {tests: Cuts(tests.supply, limits.kept(valves.model)) for tests in self.groups}


class StepSearch:
    """For one `belief`.

    For a step that follows `last` in the same night, each valve that must be shut anew counts against it.
    """

    def __init__(self, planner: Planner, belief: Belief, last: Step | None = None) -> None:
        self._planner, self._belief, self._last = planner, belief, last
        self._steps: list[Step] = []
        self._known = {tests: set[Shut]() for tests in planner.groups}
        self._tried = {tests: set[frozenset[int]]() for tests in planner.groups}
        self._varied, self._mains, self.failures = set[Step](), set[int](), 0
        self._starving: list[tuple[frozenset[int], int]] = []  # links whose shutting starves a junction
        self.pressures: dict[Step, float] = {}  # the least, of each step that has passed
        for tests in planner.groups:
            self._try(tests, planner.cuts[tests].first(belief.probability, planner.limits.valves))
        if last is not None:
            self._vary([last])
        self._improve()

    def best(self, is_wanted: Callable[[Step], bool] = bool, key: Callable[[Step], Any] | None = None) -> Step | None:
        """The best, or the first by `key`, that is worth making, is wanted and passes EPANET's check."""
        most = (1 - _LEAST_GAIN) * self._belief.search
        while self.failures < _MOST_FAILURES:
            useful = (one for one in self._steps if one.search < most and is_wanted(one))
            step = min(useful, key=key or self._rank, default=None)
            if step is None or step in self.pressures:
                return step
            if (found := self._check(step.shut, step.time)).passes:
                self.pressures[step] = found.least_pressure
            else:
                self._give_up(step, found.starved)
        return None

    def _rank(self, step: Step) -> tuple[Any, ...]:
        work = 0 if self._last is None else len(step.turned - self._last.turned)
        return step.search * _VALVE_COST**work, len(step.turned), step.demand, step.shut

    def _check(self, shut: Shut, time: pd.Timestamp) -> Check:
        tests, limit = self._planner.tests_at[time], self._planner.limits.pressure
        return self._planner.night(time).check(shut, tests.cut_off(shut)[tests.supply.of_node], self._belief, limit)

    def _give_up(self, step: Step, starved: int | None) -> None:
        """Find the fewest of its valves that starve a junction, and give up every step that would do the same."""
        self.failures += 1
        self._steps.remove(step)
        if starved is None:
            return
        cause = step.shut
        for link in step.shut:
            fewer = tuple(one for one in cause if one != link)
            other = self._check(fewer, step.time).starved if fewer else None
            if other is not None and self._planner.tests_at[step.time].keep_supplied([step.shut], other)[0]:
                cause, starved = fewer, other
        self._starving.append((frozenset(cause), starved))
        if len(self._starving) % _CAUSES_TO_BAR == 0:  # the mains are then given up altogether
            flow = np.abs(self._planner.night(step.time).states[-1].flow)
            usual = np.median([flow[list(links)].max() for links, _ in self._starving[-_CAUSES_TO_BAR:]])
            self._mains.update(np.flatnonzero(flow >= usual).tolist())
        self._steps = self._allowed(self._steps)
        self._improve()

    def _allowed(self, steps: list[Step]) -> list[Step]:
        barred = {one for one in steps if not self._mains.isdisjoint(one.shut)} if self._mains else set()
        for (cause, node), tests in product(self._starving, self._planner.groups):
            if like := [one for one in steps if cause.issubset(one.shut) and self._planner.tests_at[one.time] is tests]:
                barred.update(compress(like, tests.keep_supplied([one.shut for one in like], node)))
        return [one for one in steps if one not in barred or one in self.pressures] if barred else steps

    def _improve(self) -> None:
        for _ in range(_ROUNDS):
            by_size = self._by_size(_BEAM_BY_SIZE)
            beam = {*nsmallest(_BEAM, self._steps, self._rank), *(one for some in by_size.values() for one in some)}
            if not (fresh := sorted(beam - self._varied, key=self._rank)):
                return
            self._vary(fresh)

    def _vary(self, steps: list[Step]) -> None:
        self._varied.update(steps)
        by_size = self._by_size(max(_POCKETS))
        pockets = [one for size, count in enumerate(_POCKETS, 1) for one in by_size.get(size, [])[:count]]
        for tests in self._planner.groups:
            own = [one for one in steps if self._planner.tests_at[one.time] is tests]
            self._try(tests, (shut for one in own for shut in self._around(one, tests, pockets)))

    def _around(self, step: Step, tests: StepTests, pockets: list[Step]) -> Iterator[frozenset[int]]:
        shut = frozenset(step.shut)
        yield from self._planner.cuts[tests].beside(shut)
        # Two regions may share a valve, which is then not needed.
        for other in pockets:
            if len(shut.symmetric_difference(other.shut)) <= self._planner.limits.valves:
                yield shut.union(other.shut)

    def _by_size(self, count: int) -> dict[int, list[Step]]:
        found: dict[int, list[Step]] = {}
        for step in self._steps:
            found.setdefault(step.valves, []).append(step)
        return {size: nsmallest(count, some, self._rank) for size, some in found.items()}

    def _try(self, tests: StepTests, sets: Iterable[frozenset[int]]) -> None:
        fresh = [one for one in dict.fromkeys(sets) if one not in self._tried[tests]]
        self._tried[tests].update(fresh)
        self._steps += self._allowed(list(tests.rate(fresh, self._belief, self._known[tests])))
