"""Solving many scenarios: by the kernel, and by EPANET where that does not converge."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from leakkit._checks import choice, whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.errors import HydraulicError, LeakkitError, OptionError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.derivatives import Gradient, Linearisation, fill_gradient
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel.sites import LeakSites
from leakkit.hydraulics.kernel.system import System
from leakkit.hydraulics.readout import Readout, state_vector
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.network import Network
from leakkit.network.sensors import Sensor

# These are our estimates of where each choice starts to pay.
_TASK_SIZE = 2_000_000  # links × scenarios in one call of the kernel
_MIN_PER_THREAD = 200  # scenarios for EPANET, from which another thread pays for opening the network again
_BAR_KERNEL, _BAR_EPANET = 5_000_000, 100  # links × scenarios, and scenarios, from which a progress bar shows


def check_law(net: Network, law: str | None) -> str | None:
    """The head-loss law that the user asks for, or None if it is the network's own."""
    own = net.model.options.head_loss
    if law is None or choice("law", law, (own, "cheng", "quadratic")) == own:
        return None
    if law == "cheng" and own != "darcy-weisbach":
        raise OptionError(f"Cheng's law needs the pipes' roughness as a height, and {net.name} uses {own}.")
    return law


def no_solution(net: Network, law: str) -> HydraulicError:
    return HydraulicError(f"{net.name}: the {law} law has no solution.")


def threads(n_jobs: int) -> int:
    """The number of threads that `n_jobs` means. As in joblib, -1 is one for each core."""
    if whole("n_jobs", n_jobs) == 0:
        raise OptionError("n_jobs must be a number of cores, or -1 for all of them; got 0.")
    if n_jobs > 0:
        return min(n_jobs, 4 * (os.cpu_count() or 1))
    from joblib import cpu_count  # it knows a container's limits

    return max(cpu_count() + 1 + n_jobs, 1)


def threads_for(net: Network, scenarios: int) -> int:
    """A thread for each task of the kernel, but no more than there are cores, or than OMP_NUM_THREADS allows."""
    if (tasks := scenarios * len(net.link_ids) // _TASK_SIZE) < 2:
        return 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(tasks, threads(-1), int(allowed) if allowed.isdecimal() else tasks), 1)


