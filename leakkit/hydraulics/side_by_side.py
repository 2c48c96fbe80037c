"""The state of many runs between two calls of the kernel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.hydraulics import probes
from leakkit.hydraulics.changes import Changes, on_lines
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.compiled import kernel, work_space
from leakkit.hydraulics.kernel.devices import as_speed
from leakkit.hydraulics.kernel.operation import on_volumes, operation_of
from leakkit.hydraulics.kernel.sites import Sites
from leakkit.hydraulics.kernel.start import link_settings, start_line
from leakkit.hydraulics.kernel.system import SHARED, System, joined, pick
from leakkit.hydraulics.scenario import Scenario, Solution, read
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.network.tanks import Tanks


class SideBySide:
    """Runs whose tanks start at the rows of `head`. `links` are all that can get another setting, in rising order.

    `changes` give each run's leak sites, and `n_reports` is how often each will be read.
    """

    def __init__(
        self,
        net: Network,
        base: Solution,
        changes: Changes,
        sensors: Sequence[Sensor],
        links: Array,
        head: Array,
        n_reports: int,
    ) -> None:
        self._net, self._sensors, self._links, model = net, sensors, links, net.model
        self._reads_total = any(one.variable == "demand" and one.node < 0 for one in model.premises)
        system = System(net, base, changes, Sites.of(net, changes, len(head) * n_reports), None, 0, links.tolist())
        at, self._system, self._storage = system.rows, system, Tanks(model)
        self._operation = operation_of(model, self._storage, at, system.plan.device_of)
        controls = on_volumes(system.elements.controls, self._storage, at, model.n_junctions)
        self._elements, self._work = system.elements._replace(controls=controls), work_space(at.end)
        self._is_pump, self._restarts = model.links.kind[links] == "pump", model.restart_settings()
        self._patterned = np.flatnonzero(model.links.speed_pattern[links] >= 0)

        volume = np.clip(self._storage.volume(head), self._storage.least, self._storage.most)
        self._state = np.zeros((len(head), at.clock + 1 - at.edge_flow))
        self._state[:, : at.volume - at.edge_flow] = system.start
        self._state[:, at.volume - at.edge_flow : at.inflow - at.edge_flow] = volume
        self._readout = probes.Readout(system, [probes.of_sensors(model, sensors)])
        settings = at.setting + system.plan.device_of[links]
        rows = [system.leak_rows, at.head + system.plan.graph.known, settings, self._readout.details]
        self._cuts = np.cumsum([len(sensors), *map(len, rows)])
        kept = np.concatenate([system.start_rows, np.arange(at.volume, at.clock + 1)])
        self._picks = joined([pick(kept), *self._readout.picks, pick(np.concatenate(rows))])

    def advance(
        self, runs: Array, time: Array, stop: Array, changes: Changes, orders: Array | None, is_read: bool, once: bool
    ) -> tuple[Array, Array, list[Array]]:
        """Step from `time` until the next pattern step or `stop`, or only `once`. `orders` are settings to start from.

        Return the times reached and the runs that have failed. If it `is_read`, return also what held at `time`: the
        readings, the leaks' flows, the fixed heads and the settings.
        """
        changes.check(self._net.model, self._system.solution.scenario)
        system = self._system.with_changes(changes)
        given = system.given(np.arange(len(runs)))[0]
        epoch = self._set_clocks(system, given, time, stop, orders, once)
        self._state[runs, -1] = time - epoch
        found = np.empty((len(runs), self._cuts[-1] * is_read))
        is_solved = self._call(system, runs, given, found)
        results = self._results(changes, found) if is_read else []
        failed = np.zeros(len(runs), dtype=bool)
        for at in np.flatnonzero(~is_solved).tolist():
            now = epoch[at] + self._state[runs[at], -1]
            try:
                solution = self._by_epanet(system, at, runs[at], given[at], now)
                own = read(system.model, solution, self._sensors), solution.leak_flow, solution.scenario.head
                values: list[Any] = [*own, solution.setting[self._links]]
            except HydraulicError:
                failed[at], values = True, [np.nan] * 4
            for table, value in zip(results if now == time[at] else (), values, strict=False):
                table[at] = value
        return epoch + self._state[runs, -1], failed, results

    def _set_clocks(
        self, system: System, given: Array, time: Array, stop: Array, orders: Array | None, once: bool
    ) -> Array:
        """Fill in the clocks and orders. Return the times at which the clocks were 0: each period puts them back."""
        model, at = system.model, system.rows
        period, step = model.period or np.inf, model.times.pattern_step
        now, wanted = time % period, given[:, at.orders - at.clock : at.imposed - at.clock]
        wanted[:] = np.nan if orders is None else as_speed(self._is_pump, orders)
        for link, setting in self._restarts.items():
            column = np.searchsorted(self._links, link)
            wanted[now == 0, column] = as_speed(self._is_pump[column], setting)
        is_brief = once or orders is not None or (now == 0) & bool(self._restarts)  # as an order holds at every step
        if len(self._patterned):
            speed = model.factors(time)[:, model.links.speed_pattern[self._links[self._patterned]]]
            wanted[:, self._patterned] = as_speed(True, speed)
        given[:, tables.STOP] = np.minimum(now + stop - time, period)
        steady = np.where(is_brief, 0, step - (time + model.times.pattern_start) % step)
        given[:, tables.HORIZON] = np.minimum(now + steady, given[:, tables.STOP])
        if self._reads_total:
            demand, lost = system.shared[0], system.changes.leak_sizes(np.arange(len(time)))[0]
            given[:, tables.SYSTEM_DEMAND] = np.maximum(demand, 0).sum(axis=1) + lost.sum(axis=1)
        return time - now

    def _call(self, system: System, runs: Array, given: Array, found: Array, **constants: Any) -> Array:
        is_solved = np.empty(len(runs), dtype=bool)
        kernel("advance")(
            self._work,
            system.rows,
            system.constants._replace(**constants),
            system.plan.graph,
            self._elements,
            self._operation,
            *system.shared,
            given,
            runs,
            self._picks,
            self._state,
            found,
            is_solved,
        )
        return is_solved

    def _results(self, changes: Changes, found: Array) -> list[Array]:
        readings, emitted, head, setting, status = np.split(found, self._cuts[:-1], axis=1)
        lines = np.arange(len(found))
        self._readout.finish([readings], lines, status)
        return [readings, changes.leak_outflows(lines, emitted), head, setting]

    def _by_epanet(self, system: System, line: int, run: int, given: Array, time: float) -> Solution:
        """Let EPANET solve the step at which a run is stuck, and take that one step."""
        model, at, storage, state = system.model, system.rows, self._storage, self._state[run]
        levels = storage.head(state[at.volume - at.edge_flow : at.inflow - at.edge_flow])
        head = np.where(storage.is_tank, levels, given[at.fixed - at.clock : at.orders - at.clock])
        setting = state[at.setting - at.edge_flow + system.plan.device_of[self._links]]
        initial = dict(zip(self._links.tolist(), setting.tolist(), strict=True))
        loaded = system.changes.scenario(Scenario(time, initial=initial), line)
        solution = engine(self._net).solve_refined(replace(loaded, head=head))
        state[: at.volume - at.edge_flow] = start_line(model, system.plan, solution, link_settings(model, solution, []))
        given = given[None].copy()
        given[:, tables.HORIZON] = 0
        sizes: Any = {name: on_lines(one, np.array([line])) for name, one in zip(SHARED, system.shared, strict=True)}
        alone = system.with_changes(Changes(**sizes))
        if not self._call(alone, np.array([run]), given, np.empty((1, 0)), steps=0).all():
            raise HydraulicError(f"{self._net.name}: a demand is not a finite number at {time:g} s.")
        return solution
