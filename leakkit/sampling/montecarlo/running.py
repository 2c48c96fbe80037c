"""Monte Carlo runs: what sensors would read under uncertain demand."""

import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number, warn, whole, with_alias
from leakkit._progress import progress
from leakkit._types import Array, PathLike
from leakkit.errors import OptionError
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.snapshot import scenario_at
from leakkit.hydraulics.stepping import MAX_TIME
from leakkit.network import Network, load
from leakkit.network.calendar import Moment
from leakkit.network.schedule import dated
from leakkit.network.sensors import at_junctions, column_name, distinct_sensors, file_unit
from leakkit.sampling.demands import DEFAULT_DEMAND_CV, DemandNoise, Groups, Spread
from leakkit.sampling.montecarlo.jobs import Job
from leakkit.sampling.montecarlo.result import Layout, MonteCarlo, collect
from leakkit.sampling.montecarlo.store import ANY_HASH, HASH_VERSION, FolderStore, MemoryStore
from leakkit.sampling.montecarlo.workers import compute
from leakkit.sampling.observed_steps import ObservedSteps, observe_steps
from leakkit.sampling.realisations import LEVEL_TOLERANCE
from leakkit.scada import Scada
from leakkit.scada.data import rows_with_readings
from leakkit.storage.formats import MONTECARLO_RUN
from leakkit.storage.hashing import digest, fingerprint
from leakkit.storage.schema import conform

# Memory budgets, at 8 bytes a value.
_MOST_SCENARIOS = 10**8
_MOST_IN_MEMORY = 25 * 10**7  # values of a run without a folder
_MOST_PER_SCENARIO = 10**7  # values
_SAME_RTOL, _SAME_ATOL = 1e-5, 1e-6  # two solutions of one scenario agree within the sum of these (m or m³/s)