class BatchJob:
    """Solves `changes` to `scenario`, and fills one of `tables` for each list of columns in `wanted`.

    Args:
        wanted: Lists of positions in the state vector; see `readout`.
        sensors: If given, the gradient of their readings is found too.
        own_reduction: Allow a network that is reduced around the leak sites of these very changes. That is faster,
            but the last digits of a scenario then depend on the others.
        most_by_epanet: `run` gives up at once if more scenarios than this would have to be handed to EPANET.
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
        own_reduction: bool = False,
        most_by_epanet: float = np.inf,
    ) -> None:
        changes.check(net.model, scenario)
        self.net, self.scenario, self.changes, self.wanted = net, scenario, changes, wanted
        self.law, self.sensors = check_law(net, law), sensors or ()
        self._most_by_epanet, count = most_by_epanet, len(changes)
        self.tables = [np.empty((count, len(columns))) for columns in wanted]
        self.leak_flow = np.full((count, changes.n_leaks), np.nan)
        self.by_epanet = np.zeros(count, dtype=bool)
        self.failures: dict[int, str] = {}
        self.cut_off = np.zeros(len(net.model.nodes.id), dtype=bool)  # in any scenario
        self.gradient = None if sensors is None else Gradient.blank(net, count, len(sensors), len(scenario.flow))
        self._sites = (
            LeakSites.of(net, changes, count * own_reduction) if sensors is None else LeakSites.everywhere(net)
        )

    def run(self, base: Solution | None, engine: str, n_jobs: int, refused: Mapping[int, str] | None = None) -> None:
        """Solve every scenario. The cause for each that has no solution goes into `failures`.

        `base` is the solution of the unchanged scenario, if it has one. `refused` scenarios fail with the given causes.
        """
        n_jobs, left = threads(n_jobs), np.arange(len(self.changes))
        if choice("engine", engine, ("kernel", "epanet")) == "epanet" and self.law:
            raise OptionError(f"EPANET does not have the {self.law} law; use engine='kernel'.")
        if refused:
            self.failures.update(refused)
            left = np.setdiff1d(left, list(refused))
        if engine == "kernel" and base is not None and len(left):
            system = System(self.net, base, self.changes, self._sites, self.law)
            is_long = len(left) * len(self.net.model.links.id) > _BAR_KERNEL
            with progress("Solving", len(left), show=is_long) as self._advance:
                left = self._solve_in_kernel(system, left, n_jobs)
        if len(left) > self._most_by_epanet:
            raise HydraulicError(f"{self.net.name}: too many scenarios need EPANET's own iterations.")
        parts = np.array_split(left, max(min(n_jobs, len(left) // _MIN_PER_THREAD), 1))
        with progress("EPANET", len(left), show=len(left) > _BAR_EPANET) as self._advance:
            _map_threads(self._solve_by_epanet, parts, n_jobs)
        gradients = () if self.gradient is None else vars(self.gradient).values()
        for values in (*self.tables, self.leak_flow, *gradients):
            values[list(self.failures)] = np.nan

    def _solve_in_kernel(self, system: System, which: Array, n_jobs: int) -> Array:
        """Solve what the kernel can, and return the scenarios that are left for EPANET."""
        readout, start = Readout(system, self.wanted), self._starts(system)
        details, first = self._details(system, readout), self.changes.n_leaks
        statuses = slice(first, first + len(readout.details))

        def solve(part: Array) -> Array:
            inputs, is_for_epanet = system.inputs(part)
            tried = part[~is_for_epanet]
            inputs = inputs[~is_for_epanet] if is_for_epanet.any() else inputs
            is_solved, found = system.solve(tried, inputs, details, readout.outputs, self.tables, start=start)
            is_solved &= ~system.has_cut_off_leak(tried, found[:, statuses])
            found = found if is_solved.all() else found[is_solved]
            self._store(system, readout, tried[is_solved], found)
            self._advance(len(part))
            return np.concatenate([part[is_for_epanet], tried[~is_solved]])

        tasks = n_jobs * (len(which) * len(system.reduced.start) // (_TASK_SIZE * n_jobs) + 1)
        return np.sort(np.concatenate(_map_threads(solve, np.array_split(which, tasks), n_jobs)))

    def _starts(self, system: System) -> Array | None:
        """Scenarios that differ only in leaks start from their leak-free solution."""
        if self.changes.rows is None or not self.changes.n_leaks:
            return None
        plain = System(self.net, system.solution, self.changes.without_leaks(), self._sites, self.law)
        lines = np.arange(self.changes.n_lines)
        inputs, is_for_epanet = plain.inputs(lines)
        is_solved, start = plain.solve(lines, inputs, plain.start_rows)
        start[is_for_epanet | ~is_solved] = system.start
        return start

    def _details(self, system: System, readout: Readout) -> Array:
        """The rows to keep of each scenario: its leaks' flows, its statuses, then its linearisation."""
        linear = [] if self.gradient is None else Linearisation.rows(system)
        return np.concatenate([system.leak_rows, readout.details, *linear])

    def _store(self, system: System, readout: Readout, which: Array, details: Array, own: bool = True) -> None:
        """Keep the `details` of solved scenarios. Unless they are the kernel's `own`, keep only their gradients."""
        count = self.changes.n_leaks
        emitted, status, linear = np.split(details, [count, count + len(readout.details)], axis=1)
        if own:
            self.cut_off[readout.finish(self.tables, which, status)] = True
            self.leak_flow[which] = self.changes.leak_outflows(which, emitted)
        if self.gradient is not None and len(which):
            fill_gradient(self.gradient, system, self.sensors, which, Linearisation.unpack(system, linear))

    def _solve_by_epanet(self, which: Array) -> None:
        for index in which.tolist():
            try:
                self._by_epanet(index)
                self.by_epanet[index] = True
            except LeakkitError as error:
                self.failures[index] = str(error)
            self._advance(1)

    def _by_epanet(self, index: int) -> None:
        solution, added = _checked_solve(self.net, self.changes.scenario(self.scenario, index)), self.changes.n_leaks
        self.cut_off[solution.cut_off] = True
        state = state_vector(self.net.model, solution)
        for table, columns in zip(self.tables, self.wanted, strict=True):
            table[index] = state[columns]
        self.leak_flow[index] = solution.leak_flow[len(solution.leak_flow) - added :]
        if not self.law and self.gradient is None:
            return
        # What EPANET cannot give comes from the kernel, which starts from EPANET's solution.
        system, which = System(self.net, solution, self.changes, self._sites, self.law, added), np.array([index])
        readout, own = Readout(system, self.wanted), bool(self.law)
        results = (readout.outputs, self.tables) if own else ()
        is_solved, found = system.solve_one(which, self._details(system, readout), *results, switching=own)
        if self.law and not is_solved:
            raise no_solution(self.net, self.law)
        self._store(system, readout, which, found, own)


def _checked_solve(net: Network, scenario: Scenario) -> Solution:
    """Solve with EPANET, after refusing any value that is not finite."""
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
    return engine(net).solve_refined(scenario)


def _map_threads(function: Callable[[Array], Any], parts: list[Array], n_jobs: int) -> list[Any]:
    if n_jobs == 1 or len(parts) == 1:
        return [function(part) for part in parts]
    with ThreadPoolExecutor(n_jobs) as pool:
        return list(pool.map(function, parts))  # which cancels the rest after an error or Ctrl-C
