"""The simulated scenarios of an experiment, and what the sign test sees in them (Jahanpour's thesis, 5.4.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.detection.published.inputs import LeakSize
from leakkit.detection.published.sign.no_leak import model_medians
from leakkit.detection.published.sign.schedule import HOUR, Schedule, pair_seconds
from leakkit.detection.published.sign.statistics import TIE_TOLERANCE
from leakkit.detection.published.simulated_steps import state_sensors, steps_of_runs
from leakkit.epanet.model import DAY
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.runs import Starts, Traces, run_many
from leakkit.hydraulics.scenario import Scenario
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.sampling.demands import DemandNoise, varied
from leakkit.sampling.observed_steps import ObservedSteps

_VALUES_AT_ONCE, _MAX_BLOCK_RUNS = 2**24, 1024  # memory budgets for one block of runs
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
        """The runs numbered `which`, at `times` (s, ascending).

        They are solved one day at a time, so that only one day's random demands are in memory.
        """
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
        """How many runs to solve together. A larger block is faster for each run, and needs more memory."""
        width = max(25 * self.scenarios.net.n_junctions, self.schedule.n_pairs * len(self.sensors))
        return int(np.clip(_VALUES_AT_ONCE // width, 1, _MAX_BLOCK_RUNS))

    @property
    def times(self) -> Array:
        """The model time at which each pair starts."""
        first = (self.schedule.first * HOUR - self.scenarios.net.model.times.start_clock) % DAY
        return (first + DAY * np.arange(self.schedule.nights)[:, None] + HOUR * self.schedule.offsets).ravel()

    def observe(self, which: Array) -> tuple[Array, Array, Array]:
        """Simulate the runs numbered `which`, and compare their pressures with the no-leak medians.

        Returns:
            Whether each pressure is below its median (runs × sensors × pairs), whether each pair has a no-leak
            distribution (runs × pairs), and each run's mean leak flow (m³/s, NaN if it has no solution).
        """
        observed, readings, leak_flow, failed = self._simulate(which)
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
        below, matched = readings < expected - TIE_TOLERANCE, np.isfinite(expected).sum(axis=2) > 0
        return below.transpose(0, 2, 1), matched, np.where(failed, np.nan, leak_flow.mean(axis=1))

    def _simulate(self, which: Array) -> tuple[ObservedSteps, Array, Array, Array]:
        """The step of each pair, its exact pressures and leak flow (runs × pairs), and which runs failed."""
        net, ends = self.scenarios.net, self.times + pair_seconds(self.scenarios.net)
        times = np.union1d(self.times, ends)
        traces = self.scenarios.run(which, times, [*self.sensors, *state_sensors(net)])
        begin, end = np.searchsorted(times, self.times), np.searchsorted(times, ends)
        readings, leak_flow = traces.readings[:, begin, : len(self.sensors)], traces.leak_flow[:, begin, 0]
        return steps_of_runs(net, traces, self.times, begin, end), readings, leak_flow, traces.failed
