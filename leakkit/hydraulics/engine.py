"""Solving scenarios with EPANET."""

import threading
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Status
from leakkit.epanet.model import CLOSED
from leakkit.epanet.session import Session
from leakkit.errors import HydraulicError, OptionError
from leakkit.hydraulics.scenario import Scenario, Solution, midpoint_elevation
from leakkit.network import Network, graph

# Relative changes of flow, tried in turn. Differences need more than a file's usual accuracy, but rounding keeps some
# networks from the tightest that EPANET accepts. The last is EPANET's default.
_ACCURACIES = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
_USUAL_ACCURACY = 1e-6  # tests/epanet/test_packaged.py checks the heads that it gives
_TRIALS = 40  # at each accuracy; our estimate
_LAST_TRIALS = (200, 2000)  # the last attempt takes the file's trials, within EPANET's default and a time budget
_FROZEN_TRIALS = 20  # that follow the last attempt, at fixed statuses; our estimate
_BROYDEN_STEPS = 100  # our estimate
_LEAK_ATOL, _LEAK_RTOL = 1e-9, 1e-6  # m³/s, and relative as the usual accuracy: when a leak's outflow has converged
_local = threading.local()


def engine(net: Network) -> "Engine":
    """This thread's engine for `net`, kept as long as the network is."""
    engines = _local.__dict__.setdefault("engines", weakref.WeakKeyDictionary())
    if net not in engines:
        engines[net] = Engine(net)
    return engines[net]


