"""Solving many scenarios: by the kernel where a solved state's statuses hold, and by EPANET where they do not."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from leakkit._checks import choice, whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.errors import HydraulicError, LeakkitError, OptionError
from leakkit.hydraulics import probes
from leakkit.hydraulics.changes import Changes, on_lines
from leakkit.hydraulics.derivatives import Gradient, Slopes, fill_gradient, leak_flow_rows
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel.system import Sites, System
from leakkit.hydraulics.kernel.tables import FLOW, PRESSURE, SOLVED, UNBALANCED
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.network import Network
from leakkit.network.sensors import Sensor

ENGINES = ("kernel", "epanet")
_TASK = 2_000_000  # links × scenarios in one call of the kernel
_WORTH_A_BASE = 8  # scenarios; EPANET solves fewer sooner than a system is set up
_WORTH_A_PLAN = 400  # scenarios, from which splitting only their own pipes pays for a new plan
_WORTH_A_THREAD = 200  # scenarios for EPANET, from which another thread pays for opening the network again
_QUIET = 5_000_000  # links × scenarios, below which the kernel is done before a progress bar would show


def check_law(net: Network, law: str | None) -> str | None:
    """None for the network's own law."""
    own = net.model.options.head_loss
    if law is None or choice("law", law, (own, "cheng", "quadratic")) == own:
        return None
    if law == "cheng" and own != "darcy-weisbach":
        raise OptionError(f"Cheng's law needs the pipes' roughness as a height, and {net.name} uses {own}.")
    return law


def threads(n_jobs: int) -> int:
    if whole("n_jobs", n_jobs) == 0:
        raise OptionError("n_jobs must be a number of cores, or -1 for all of them; got 0.")
    if n_jobs > 0:
        return min(n_jobs, 4 * (os.cpu_count() or 1))
    from joblib import cpu_count  # it knows a container's limits

    return max(cpu_count() + 1 + n_jobs, 1)


