"""Many extended-period runs at once.

Each run keeps its own clock, tanks and link settings. The kernel steps the runs together, with their controls and
rules, for as long as their demands and leaks stay the same.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.errors import HydraulicError, OptionError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel_runs import KernelRuns
from leakkit.hydraulics.scenario import Outflow, Scenario, Solution, read
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor

# It gives the demands and leaks of some runs, from their numbers, the index of each one's last report, and its time.
Loading = Callable[[Array, Array, Array], Changes]
_BASE_ATTEMPTS = 3  # starts that EPANET may fail on before it has to step every run itself; our estimate


@dataclass(frozen=True, eq=False)
class Starts:
    """The state from which each run starts: its model time, its fixed heads, and the settings of `links`.

    `links` are in rising order, and must include all that controls switch. A reservoir whose head differs from the
    model's keeps that difference through the run.
    """

    time: Array
    head: Array
    links: Array
    setting: Array

    @classmethod
    def of(cls, net: Network, scenarios: Sequence[Scenario]) -> "Starts":
        """A run for each scenario. In a run, controls also act on the links that the scenario holds."""
        model = net.model
        given = [one.settings(model) for one in scenarios]
        links = sorted({*graph.switched(model).tolist(), *(link for one in given for link in one)})
        setting = np.array([[one.get(link, model.links.setting[link]) for link in links] for one in given])
        head = np.array([model.heads_at(one.time) if one.head is None else one.head for one in scenarios])
        return cls(np.floor([one.time for one in scenarios]), head, np.array(links, dtype=int), setting)

    def take(self, rows: Array) -> "Starts":
        return Starts(self.time[rows], self.head[rows], self.links, self.setting[rows])


@dataclass(frozen=True, eq=False)
class Traces:
    """Runs × reports × (sensors, leaks, fixed nodes or links). A run that failed is NaN from then on."""

    readings: Array
    leak_flow: Array
    head: Array
    setting: Array
    failed: Array


def run_many(
    net: Network,
    starts: Starts,
    reports: Array,
    loading: Loading,
    sensors: Sequence[Sensor],
    *,
    stops: Sequence[float] = (),
    is_ramped: bool = False,
    on_epanet: bool = False,
) -> Traces:
    """Run from each start, and read the sensors at each report.

    Args:
        reports: Whole seconds after the start, in rising order and beginning with 0.
        loading: Gives the demands and leaks. It is asked at reports, at pattern steps and at `stops`. A run's leak
            sites must stay the same.
        stops: Further seconds after the start at which the loading changes.
        is_ramped: Ask for the loading at every step, as when a leak grows.
        on_epanet: Let EPANET step every run.
    """
    stepper = _Stepper(net, starts, np.asarray(reports), stops, loading, sensors)
    if on_epanet or not stepper.in_kernel(is_ramped):
        for run in range(len(starts.time)):
            stepper.on_epanet(run)
    return stepper.traces


def repeat_leaks(leaks: Sequence[Outflow], count: int) -> Changes:
    """`count` scenarios that all have these leaks."""
    if not leaks:
        return Changes()
    exponents = {leak.exponent for leak in leaks if leak.coefficient} or {0.5}
    if len(exponents) > 1:
        raise OptionError("The leaks of a batch must have one exponent.")
    names = ("node", "link", "flow", "coefficient")
    tables: Any = {f"leak_{name}": np.tile([getattr(leak, name) for leak in leaks], (count, 1)) for name in names}
    return Changes(**tables, leak_exponent=min(exponents))


def select_scenarios(changes: Changes, rows: Array) -> Changes:
    """These scenarios of `changes`, whose arrays each have a row per scenario."""
    tables: Any = {name: one[rows] for name, one in vars(changes).items() if isinstance(one, np.ndarray)}
    return replace(changes, **tables)


class _Stepper:
    def __init__(
        self, net: Network, starts: Starts, reports: Array, stops: Any, loading: Loading, sensors: Sequence[Sensor]
    ) -> None:
        self._net, self._starts, self._loading, self._sensors = net, starts, loading, list(sensors)
        self._reports, self._stops = reports, np.union1d(reports, np.ceil(stops))
        self._first = loading(np.arange(len(starts.time)), np.zeros(len(starts.time), dtype=int), starts.time)
        shape = (len(starts.time), len(reports))
        widths = (len(sensors), self._first.n_leaks, starts.head.shape[1], len(starts.links))
        readings, leak_flow, head, setting = (np.full((*shape, width), np.nan) for width in widths)
        self.traces = Traces(readings, leak_flow, head, setting, np.zeros(shape[0], dtype=bool))
        self._head_offset = starts.head - net.model.heads_at(starts.time)

    def in_kernel(self, is_ramped: bool) -> bool:
        """Step all runs in the kernel. Return False, with nothing done, if it cannot take them."""
        model, starts, traces, changes = self._net.model, self._starts, self.traces, self._first
        if _rules_see_leaks(self._net, changes) or (base := self._base()) is None:
            return False
        kernel = KernelRuns(self._net, base, changes, self._sensors, starts.links, starts.head, len(self._reports))
        runs, elapsed = np.arange(len(starts.time)), np.zeros(len(starts.time))
        orders: Array | None = starts.setting
        time, row = starts.time, np.zeros(len(runs), dtype=int)
        while True:
            stop = time - elapsed + self._next_stop(elapsed)
            changes = replace(changes, head=model.heads_at(time) + self._head_offset[runs])
            is_due = elapsed == self._reports[row]
            reached, failed, found = kernel.advance(runs, time, stop, changes, orders, is_due.any(), is_ramped)
            for table, values in zip(vars(traces).values(), found, strict=False):
                table[runs[is_due], row[is_due]] = values if is_due.all() else values[is_due]
            traces.failed[runs[failed]] = True
            going = ~failed & (elapsed < self._reports[-1])
            if not going.any():
                return True
            runs, time, orders = runs[going], reached[going], None
            elapsed = time - starts.time[runs]
            row = np.searchsorted(self._reports, elapsed, "right") - 1
            changes = self._loading(runs, row, time)

    def on_epanet(self, run: int) -> None:
        model, starts, traces, epanet = self._net.model, self._starts, self.traces, engine(self._net)
        first = now = float(starts.time[run])
        try:
            while True:
                row = np.searchsorted(self._reports, [now - first], "right") - 1
                scenario = self._loading(np.array([run]), row, np.array([now])).scenario(
                    self._without_loading(run, now), 0
                )
                if now == first:
                    epanet.begin(scenario)
                solution, at = epanet.step(scenario), (run, row[0])
                if now - first == self._reports[row[0]]:
                    traces.readings[at], traces.leak_flow[at] = read(model, solution, self._sensors), solution.leak_flow
                    traces.head[at], traces.setting[at] = solution.scenario.head, solution.setting[starts.links]
                if now - first >= self._reports[-1]:
                    return
                report = (now // model.times.report_step + 1) * model.times.report_step
                now = epanet.session.advance(min(first + float(self._next_stop(now - first)), report))
        except HydraulicError:
            traces.failed[run] = True

    def _next_stop(self, elapsed: Any) -> Array:
        """The next report or stop after `elapsed` seconds. From the last report on, it is that report."""
        return np.minimum(self._stops[np.searchsorted(self._stops[:-1], elapsed, "right")], self._reports[-1])

    def _without_loading(self, run: int, time: float) -> Scenario:
        initial = dict(zip(self._starts.links.tolist(), self._starts.setting[run].tolist(), strict=True))
        return Scenario(time, head=self._net.model.heads_at(time) + self._head_offset[run], initial=initial)

    def _base(self) -> Solution | None:
        """A state for the kernel to start from."""
        for run, time in enumerate(self._starts.time[:_BASE_ATTEMPTS].tolist()):
            with suppress(HydraulicError):
                return engine(self._net).solve(
                    replace(self._first.scenario(self._without_loading(run, time), run), leaks=())
                )
        return None


def _rules_see_leaks(net: Network, changes: Changes) -> bool:
    """Whether a rule asks about the demand of a leaking junction.

    To EPANET the leak is part of that demand, while the kernel keeps the two apart.
    """
    nodes = [one.node for one in net.model.premises if one.variable == "demand" and one.node >= 0]
    return bool(nodes and changes.leak_node is not None and np.isin(changes.leak_node, nodes).any())