class Engine:
    """EPANET held in memory. `solve` gives a snapshot; `begin`, `step` and `session.advance` make a run."""

    def __init__(self, net: Network, *, reusable: bool = True) -> None:
        self._name, self._model = net.name, net.model
        self._open = partial(Session, net.deck, net.model, reusable=reusable)
        self.session = self._open()
        self._is_consistent = True  # False while the session is half changed, as after Ctrl-C
        self._cut_off = (b"", np.empty(0, dtype=bool))
        self._feeding: Array | None = None
        self._ruled = {link for link, _ in net.model.rule_actions}
        self._sites = np.empty(0, dtype=int)

    def solve(self, scenario: Scenario, *, accuracy: float = _USUAL_ACCURACY) -> Solution:
        """Solve one snapshot, or raise HydraulicError. What was solved before changes no bit of the result."""
        self.begin(scenario)
        return self.step(scenario, accuracy=accuracy)

    def solve_refined(self, scenario: Scenario, *, accuracy: float = _USUAL_ACCURACY) -> Solution:
        """Solve as `solve` does, and then iterate once more.

        EPANET stops when the flows have converged, and its heads can then be one iteration behind.
        """
        self.begin(scenario)
        demand = self._load(scenario)
        self._balance_leaks(scenario, demand, accuracy)
        with suppress(HydraulicError):
            return self._solution(scenario, demand, self._balance_leaks(scenario, demand, _USUAL_ACCURACY))
        return self.solve(scenario, accuracy=accuracy)

    def begin(self, scenario: Scenario) -> None:
        """Set pipes, leak sites, tank levels and link settings."""
        held = _held(scenario)
        if not self._is_consistent or not self.session.lost_controls <= held.keys():
            self.session, self._is_consistent = self._open(), True
        model, session = self._model, self.session
        for link in held:
            if model.links.kind[link] == "cv":
                name = model.links.id[link]
                raise OptionError(f"Pipe {name} has a check valve, so only the water opens and closes it.", [name])
        split = sorted({leak.link: leak.position for leak in scenario.leaks if leak.link >= 0}.items())
        self._is_consistent = False
        session.set_pipes(scenario.roughness, scenario.diameter)
        session.split({link: (at, float(midpoint_elevation(model, link, at))) for link, at in split})
        outlets = self._outlets(scenario)
        session.set_outlets(outlets.tolist())
        self._sites = outlets[: len(scenario.leaks)]
        session.set_tanks(model.heads_at(scenario.time) if scenario.head is None else scenario.head)
        session.hold(held)
        session.restart(scenario.time, scenario.settings(model) | held)
        self._is_consistent = True

    def step(self, scenario: Scenario, *, accuracy: float = _USUAL_ACCURACY) -> Solution:
        """Solve at the present time. Only demands, reservoir heads and leak sizes may differ from `begin`."""
        demand = self._load(scenario)
        return self._solution(scenario, demand, self._balance_leaks(scenario, demand, accuracy))

    def _load(self, scenario: Scenario) -> Array:
        """Set what changes with time, and return the demands."""
        model, session, time = self._model, self.session, scenario.time
        demand = model.demands_at(time) if scenario.demand is None else scenario.demand
        self._is_consistent = False
        session.set_reservoirs(model.heads_at(time) if scenario.head is None else scenario.head)
        held = _held(scenario)
        # Rules cannot be switched off for one link alone, so what they did to a held link is undone.
        session.set_links({pump: speed for pump, speed in model.speeds_at(time).items() if pump not in held})
        session.set_links({link: setting for link, setting in held.items() if link in self._ruled})
        return demand

    def _solution(self, scenario: Scenario, demand: Array, leak_flow: Array) -> Solution:
        model, self._is_consistent = self._model, True
        head, flow, outflow, status, setting = self.session.results()
        for link, imposed in scenario.flow.items():
            flow[link] = imposed
            for node, inflow in ((model.links.start[link], -imposed), (model.links.end[link], imposed)):
                outflow[node] += inflow if node >= model.n_junctions else 0.0
        cut_off = self._cut_off_by(status > int(Status.CLOSED))
        filled = replace(scenario, demand=demand, head=head[model.n_junctions :].copy())
        return Solution(filled, head, flow, outflow, status, setting, leak_flow, cut_off)

    def _cut_off_by(self, is_open: Array) -> Array:
        """The nodes that have no supply when these links are open.

        Searching the graph takes as long as a solution. So a set of links that is known to feed every node is kept, and
        there is no search while they are all open.
        """
        if self._feeding is not None and not (self._feeding & ~is_open).any():
            return np.zeros(len(self._model.nodes.id), dtype=bool)
        if self._cut_off[0] != is_open.tobytes():
            self._cut_off = (is_open.tobytes(), graph.cut_off(self._model, is_open))
            if not self._cut_off[1].any():
                both = is_open if self._feeding is None else is_open & self._feeding
                self._feeding = is_open if graph.cut_off(self._model, both).any() else both
        return self._cut_off[1]

    def _outlets(self, scenario: Scenario) -> Array:
        """The session's node for each leak, then for each end of each imposed flow."""
        links, session = self._model.links, self.session
        nodes = [leak.node if leak.link < 0 else session.midpoint(leak.link) for leak in scenario.leaks]
        ends = [session.node(end) for link in scenario.flow for end in (links.start[link], links.end[link])]
        return np.array(nodes + ends, dtype=int)

    def _balance_leaks(self, scenario: Scenario, demand: Array, accuracy: float) -> Array:
        """Solve the network with the scenario's leaks, and return their outflows."""
        session, leaks, sites = self.session, scenario.leaks, self._sites
        flow, coefficient, exponent = (
            np.array([getattr(leak, name) for leak in leaks]) for name in ("flow", "coefficient", "exponent")
        )
        imposed = [sign * value for value in scenario.flow.values() for sign in (1, -1)]

        def emitted(guess: Array) -> Array:
            session.set_demands(demand, np.concatenate([flow + guess, imposed]))
            self._balance(accuracy, scenario.time)
            return coefficient * np.maximum(session.pressures(sites), 0) ** exponent if coefficient.any() else guess

        guess = np.zeros(len(leaks))
        if not self._model.has_emitters:
            # EPANET has one exponent and one rule on backflow for all emitters.
            exponents = set(exponent[coefficient > 0].tolist())
            session.set_emitters(sites, coefficient if len(exponents) == 1 else guess, max(exponents, default=0))
            if len(exponents) <= 1:
                return flow + emitted(guess)
        # Broyden's method on the outflows of the emitters that EPANET cannot hold.
        jacobian, residual = np.eye(len(leaks)), guess - emitted(guess)
        for _ in range(_BROYDEN_STEPS):
            if (np.abs(residual) <= _LEAK_ATOL + _LEAK_RTOL * guess).all():
                return flow + guess
            change = np.maximum(guess - np.linalg.lstsq(jacobian, residual)[0], guess / 4) - guess  # stays positive
            guess = guess + change
            residual, before = guess - emitted(guess), residual
            jacobian += np.outer(residual - before - jacobian @ change, change) / max(float(change @ change), 1e-300)
        raise HydraulicError(f"{self._name}: the leaks' outflows do not settle at {scenario.time:g} s.")

    def _balance(self, accuracy: float, time: float) -> None:
        """Solve at `accuracy`, or at the nearest looser one that EPANET reaches."""
        options, balance = self._model.options, self.session.project.balance
        if any(balance(tried, _TRIALS) for tried in _ACCURACIES if tried >= accuracy):
            return
        trials = int(np.clip(options.trials, *_LAST_TRIALS))
        if not balance(max(options.accuracy, _ACCURACIES[-1]), trials, _FROZEN_TRIALS):
            self._is_consistent = True
            raise HydraulicError(f"{self._name}: EPANET finds no balanced solution at {time:g} s.")


def _held(scenario: Scenario) -> dict[int, float]:
    """The settings that controls may not change. A link with an imposed flow is closed."""
    return {**scenario.held, **dict.fromkeys(scenario.flow, CLOSED)}


def carried_settings(solution: Solution, links: Array) -> Mapping[int, float]:
    """The settings of `links` in a solution, to start another scenario from."""
    return dict(zip(links.tolist(), solution.setting[links].tolist(), strict=True))