class Job:
    """`changes` to `scenario`. Each of `wanted` lists the probes of one of `tables`.

    With `sensors`, their gradient is found too. With `at_leaks`, so is the pressure at each added leak, and the
    graph may be reduced around the sites that these very changes use, which moves the last digits.
    """

    def __init__(
        self,
        net: Network,
        scenario: Scenario,
        changes: Changes,
        wanted: Sequence[Array],
        *,
        law: str | None = None,
        sensors: Sequence[Sensor] | None = None,
        at_leaks: bool = False,
    ) -> None:
        changes.check(net.model, scenario)
        self.net, self.scenario, self.changes, self.wanted = net, scenario, changes, wanted
        self.law, self.sensors, self.at_leaks = check_law(net, law), sensors or (), at_leaks and changes.n_leaks > 0
        count = len(changes)
        self.tables = [np.empty((count, len(columns))) for columns in wanted]
        self.leak_flow, self.leak_pressure = np.full((2, count, changes.n_leaks), np.nan)
        self.by_epanet = np.zeros(count, dtype=bool)
        self.causes: dict[int, str] = {}
        self.cut_off = np.zeros(len(net.model.nodes.id), dtype=bool)  # in any scenario
        self.gradient = None if sensors is None else Gradient.blank(net, count, len(sensors), len(scenario.flow))
        self._sites = self._choose_sites()
        self._advance: Callable[[int], None] = lambda _: None

    def run(self, base: Solution | None, engine: str, n_jobs: int, refused: Mapping[int, str] | None = None) -> None:
        """`base` is the solution of the scenario, if it has one. `refused` scenarios fail, with the given causes."""
        n_jobs, left = threads(n_jobs), np.arange(len(self.changes))
        if choice("engine", engine, ENGINES) == "epanet" and self.law:
            raise OptionError(f"EPANET does not have the {self.law} law; use engine='kernel'.")
        if refused:
            self.causes.update(refused)
            left = np.setdiff1d(left, list(refused))
        if engine == "kernel" and base is not None and len(left):
            system = System(self.net, base, self.changes, self._sites, self.law)
            is_long = len(left) * len(self.net.model.links.id) > _QUIET
            left = self._watch("Solving", len(left) * is_long, lambda: self._around_base(system, left, n_jobs))
        parts = np.array_split(left, max(min(n_jobs, len(left) // _WORTH_A_THREAD), 1))
        self._watch("EPANET", len(left) * (len(left) > 100), lambda: _each(self._hand_back, parts, n_jobs))
        self._blank(np.array(sorted(self.causes), dtype=int))

    def _watch(self, label: str, total: int, work: Callable[[], Any]) -> Any:
        self._advance = lambda _: None
        if not total:
            return work()
        with progress(label, total) as self._advance:
            return work()

    def _choose_sites(self) -> Sites:
        changes, none = self.changes, np.empty(0, dtype=int)
        if self.gradient is not None or (changes.n_leaks and (len(changes) < _WORTH_A_PLAN or not self.at_leaks)):
            return Sites.everywhere(self.net)
        pipes, nodes = (
            none if one is None else np.unique(one[one >= 0]) for one in (changes.leak_link, changes.leak_node)
        )
        return Sites(pipes, nodes, changes.leak_coefficient is not None)

    def _around_base(self, system: System, which: Array, n_jobs: int) -> Array:
        """Return the scenarios that are left. Those that share a line start from that line's own solution."""
        rows = self.changes.rows
        if rows is None:
            return self._around(system, which, n_jobs)
        if not self.changes.n_leaks:
            return self._around_others(self._around(system, which, n_jobs), n_jobs)
        rows = rows[which]
        plain = System(self.net, system.solution, self.changes.without_leaks(), self._sites, self.law)
        lines = np.arange(self.changes.n_lines)
        given, differs = plain.given(lines)
        outcome, start = plain.solve(lines, given, plain.start_rows)
        is_like_base = ~differs & (outcome == SOLVED)
        left = self._around(system, which[is_like_base[rows]], n_jobs, start)
        return self._around_others(np.r_[left, which[~is_like_base[rows]]], n_jobs)

    def _around_others(self, which: Array, n_jobs: int) -> Array:
        """Try scenarios with other statuses around the solution of one of them, for as long as that pays."""
        changes, misses = self.changes, 0
        while len(which) >= _WORTH_A_BASE and misses < 3:
            before, chosen = len(which), which[len(which) * (misses + 1) // 4]
            with suppress(LeakkitError):
                solution = _solve(self.net, changes.scenario(self.scenario, chosen))
                system = System(self.net, solution, changes, self._sites, self.law, changes.n_leaks)
                which = self._around(system, which, n_jobs)
            misses += before - len(which) < _WORTH_A_BASE
        return which

    def _around(self, system: System, which: Array, n_jobs: int, start: Array | None = None) -> Array:
        if not len(which):
            return which
        picks = probes.picks_of(system, self.wanted)

        def solve(part: Array) -> Array:
            given, differs = system.given(part)
            if differs.any():
                given = given[~differs]
            tried = part[~differs]
            outcome, details = system.solve(tried, given, self._details(system), picks, self.tables, start=start)
            is_solved = outcome == SOLVED
            self._keep(system, tried[is_solved], details[is_solved])
            self._advance(len(part))
            return np.concatenate([part[differs], tried[~is_solved]])

        tasks = n_jobs * (len(which) * len(system.status) // (_TASK * n_jobs) + 1)
        left = np.sort(np.concatenate(_each(solve, np.array_split(which, tasks), n_jobs)))
        self._copy_settings(which)
        self.cut_off[system.solution.cut_off & (len(left) < len(which))] = True
        return left

    def _details(self, system: System) -> Array:
        """The rows to keep of each scenario: its leaks' flows and pressures, then its slopes."""
        flows = leak_flow_rows(system)
        slopes = [] if self.gradient is None else Slopes.rows(system)
        return np.concatenate([flows, flows + (PRESSURE - FLOW), *slopes])

    def _keep(self, system: System, which: Array, details: Array, *, with_flows: bool = True) -> None:
        count = self.changes.n_leaks
        if count:
            sites = system.leak_sites(which)
            pressure = details[:, count : 2 * count]
            self.leak_pressure[which] = np.where((sites < 0) | system.cut_off[sites], np.nan, pressure)
            if with_flows:
                self.leak_flow[which] = self.changes.leak_sizes(which)[0] + np.maximum(details[:, :count], 0)
        if self.gradient is not None and len(which):
            fill_gradient(self.gradient, system, self.sensors, which, Slopes.unpack(system, details[:, 2 * count :]))

    def _copy_settings(self, which: Array) -> None:
        for link, values in self.changes.setting.items():
            probe = probes.probes(self.net.model, "setting", np.array(link))
            settings = on_lines(values, self.changes.lines(which))
            for table, columns in zip(self.tables, self.wanted, strict=True):
                for column in np.flatnonzero(columns == probe):
                    table[which, column] = np.where(np.isfinite(settings), settings, table[which, column])

    def _hand_back(self, which: Array) -> None:
        for index in which.tolist():
            try:
                self._by_epanet(index)
                self.by_epanet[index] = True
            except LeakkitError as error:
                self.causes[index] = str(error)
            self._advance(1)

    def _by_epanet(self, index: int) -> None:
        solution, added = _solve(self.net, self.changes.scenario(self.scenario, index)), self.changes.n_leaks
        self.cut_off[solution.cut_off] = True
        state = probes.state_vector(self.net.model, solution)
        for table, columns in zip(self.tables, self.wanted, strict=True):
            table[index] = state[columns]
        self.leak_flow[index] = solution.leak_flow[len(solution.leak_flow) - added :]
        if not (self.law or self.at_leaks or self.gradient is not None):
            return
        # What EPANET cannot give comes from the kernel, in the statuses that EPANET has found.
        system, which = System(self.net, solution, self.changes, self._sites, self.law, added), np.array([index])
        given, details = system.given(which)[0], self._details(system)
        results = (probes.picks_of(system, self.wanted), self.tables) if self.law else ()
        outcome, found = system.solve(which, given, details, *results)
        if self.law and outcome[0] != SOLVED:
            raise HydraulicError(
                f"{self.net.name}: the {self.law} law has no solution in the statuses that EPANET finds."
            )
        if outcome[0] == UNBALANCED:
            found = system.solve(which, given, details, steps=0)[1]
        self._keep(system, which, found, with_flows=bool(self.law))

    def _blank(self, failed: Array) -> None:
        gradients = () if self.gradient is None else vars(self.gradient).values()
        for values in (*self.tables, self.leak_flow, self.leak_pressure, *gradients):
            values[failed] = np.nan


def _solve(net: Network, scenario: Scenario) -> Solution:
    links, ids = net.model.links, net.model.nodes.id
    for what, names, values in (
        ("demand", ids, scenario.demand),
        ("head", ids[net.n_junctions :], scenario.head),
        ("flow", [links.id[link] for link in scenario.flow], list(scenario.flow.values())),
        ("size", ["a leak"] * len(scenario.leaks), [leak.flow + leak.coefficient for leak in scenario.leaks]),
    ):
        if values is not None and not (is_finite := np.isfinite(values)).all():
            name = names[is_finite.argmin()]
            raise OptionError(f"The {what} of {name} is not a finite number.", [name])
    return settled(net, scenario)


def settled(net: Network, scenario: Scenario, accuracy: float = 1e-6) -> Solution:
    """EPANET's solution after one more step, which costs less than an accuracy that may be out of reach.

    EPANET stops when the flows settle, and its heads can then still be a step behind.
    """
    solution = engine(net).solve(scenario, accuracy=accuracy)
    with suppress(HydraulicError):
        return engine(net).step(scenario)
    return solution


def _each(function: Callable[[Array], Any], parts: Iterable[Array], n_jobs: int) -> list[Any]:
    parts = list(parts)
    if n_jobs == 1 or len(parts) == 1:
        return [function(part) for part in parts]
    pool = ThreadPoolExecutor(n_jobs)
    try:
        return list(pool.map(function, parts))
    finally:
        pool.shutdown(cancel_futures=True)
