"""EPANET with what a true town has and its model lacks: old leaks, throttled pipes, imperfect PRVs and changes."""

from dataclasses import replace
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.engine import Engine
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.simulation.changes import ChangeSet
from leakkit.simulation.town import Town

_DROOP_TOLERANCE = 1e-3  # m, a tenth of what loggers resolve
_MAX_DROOP_ITERATIONS = 12  # after these, a PRV that opens and closes in turn stays as it is: our estimate


class TownEngine(Engine):
    """An engine for one run of `count` steps of `step` seconds, which begins at the model time `first`."""

    def __init__(self, town: Town, changes: ChangeSet, first: float, count: int, step: int) -> None:
        super().__init__(town.net, reusable=False)
        town.add_throttles_and_old_leaks(self.session)
        self._changes, self._first, self._step = changes, first, step
        self._valves = np.flatnonzero(town.net.model.links.kind == "prv")
        self._setting_errors, self._droop_per_flow = town.prv_errors(count, step)
        self._held: dict[int, float] = {}
        self._present_droop = np.zeros(len(self._valves))  # m, by which each PRV droops at present
        self._jacobian = np.eye(len(self._valves))

    def step(self, scenario: Scenario, **options: Any) -> Solution:
        elapsed = scenario.time - self._first
        held, raised = self._changes.held(elapsed), self._changes.setting_changes(elapsed)[self._valves]
        scenario = replace(scenario, held={**scenario.held, **held})
        if held != self._held:
            self.session.hold(scenario.held)
            self.session.set_links({link: one for link, one in held.items() if one != self._held.get(link)})
            self._held = held
        solution = self._solve_with_droop(
            scenario, self._setting_errors[max(int(elapsed // self._step), 0)] + raised, options
        )
        solution.setting[self._valves] += raised
        return solution

    def _solve_with_droop(self, scenario: Scenario, above: Array, options: dict[str, Any]) -> Solution:
        """Find all droops together by Broyden's method, since PRVs that feed one zone take flow from each other."""
        outlets, before, change = self._model.links.end[self._valves], None, np.empty(0)
        for _ in range(_MAX_DROOP_ITERATIONS):
            # Moving the outlet's ground, and not the setting, leaves the valve's own controls and rules at work.
            self.session.raise_junctions(outlets, above - self._present_droop)
            solution = super().step(scenario, **options)
            residual = self._present_droop - self._droop_per_flow * np.maximum(solution.flow[self._valves], 0)
            if (np.abs(residual) <= _DROOP_TOLERANCE).all():
                return solution
            if before is not None:
                self._jacobian += np.outer(residual - before - self._jacobian @ change, change) / (change @ change)
            before, change = residual, -np.linalg.lstsq(self._jacobian, residual)[0]
            self._present_droop = self._present_droop + change
        self._present_droop, self._jacobian = np.zeros(len(outlets)), np.eye(len(outlets))
        return solution
