"""Many extended-period runs at once.

Each run keeps its own clock, tanks and link settings. At every step the runs whose links are set alike go to the
batch solver together. A network with rules or pressure switches is stepped by EPANET, one run at a time.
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
from leakkit.hydraulics.response import Response, respond
from leakkit.hydraulics.run_controls import Controls, is_simple
from leakkit.hydraulics.scenario import Outflow, Scenario, Solution, read
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor

# Given some runs, the row of the last report that each has reached, and its time: their demands and leaks.
Loading = Callable[[Array, Array, Array], Changes]
_MAX_BASES = 500  # solved states that are kept to start from; a memory budget
_MAX_EPANET_SHARE = 0.1  # of a group of runs, above which it gets a new state to start from; our estimate


@dataclass(frozen=True, eq=False)
class Starts:
    """A row per run: its model time, its tanks' and reservoirs' heads, and the settings of `links`.

    `links` must hold all that controls switch. A reservoir keeps its difference from the model's head.
    """

    time: Array
    head: Array
    links: Array
    setting: Array

    @classmethod
    def of(cls, net: Network, scenarios: Sequence[Scenario]) -> "Starts":
        """Controls act on the links that a scenario holds too."""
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
    on_epanet: bool = False,
) -> Traces:
    """Run from each start, and read the sensors `reports` seconds after it (whole, ascending, the first 0).

    `stops` are further seconds after the start at which the loading changes. A run's leak sites must stay the same.
    """
    stepper = _Stepper(net, starts, np.asarray(reports), stops, loading, sensors)
    if is_simple(net.model) and not on_epanet:
        stepper.side_by_side()
    else:
        for run in range(len(starts.time)):
            stepper.on_epanet(run)
    return stepper.traces


def same_leaks(leaks: Sequence[Outflow], count: int) -> Changes:
    """`count` scenarios that all have these leaks."""
    if not leaks:
        return Changes()
    exponents = {leak.exponent for leak in leaks if leak.coefficient} or {0.5}
    if len(exponents) > 1:
        raise OptionError("The leaks of a batch must have one exponent.")
    names = ("node", "link", "flow", "coefficient")
    tables: Any = {f"leak_{name}": np.tile([getattr(leak, name) for leak in leaks], (count, 1)) for name in names}
    return Changes(**tables, leak_exponent=min(exponents))


def some_of(changes: Changes, rows: Array) -> Changes:
    """These scenarios of `changes`, whose arrays each have a row per scenario."""
    tables: Any = {name: one[rows] for name, one in vars(changes).items() if isinstance(one, np.ndarray)}
    return replace(changes, **tables)


class _Stepper:
    def __init__(
        self, net: Network, starts: Starts, reports: Array, stops: Any, loading: Loading, sensors: Sequence[Sensor]
    ) -> None:
        self._net, self._starts, self._loading, self._sensors = net, starts, loading, list(sensors)
        self._reports, self._stops = reports, np.union1d(reports, np.ceil(stops))
        n_leaks = loading(np.zeros(1, dtype=int), np.zeros(1, dtype=int), starts.time[:1]).n_leaks
        shape = (len(starts.time), len(reports))
        widths = (len(sensors), n_leaks, starts.head.shape[1], len(starts.links))
        readings, leak_flow, head, setting = (np.full((*shape, width), np.nan) for width in widths)
        self.traces = Traces(readings, leak_flow, head, setting, np.zeros(shape[0], dtype=bool))
        self._shift = starts.head - net.model.heads_at(starts.time)
        self._bases: dict[bytes, Solution] = {}
        links, tanks = net.model.links, np.flatnonzero(net.model.nodes.kind == "tank")
        self._feeds = np.flatnonzero(np.isin(links.start, tanks) | np.isin(links.end, tanks))
        fixed = np.arange(net.n_junctions, len(net.node_ids))
        self._enters, self._leaves = (1.0 * (end[self._feeds, None] == fixed) for end in (links.end, links.start))
        self._asked = self._sensors + [Sensor("flow", links.id[link], link) for link in self._feeds.tolist()]

    def side_by_side(self) -> None:
        starts, traces, controls = self._starts, self.traces, Controls(self._net.model, self._starts.links)
        storage, runs = controls.storage, np.arange(len(starts.time))
        volume = np.clip(storage.volume(starts.head), storage.least, storage.most)
        elapsed, inflow, setting = np.zeros(len(runs)), np.zeros_like(volume), starts.setting
        while len(runs):
            time, row = starts.time[runs] + elapsed, np.searchsorted(self._reports, elapsed, "right") - 1
            setting = controls.switch(time, volume, inflow, setting)
            head = np.where(storage.is_tank, storage.head(volume), self._net.model.heads_at(time) + self._shift[runs])
            changes = replace(self._loading(runs, row, time), head=head)
            limit = storage.is_tank * ((volume >= storage.most) * 1.0 - (volume <= storage.least))
            readings, leak_flow, failed = self._solve(time, changes, setting, limit)
            inflow = self._inflow(readings[:, len(self._sensors) :], changes, leak_flow)
            due = (elapsed == self._reports[row]) & ~failed
            at = runs[due], row[due]
            traces.readings[at], traces.leak_flow[at] = readings[due, : len(self._sensors)], leak_flow[due]
            traces.head[at], traces.setting[at] = head[due], setting[due]
            traces.failed[runs[failed]] = True
            going = ~failed & (elapsed < self._reports[-1])
            runs, elapsed, time, volume, inflow, setting = (
                one[going] for one in (runs, elapsed, time, volume, inflow, setting)
            )
            stop = self._stops[np.searchsorted(self._stops, elapsed, "right")]
            seconds = np.minimum(stop - elapsed, controls.next_event(time, volume, inflow, setting))
            volume, elapsed = controls.filled(volume, inflow, seconds), elapsed + seconds

    def on_epanet(self, run: int) -> None:
        model, starts, traces, epanet = self._net.model, self._starts, self.traces, engine(self._net)
        first = now = float(starts.time[run])
        initial = dict(zip(starts.links.tolist(), starts.setting[run].tolist(), strict=True))
        try:
            while True:
                row = np.searchsorted(self._reports, [now - first], "right") - 1
                unloaded = Scenario(now, head=model.heads_at(now) + self._shift[run], initial=initial)
                scenario = self._loading(np.array([run]), row, np.array([now])).scenario(unloaded, 0)
                if now == first:
                    epanet.begin(scenario)
                solution, at = epanet.step(scenario), (run, row[0])
                if now - first == self._reports[row[0]]:
                    traces.readings[at], traces.leak_flow[at] = read(model, solution, self._sensors), solution.leak_flow
                    traces.head[at], traces.setting[at] = solution.scenario.head, solution.setting[starts.links]
                if now - first >= self._reports[-1]:
                    return
                now = epanet.session.advance(first + self._stops[np.searchsorted(self._stops, now - first, "right")])
        except HydraulicError:
            traces.failed[run] = True

    def _solve(self, time: Array, changes: Changes, setting: Array, limit: Array) -> tuple[Array, Array, Array]:
        """Solve the runs in groups whose links are set alike, and whose tanks are full or empty alike."""
        readings, leak_flow = (np.full((len(time), width), np.nan) for width in (len(self._asked), changes.n_leaks))
        failed, groups = np.ones(len(time), dtype=bool), dict[bytes, list[int]]()
        # Whether such a tank shuts its pipes turns on the demand, and so on the hour.
        hour = limit.any(axis=1) * (time // 3600)
        states = np.ascontiguousarray(np.column_stack([setting, limit, hour]))
        for run, key in enumerate(states.view(f"V{states.shape[1] * 8}")[:, 0].tolist()):
            groups.setdefault(key, []).append(run)
        for key, members in groups.items():
            rows = np.array(members)
            held = dict(zip(self._starts.links.tolist(), setting[rows[0]].tolist(), strict=True))
            part = changes if len(groups) == 1 else some_of(changes, rows)
            if answer := self._respond(key, Scenario(float(time[rows[0]]), held=held), part):
                readings[rows], leak_flow[rows], failed[rows] = answer.readings, answer.leak_flow, answer.failed
        return readings, leak_flow, failed

    def _respond(self, key: bytes, unloaded: Scenario, changes: Changes) -> Response | None:
        for index in range(len(changes)):
            if key in self._bases:
                break
            with suppress(HydraulicError):
                self._bases[key] = engine(self._net).solve(replace(changes.scenario(unloaded, index), leaks=()))
        if key not in self._bases:
            return None
        answer = respond(self._net, self._bases[key], changes, self._asked)
        if answer.by_epanet.mean() > _MAX_EPANET_SHARE or len(self._bases) > _MAX_BASES:
            del self._bases[key]
        return answer

    def _inflow(self, flow: Array, changes: Changes, leak_flow: Array) -> Array:
        """Into each tank. A pipe's flow is that at its start, so a leak in it never reaches its end."""
        arriving = flow
        if changes.leak_link is not None:
            arriving = flow - ((changes.leak_link[:, :, None] == self._feeds) * leak_flow[:, :, None]).sum(axis=1)
        return arriving @ self._enters - flow @ self._leaves
