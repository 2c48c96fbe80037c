"""The simulated scenarios of an experiment, and what the sign test sees in them (Jahanpour's thesis, 5.4.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.detection.published.pressures import LeakSize
from leakkit.detection.published.sign.no_leak import model_medians
from leakkit.detection.published.sign.schedule import HOUR, Schedule, pair_seconds
from leakkit.detection.published.sign.statistics import TIE
from leakkit.epanet.model import DAY
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.runs import Starts, Traces, run_many
from leakkit.hydraulics.scenario import Scenario
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.sampling.demands import DemandNoise, varied
from leakkit.sampling.observed_steps import ObservedSteps

_VALUES_AT_ONCE, _MOST_RUNS = 2**24, 1024  # in a block of runs: a memory budget
_DEMANDS, _NOISE, _REALISATIONS = range(3)  # independent random streams


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Runs from the model's time 0 in which each demand is drawn anew every hour.

    `sites` has the junction of each run's leak, or -1. A run depends only on `seed`, its number and its leak.
    """

    net: Network
    sites: Array
    leak: LeakSize
    noise: DemandNoise
    seed: int

    def run(self, which: Array, times: Array, sensors: Sequence[Sensor]) -> Traces:
        """The runs numbered `which`, at `times` (s, ascending). They go a day at a time, to hold few demands."""
        starts, days = Starts.of(self.net, [Scenario()]).take(np.zeros(len(which), dtype=int)), []
        failed = np.zeros(len(which), dtype=bool)
        for day in range(int(times[-1]) // DAY + 1):
            today = times[times // DAY == day] - day * DAY
            reports = np.union1d([0, min(DAY, times[-1] - day * DAY)], today)
            traces = self._day(which, day, starts, reports, sensors)
            failed |= traces.failed
            tables = (traces.readings, traces.leak_flow, traces.head, traces.setting)
            days.append([table[:, np.searchsorted(reports, today)] for table in tables])
            head = np.where(failed[:, None], starts.head, traces.head[:, -1])
            setting = np.where(failed[:, None], starts.setting, traces.setting[:, -1])
            starts = replace(starts, time=starts.time + DAY, head=head, setting=setting)
        readings, leak_flow, head, setting = (np.concatenate(parts, axis=1) for parts in zip(*days, strict=True))
        return Traces(readings, leak_flow, head, setting, failed)

    def _day(self, which: Array, day: int, starts: Starts, reports: Array, sensors: Sequence[Sensor]) -> Traces:
        # The 25th hour only ends the day's run; the next day solves it again.
        factors = np.ones((len(which), 25, self.net.n_junctions), dtype=np.float32)
        for row, number in enumerate(which.tolist()):
            random = np.random.default_rng([self.seed, _DEMANDS, number, day])
            factors[row, :24] = self.noise.factors(random.standard_normal((24, self.noise.n_normals)))

        def loading(runs: Array, _: Array, time: Array) -> Changes:
            moments, at = np.unique(time, return_inverse=True)
            drawn = factors[runs, (time // HOUR).astype(int) - 24 * day].astype(float)
            demand = varied(self.net.demands_at(moments)[at], drawn)
            return replace(self.leak.at(self.sites[which[runs]]), demand=demand)

        return run_many(self.net, starts, reports, loading, sensors, stops=np.arange(0, reports[-1], HOUR).tolist())


@dataclass(frozen=True, eq=False)
class Observer:
    """Compares pressures with the medians of their no-leak distributions, knowing the state and the total demand."""

    scenarios: Scenarios
    schedule: Schedule
    sensors: Sequence[Sensor]
    realisations: int
    sensor_noise: float
    tolerance: float

    @property
    def block_size(self) -> int:
        """Runs to take side by side. The more, the less each costs."""
        width = max(25 * self.scenarios.net.n_junctions, self.schedule.n_pairs * len(self.sensors))
        return int(np.clip(_VALUES_AT_ONCE // width, 1, _MOST_RUNS))

    @property
    def times(self) -> Array:
        """The model time at which each pair starts."""
        first = (self.schedule.first * HOUR - self.scenarios.net.model.times.start_clock) % DAY
        return (first + DAY * np.arange(self.schedule.nights)[:, None] + HOUR * self.schedule.offsets).ravel()

    def observe(self, which: Array) -> tuple[Array, Array, Array]:
        """Runs × sensors × pairs below the median, runs × pairs that count, and each run's mean leak flow."""
        observed, readings, leak_flow, failed = self.truth(which)
        for row, number in enumerate(which.tolist() if self.sensor_noise else ()):
            random = np.random.default_rng([self.scenarios.seed, _NOISE, number])
            readings[row] += random.normal(0, self.sensor_noise, readings.shape[1:])
        expected = model_medians(
            self.scenarios.net,
            observed,
            np.flatnonzero(np.repeat(~failed, len(self.times))),
            self.sensors,
            noise=self.scenarios.noise,
            count=self.realisations,
            tolerance=self.tolerance,
            seed=(self.scenarios.seed, _REALISATIONS, int(which[0])),
        )[0].reshape(readings.shape)
        below, counts = readings < expected - TIE, np.isfinite(expected).sum(axis=2) > 0
        return below.transpose(0, 2, 1), counts, np.where(failed, np.nan, leak_flow.mean(axis=1))

    def truth(self, which: Array) -> tuple[ObservedSteps, Array, Array, Array]:
        """What SCADA would know of each pair; runs × pairs of readings and of leak flows; and the runs that failed."""
        net, ends = self.scenarios.net, self.times + pair_seconds(self.scenarios.net)
        times = np.union1d(self.times, ends)
        traces = self.scenarios.run(which, times, [*self.sensors, *state_sensors(net)])
        begin, end = np.searchsorted(times, self.times), np.searchsorted(times, ends)
        readings, leak_flow = traces.readings[:, begin, : len(self.sensors)], traces.leak_flow[:, begin, 0]
        return known_steps(net, traces, self.times, begin, end), readings, leak_flow, traces.failed


def state_sensors(net: Network) -> list[Sensor]:
    """The status of each link that is switched, and the inflow of each tank and reservoir."""
    statuses = [Sensor("status", net.link_ids[link], link) for link in _links(net).tolist()]
    return statuses + [Sensor("demand", net.node_ids[at], at) for at in range(net.n_junctions, len(net.node_ids))]


def known_steps(net: Network, traces: Traces, times: Array, begin: Array, end: Array) -> ObservedSteps:
    """Each run's steps from `times`, whose ends are the reports `begin` and `end`. `state_sensors` come last."""
    links, count, stores = _links(net), len(traces.failed) * len(times), traces.head.shape[2]
    is_open, inflow = traces.readings[:, :, -stores - len(links) : -stores], traces.readings[:, :, -stores:]

    def at(table: Array, reports: Array) -> Array:
        return table[:, reports].reshape(count, table.shape[2])

    time = np.tile(times, len(traces.failed)).astype(float)
    return ObservedSteps(
        starts=Starts(time, at(traces.head, begin), links, at(traces.setting, begin)),
        seconds=pair_seconds(net),
        end_head=at(traces.head, end),
        end_open=at(is_open, end),
        zone=np.zeros(len(net.node_ids), dtype=int),
        totals=-at(inflow, begin).sum(axis=1, keepdims=True),
        meters=np.empty(0, dtype=int),
        metered=np.empty((count, 0)),
    )


def _links(net: Network) -> Array:
    return Starts.of(net, [Scenario()]).links
