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
_DROOP_TRIALS = 12  # after these, a PRV that opens and closes in turn stays as it is: our estimate


class TownEngine(Engine):
    """For one run of `count` steps of `step` seconds, from the model time `first`."""

    def __init__(self, town: Town, changes: ChangeSet, first: float, count: int, step: int) -> None:
        super().__init__(town.net, reusable=False)
        town.alter(self.session)
        self._changes, self._first, self._step = changes, first, step
        self._valves = np.flatnonzero(town.net.model.links.kind == "prv")
        self._above, self._droop = town.prv_errors(count, step)
        self._held: dict[int, float] = {}
        self._fall = np.zeros(len(self._valves))  # m, by which each PRV droops at present
        self._jacobian = np.eye(len(self._valves))

    def step(self, scenario: Scenario, **options: Any) -> Solution:
        elapsed = scenario.time - self._first
        held, raised = self._changes.held(elapsed), self._changes.raised(elapsed)[self._valves]
        scenario = replace(scenario, held={**scenario.held, **held})
        if held != self._held:
            self.session.hold(scenario.held)
            self.session.set_links({link: one for link, one in held.items() if one != self._held.get(link)})
            self._held = held
        solution = self._with_droop(scenario, self._above[max(int(elapsed // self._step), 0)] + raised, options)
        solution.setting[self._valves] += raised
        return solution

    def _with_droop(self, scenario: Scenario, above: Array, options: dict[str, Any]) -> Solution:
        """Broyden's method on the droops, since PRVs that feed one zone take flow from each other."""
        outlets, before, change = self._model.links.end[self._valves], None, np.empty(0)
        for _ in range(_DROOP_TRIALS):
            # Moving the outlet's ground, and not the setting, leaves the valve's own controls and rules at work.
            self.session.raise_junctions(outlets, above - self._fall)
            solution = super().step(scenario, **options)
            residual = self._fall - self._droop * np.maximum(solution.flow[self._valves], 0)
            if (np.abs(residual) <= _DROOP_TOLERANCE).all():
                return solution
            if before is not None:
                self._jacobian += np.outer(residual - before - self._jacobian @ change, change) / (change @ change)
            before, change = residual, -np.linalg.lstsq(self._jacobian, residual)[0]
            self._fall = self._fall + change
        self._fall, self._jacobian = np.zeros(len(outlets)), np.eye(len(outlets))
        return solution
