"""A Monte Carlo run, cut into chunks that any process can compute on its own.

Its scenarios are snapshots, extended-period runs, or realisations of a step that SCADA observed. A chunk's size depends
only on the problem, and its random numbers only on the seed and its number.
"""

from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.leaks import LeakSet
from leakkit.hydraulics.runs import Starts, repeat_leaks, run_many
from leakkit.hydraulics.scenario import Scenario
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.sampling.demands import DemandNoise, varied
from leakkit.sampling.observed_steps import ObservedSteps
from leakkit.sampling.realisations import CAUSES, realise, why_unmatched

# Memory budgets for a chunk. They decide each scenario's random numbers, so a change alters the result for a seed.
_MOST_VALUES, _FEWEST_SCENARIOS, _MOST_SCENARIOS = 2**21, 16, 4096


@dataclass(frozen=True, eq=False)
class Chunk:
    """`values` has a row per scenario. `tally` counts those accepted, and those rejected or failed by cause."""

    number: int
    values: Array
    failed: list[int]
    tally: dict[str, int]


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to compute any chunk.

    Each scenario starts from `first` and is read `reports` seconds later. With `observed`, each is a realisation of
    that one step instead.
    """

    net: Network
    count: int
    seed: int
    noise: DemandNoise
    sensors: list[Sensor]
    leaks: LeakSet
    first: Scenario
    reports: Array
    observed: ObservedSteps | None
    tolerance: float
    stored_chunk_size: int | None = None  # of the folder that is resumed

    @property
    def width(self) -> int:
        """The number of values in one scenario."""
        return len(self.reports) * (len(self.sensors) + len(self.leaks.leaks))

    @property
    def chunk_size(self) -> int:
        most = _MOST_SCENARIOS if len(self.reports) == 1 else _MOST_SCENARIOS // 8
        fitting = _MOST_VALUES // max(self.net.n_junctions, self.width // 4)
        usual = int(np.clip(fitting // _FEWEST_SCENARIOS * _FEWEST_SCENARIOS, _FEWEST_SCENARIOS, most))
        return self.stored_chunk_size or usual

    def size_of(self, number: int) -> int:
        return min(self.chunk_size, self.count - number * self.chunk_size)

    def chunk(self, number: int) -> Chunk:
        return self._unconditioned(number) if self.observed is None else self._conditioned(number, self.observed)

    def _conditioned(self, number: int, observed: ObservedSteps) -> Chunk:
        size, leaks = self.size_of(number), self.leaks.at(self.first.time)
        seed, noise = (self.seed, number), self.noise
        found = realise(self.net, observed, noise, size, self.sensors, leaks=leaks, tolerance=self.tolerance, seed=seed)
        if found.accepted[0] < size:
            raise ScadaError(why_unmatched(found, 0), filter(None, found.at_fault))
        tally = {"accepted": int(found.accepted[0]), **dict(zip(CAUSES, found.rejected[0].tolist(), strict=True))}
        return Chunk(number, np.hstack([found.readings[0], found.leak_flow[0]]), [], tally)

    def _unconditioned(self, number: int) -> Chunk:
        size = self.size_of(number)
        starts = Starts.of(self.net, [self.first]).take(np.zeros(size, dtype=int))
        loading = _Loading(self, size, np.random.default_rng([self.seed, number]))
        stops = [time - self.first.time for time in self.leaks.changes()]
        is_ramped = any(leak.peak is not None for leak in self.leaks.leaks)
        traces = run_many(self.net, starts, self.reports, loading, self.sensors, stops=stops, is_ramped=is_ramped)
        values = np.concatenate([traces.readings, traces.leak_flow], axis=2).reshape(size, -1)
        values[traces.failed] = np.nan
        return Chunk(number, values, np.flatnonzero(traces.failed).tolist(), {"accepted": size})


class _Loading:
    """The demands and leaks of runs: the patterns, times noise that is drawn anew at each report.

    Runs reach their reports at their own pace, so each has its own stream of random numbers.
    """

    def __init__(self, job: Job, size: int, random: np.random.Generator) -> None:
        self._job, self._rows = job, np.zeros(size, dtype=int)
        self._factors = job.noise.factors(random.standard_normal((size, job.noise.n_normals)))
        self._streams = random.spawn(size) if len(job.reports) > 1 else []

    def __call__(self, runs: Array, rows: Array, time: Array) -> Changes:
        job, stale = self._job, runs[rows > self._rows[runs]]
        if len(stale):
            normals = np.empty((len(stale), job.noise.n_normals))
            for run, row in zip(stale.tolist(), normals, strict=True):
                self._streams[run].standard_normal(out=row)
            self._factors[stale], self._rows[runs] = job.noise.factors(normals), rows
        times, which = np.unique(time, return_inverse=True)
        nominal = job.net.demands_at(times)
        factors = self._factors if len(runs) == len(self._factors) else self._factors[runs]
        demand = varied(nominal[which] if len(times) > 1 else nominal, factors)
        if not job.leaks.leaks:
            return Changes(demand=demand)
        outflows = [job.leaks.at(one) for one in times.tolist()]
        flow, coefficient = (
            np.array([[getattr(leak, name) for leak in leaks] for leaks in outflows])[which]
            for name in ("flow", "coefficient")
        )
        sites = repeat_leaks(max(outflows, key=lambda leaks: sum(leak.coefficient for leak in leaks)), len(runs))
        return replace(sites, demand=demand, leak_flow=flow, leak_coefficient=coefficient)