def montecarlo(
    net: Network,
    count: int = 1000,
    *,
    sensors: Iterable[str] | None = None,
    time: float = 0,
    duration: float = 0,
    step: float = 3600,
    leaks: Leak | Iterable[Leak] = (),
    demand_cv: Spread = DEFAULT_DEMAND_CV,
    correlation: float = 0.0,
    correlation_length: float | None = None,
    groups: Groups | None = None,
    scada: Scada | None = None,
    at: Moment | None = None,
    level_tolerance: float = LEVEL_TOLERANCE,
    origin: Moment | None = None,
    pattern_origin: Moment | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> MonteCarlo:
    """Solve `count` scenarios with random demands. The result for a seed is the same however it is computed.

    Args:
        net: The network.
        count: The number of scenarios.
        sensors: What to read, as "n1" or "flow:p227". By default the pressure at every junction.
        time: The model time (s) of the snapshot, or at which runs start, from the state that the model reaches.
        duration, step: Make each scenario an extended-period run, with new demands and a reading at each step (s).
        leaks: The leaks in every scenario.
        demand_cv, correlation, correlation_length, groups: As in `sample_demands`.
        scada, at: Condition on the readings from `at` to one step later, by default the last step that they cover.
            Each metered zone's total is matched, leaks included. A realisation is kept if pumps and valves end the
            step as measured, tank levels do within `level_tolerance`, and no customer's pressure is negative.
            Sensors are read at the start of the step.
        level_tolerance: A share of each tank's range.
        origin, pattern_origin: Two names for the wall-clock time of the model's time 0, if that is not a Monday.
        seed: The same seed gives the same scenarios.
        out: Keep the scenarios in this folder as they are done. The same call resumes from it.
        n_jobs: Cores to use, or -1 for all. By default one, or what `joblib.parallel_config` says.
        scheduler: The address of a Dask scheduler whose workers are to do the work.

    Returns:
        What the sensors read in each scenario, and a summary.

    Raises:
        OptionError: An argument is out of range, or `out` holds another run.
        ScadaError: Almost no realisation agrees with the readings.

    Example:
        >>> summary = leakkit.montecarlo(net, 100, sensors=["pressure:123", "flow:60"]).summary
    """
    net, origin = load(net), with_alias("origin", origin, "pattern_origin", pattern_origin)
    net = net if scada is None else dated(net)
    placed, step = LeakSet(net, leaks), int(number("step", step, 1, MAX_TIME))
    if n_jobs is not None and whole("n_jobs", n_jobs) == 0:
        raise OptionError("n_jobs must be a number of cores, or -1 for all; got 0.")
    if len({leak.exponent for leak in placed.leaks if leak.flow is None}) > 1:
        raise OptionError("The leaks of a Monte Carlo run must have one exponent.")
    if scada is None and (at is not None or origin is not None):
        raise OptionError("--at (at=) and --pattern-origin (origin=) need SCADA readings.")
    if scada is not None and (time or duration):
        raise OptionError("With SCADA readings there is one step, chosen by --at (at=); give no time or duration.")
    count, seed = whole("count", count, 1, _MOST_SCENARIOS), whole("seed", seed, 0)
    noise = DemandNoise.of(net, demand_cv, correlation, correlation_length, groups)
    read = at_junctions(net, "pressure") if sensors is None else distinct_sensors(net, sensors)
    reports = _reports(duration, step, len(read))
    observed, rows = (None, None) if scada is None else _observed(net, scada, at, step, origin)
    first = scenario_at(net, time) if observed is None else Scenario(float(observed.starts.time[0]))
    first = replace(first, time=float(int(first.time)))
    tolerance = number("level_tolerance", level_tolerance, 0)
    job = Job(net, count, seed, noise, read, placed, first, reports, observed, tolerance)
    # A correlation's square root may differ in its last bits between machines, so its arguments stand for it.
    pairs = None if groups is None else [(str(name), str(label)) for name, label in groups.items()]
    demands = digest([noise.cv, float(correlation), correlation_length and float(correlation_length), pairs])
    return _run(job, partial(_identity, job, demands, rows), out, n_jobs, scheduler)


def _run(
    job: Job, identity: Callable[[int], dict[str, Any]], out: PathLike | None, n_jobs: int | None, scheduler: str | None
) -> MonteCarlo:
    if out is None and job.count * job.width > _MOST_IN_MEMORY:
        raise OptionError(
            f"{job.count:,} scenarios of {job.width:,} values are too many to hold. Name fewer sensors, or give a "
            "folder with --out (out=)."
        )
    store = MemoryStore()
    if out is not None:
        store = FolderStore(out, identity, job.chunk_size)
        job = replace(job, stored_chunk_size=store.chunk_size)
        if store.hashes == 1 and job.observed and store.finished:
            _check_first_chunk(job, store, out)
    wanted = [number for number in range(-(-job.count // job.chunk_size)) if number not in store.finished]
    with progress("Solving", job.count) as advance:
        advance(sum(map(job.size_of, store.finished)))
        key = digest([identity(HASH_VERSION), job.net.deck.aliases, job.chunk_size])
        for chunk in compute(job, key, wanted, n_jobs, scheduler):
            store.put(chunk)
            advance(len(chunk.values))
    result = collect(store, _layout(job), job.count, job.chunk_size)
    if len(result.failed):
        warn(f"{len(result.failed):,} of {job.count:,} scenarios have no hydraulic solution; they are left out.")
    return result


def _check_first_chunk(job: Job, store: FolderStore, out: PathLike) -> None:
    """Version 1 hashed solved values in place of the readings. Their last digits vary, so compare results instead."""
    first = min(store.finished)
    if not np.allclose(job.chunk(first).values, store.values(first), _SAME_RTOL, _SAME_ATOL, equal_nan=True):
        raise OptionError(f"{out} holds another run, which differs in: readings. Choose another folder.")


def _reports(duration: float, step: int, n_sensors: int) -> Array:
    if 0 < number("duration", duration, 0, MAX_TIME / 2) < step:
        raise OptionError(f"duration must be 0, or at least one step of {step:,} s; got {duration:g}.")
    if (duration // step + 1) * n_sensors > _MOST_PER_SCENARIO:
        raise OptionError(f"Each run would have over {_MOST_PER_SCENARIO:,} readings. Give a longer step, or sensors.")
    return np.arange(0, int(duration) + 1, step)


def _observed(
    net: Network, scada: Scada, at: Moment | None, step: int, origin: Moment | None
) -> tuple[ObservedSteps, pd.DataFrame]:
    """The step to match, and its rows of the readings."""
    rows_with_readings(scada)
    table, length = scada.aligned(), pd.Timedelta(seconds=step)
    moment = table.index[-1] - length if at is None else scada.moment(at, "--at (at=)")
    observed = observe_steps(net, scada, [moment], step, origin)
    if not np.isfinite(observed.totals[0, observed.zone[: net.n_junctions]]).all():
        warn(
            f"The total demand at {moment} is not known in every zone, so it is not matched there. That needs the flow "
            "of each source and the level of each tank, and rows within the step if a pump switches."
        )
    return observed, table.loc[moment : moment + length]


def _layout(job: Job) -> Layout:
    net, sites = job.net, job.leaks.names
    return Layout(
        job.reports + int(job.first.time) if len(job.reports) > 1 else None,
        [sensor.label for sensor in job.sensors] + [f"leak:{site}" for site in sites],
        [column_name(net, sensor) for sensor in job.sensors] + [f"leak_lps:{site}" for site in sites],
        np.array([file_unit(net, sensor)[1] for sensor in job.sensors] + [1e3] * len(sites)),
    )


def _identity(job: Job, demands: str, rows: pd.DataFrame | None, hashes: int) -> dict[str, Any]:
    """All that decides the result, so that a folder is never continued by another run."""
    run = {
        "network": fingerprint(job.net, exact=True),
        "count": job.count,
        "seed": job.seed,
        "sensors": digest([[sensor.label for sensor in job.sensors]]),
        "times": digest([job.reports + job.first.time]),
        "leaks": job.leaks.leaks,
        "readings": None if rows is None else digest([rows.columns, rows.to_numpy()]),
        "level tolerance": job.tolerance,
        "demand noise": demands,
    }
    if hashes == 1:  # it hashed the network's aliases too; for its readings see `_check_first_chunk`
        run["network"] = digest(json.dumps([job.net.deck.text, job.net.deck.aliases]))
        run["readings"] = None if rows is None else ANY_HASH
    return conform(MONTECARLO_RUN, run, {})
