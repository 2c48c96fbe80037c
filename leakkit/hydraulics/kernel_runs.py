"""The state of many runs between two calls of the kernel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.hydraulics.changes import Changes, on_lines
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.compiled import kernel, work_space
from leakkit.hydraulics.kernel.devices import as_speed
from leakkit.hydraulics.kernel.run_tables import make_run_tables, on_volumes
from leakkit.hydraulics.kernel.sites import LeakSites
from leakkit.hydraulics.kernel.start import link_settings, start_line
from leakkit.hydraulics.kernel.system import SHARED, System, join_outputs, outputs_of
from leakkit.hydraulics.readout import Readout, sensor_positions
from leakkit.hydraulics.scenario import Scenario, Solution, read
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.network.tanks import Tanks


class KernelRuns:
    """Many extended-period runs, which the kernel steps together.

    Args:
        base: A solved state, from which the first step of each run starts.
        changes: A scenario for each run, which gives its leak sites.
        links: All links that can get another setting, in rising order.
        head: For each run, the heads at which its tanks start.
        n_reports: How often each run will be read.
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
        system = System(net, base, changes, LeakSites.of(net, changes, len(head) * n_reports), None, 0, links.tolist())
        at, self._system, self._tanks = system.rows, system, Tanks(model)
        self._run_tables = make_run_tables(model, self._tanks, at, system.reduced.device_of)
        controls = on_volumes(system.elements.controls, self._tanks, at, model.n_junctions)
        self._elements, self._work = system.elements._replace(controls=controls), work_space(at.end)
        self._is_pump, self._restarts = model.links.kind[links] == "pump", model.restart_settings()
        self._patterned = np.flatnonzero(model.links.speed_pattern[links] >= 0)

        volume = np.clip(self._tanks.volume(head), self._tanks.least, self._tanks.most)
        self._state = np.zeros((len(head), at.clock + 1 - at.edge_flow))
        self._state[:, : at.volume - at.edge_flow] = system.start
        self._state[:, at.volume - at.edge_flow : at.inflow - at.edge_flow] = volume
        self._readout = Readout(system, [sensor_positions(model, sensors)])
        settings = at.setting + system.reduced.device_of[links]
        rows = [system.leak_rows, at.head + system.reduced.graph.fixed_nodes, settings, self._readout.details]
        self._column_ends = np.cumsum([len(sensors), *map(len, rows)])
        kept = np.concatenate([system.start_rows, np.arange(at.volume, at.clock + 1)])
        self._outputs = join_outputs([outputs_of(kept), *self._readout.outputs, outputs_of(np.concatenate(rows))])

    def advance(
        self, runs: Array, time: Array, stop: Array, changes: Changes, orders: Array | None, is_read: bool, once: bool
    ) -> tuple[Array, Array, list[Array]]:
        """Step `runs` from `time` until the next pattern step or `stop`, or by one step if `once`.

        `orders` are settings for the links to start from. Return the times reached and which runs have failed. If
        `is_read`, return also what held at `time`: the readings, the leaks' flows, the fixed heads and the settings.
        """
        changes.check(self._net.model, self._system.solution.scenario)
        system = self._system.with_changes(changes)
        inputs = system.inputs(np.arange(len(runs)))[0]
        epoch = self._set_clocks(system, inputs, time, stop, orders, once)
        self._state[runs, -1] = time - epoch
        found = np.empty((len(runs), self._column_ends[-1] * is_read))
        is_solved = self._call(system, runs, inputs, found)
        results = self._results(changes, found) if is_read else []
        failed = np.zeros(len(runs), dtype=bool)
        for at in np.flatnonzero(~is_solved).tolist():
            now = epoch[at] + self._state[runs[at], -1]
            try:
                solution = self._by_epanet(system, at, runs[at], inputs[at], now)
                own = read(system.model, solution, self._sensors), solution.leak_flow, solution.scenario.head
                values: list[Any] = [*own, solution.setting[self._links]]
            except HydraulicError:
                failed[at], values = True, [np.nan] * 4
            for table, value in zip(results if now == time[at] else (), values, strict=False):
                table[at] = value
        return epoch + self._state[runs, -1], failed, results

    def _set_clocks(
        self, system: System, inputs: Array, time: Array, stop: Array, orders: Array | None, once: bool
    ) -> Array:
        """Write the clocks and the orders into `inputs`, and return the model times at which the clocks showed 0.

        A clock goes back to 0 at the start of each period of the model's schedule, so that timed controls act again.
        """
        model, at = system.model, system.rows
        period, step = model.period or np.inf, model.times.pattern_step
        now, wanted = time % period, inputs[:, at.orders - at.clock : at.imposed - at.clock]
        wanted[:] = np.nan if orders is None else as_speed(self._is_pump, orders)
        for link, setting in self._restarts.items():
            column = np.searchsorted(self._links, link)
            wanted[now == 0, column] = as_speed(self._is_pump[column], setting)
        # The kernel applies an order at every step, so one that is meant for the start gets a call of its own.
        is_one_step = once or orders is not None or (now == 0) & bool(self._restarts)
        if len(self._patterned):
            speed = model.factors(time)[:, model.links.speed_pattern[self._links[self._patterned]]]
            wanted[:, self._patterned] = as_speed(True, speed)
        inputs[:, tables.STOP] = np.minimum(now + stop - time, period)
        until_change = np.where(is_one_step, 0, step - (time + model.times.pattern_start) % step)
        inputs[:, tables.HORIZON] = np.minimum(now + until_change, inputs[:, tables.STOP])
        if self._reads_total:
            demand, lost = system.shared[0], system.changes.leak_sizes(np.arange(len(time)))[0]
            inputs[:, tables.SYSTEM_DEMAND] = np.maximum(demand, 0).sum(axis=1) + lost.sum(axis=1)
        return time - now

    def _call(self, system: System, runs: Array, inputs: Array, found: Array, **constants: Any) -> Array:
        is_solved = np.empty(len(runs), dtype=bool)
        kernel("advance")(
            self._work,
            system.rows,
            system.constants._replace(**constants),
            system.reduced.graph,
            self._elements,
            self._run_tables,
            *system.shared,
            inputs,
            runs,
            self._outputs,
            self._state,
            found,
            is_solved,
        )
        return is_solved

    def _results(self, changes: Changes, found: Array) -> list[Array]:
        readings, emitted, head, setting, status = np.split(found, self._column_ends[:-1], axis=1)
        lines = np.arange(len(found))
        self._readout.finish([readings], lines, status)
        return [readings, changes.leak_outflows(lines, emitted), head, setting]

    def _by_epanet(self, system: System, line: int, run: int, inputs: Array, time: float) -> Solution:
        """Let EPANET solve the step at which a run has not converged, and move the run on by that one step."""
        model, at, tanks, state = system.model, system.rows, self._tanks, self._state[run]
        levels = tanks.head(state[at.volume - at.edge_flow : at.inflow - at.edge_flow])
        head = np.where(tanks.is_tank, levels, inputs[at.fixed_head - at.clock : at.orders - at.clock])
        setting = state[at.setting - at.edge_flow + system.reduced.device_of[self._links]]
        initial = dict(zip(self._links.tolist(), setting.tolist(), strict=True))
        loaded = system.changes.scenario(Scenario(time, initial=initial), line)
        solution = engine(self._net).solve_refined(replace(loaded, head=head))
        state[: at.volume - at.edge_flow] = start_line(
            model, system.reduced, solution, link_settings(model, solution, [])
        )
        inputs = inputs[None].copy()
        inputs[:, tables.HORIZON] = 0
        sizes: Any = {name: on_lines(one, np.array([line])) for name, one in zip(SHARED, system.shared, strict=True)}
        alone = system.with_changes(Changes(**sizes))
        if not self._call(alone, np.array([run]), inputs, np.empty((1, 0)), max_steps=0).all():
            raise HydraulicError(f"{self._net.name}: a demand is not a finite number at {time:g} s.")
        return solution
