"""`run_experiment`: simulate the scenarios once, so that any sensors and schedule can be judged on them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from leakkit._checks import number, warn, whole
from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.detection.published.experiment.result import Experiment, Names
from leakkit.detection.published.experiment.scenarios import Observer, Scenarios
from leakkit.detection.published.inputs import LeakSize, junction_sensors
from leakkit.detection.published.sign.schedule import NIGHT_HOURS, NIGHTS, Schedule
from leakkit.detection.published.sign.statistics import REALISATIONS
from leakkit.errors import HydraulicError
from leakkit.hydraulics.dispatch import threads
from leakkit.network import Network, load
from leakkit.sampling.demands import DEFAULT_DEMAND_CV, DemandNoise
from leakkit.sampling.realisations import LEVEL_TOLERANCE
from leakkit.storage.hashing import fingerprint

_MAX_STORED_SIGNS = 2**33  # one bit each, so 1 GiB: a memory budget
_UNMATCHED_WARNING_SHARE = 0.05  # warn if more of the observation pairs are left out (our estimate)


def run_experiment(
    net: Network,
    *,
    leak_flow: float | None = None,
    leak_coefficient: float | None = None,
    sites: Names | None = None,
    per_site: int = 10,
    no_leak: int = 1000,
    sensors: Names | None = None,
    hours: Sequence[int] = NIGHT_HOURS,
    nights: int = NIGHTS,
    demand_cv: float = DEFAULT_DEMAND_CV,
    noise_m: float = 0.0,
    realisations: int = REALISATIONS,
    level_tolerance: float = LEVEL_TOLERANCE,
    seed: int = 0,
    n_jobs: int = 1,
) -> Experiment:
    """Run the network with random hourly demands, and compare each night hour's pressures with their no-leak medians.

    The work grows with scenarios × hours × nights × `realisations`. The result does not depend on `n_jobs`.

    Args:
        net: The network.
        leak_flow, leak_coefficient: One of them: a fixed outflow (m³/s), or an emitter (m³/s at 1 m of pressure).
        sites, per_site: The junctions that leak, by default all, and the scenarios for each.
        no_leak: The scenarios without a leak.
        sensors: The junctions to observe, by default all.
        hours, nights: The first and the last hour of the night on the clock, and the most nights of a schedule.
        demand_cv: The coefficient of variation of each junction's demand in an hour.
        noise_m: The standard deviation of a pressure reading (m).
        realisations, level_tolerance: The size of each no-leak distribution, and how closely its tanks must end
            the step as observed, as a share of their range.
        seed: The same seed gives the same experiment.
        n_jobs: Processes to use, or -1 for one on each core.

    Returns:
        The scenarios, on which any sensors and schedule can be judged.

    Raises:
        OptionError: An argument is out of range, or names no junction.
        HydraulicError: No scenario has a solution.

    Example:
        >>> experiment = leakkit.run_experiment(net, leak_flow=0.03, sites="123", no_leak=10, nights=1)
        >>> ratios = experiment.ratios(["119", "123"])
    """
    net, schedule, leak = load(net), Schedule.of(hours, 1, nights), LeakSize.of(leak_flow, leak_coefficient)
    read, leaking = junction_sensors(net, sensors, "sensors"), junction_sensors(net, sites, "sites")
    per_site, no_leak = whole("per_site", per_site, 0), whole("no_leak", no_leak, 0)
    most = _MAX_STORED_SIGNS // (len(read) * max(schedule.n_pairs, 64))
    whole("The number of scenarios", no_leak + per_site * len(leaking), 1, most)
    at = np.concatenate([np.full(no_leak, -1), np.tile([site.index for site in leaking], per_site)]).astype(int)
    demand_cv, seed = number("demand_cv", demand_cv, 0, 1, above=True), whole("seed", seed, 0)
    observer = Observer(
        Scenarios(net, at, leak, DemandNoise.of(net, demand_cv), seed),
        schedule,
        read,
        whole("realisations", realisations, 1, 10**5),
        number("noise_m", noise_m, 0),
        number("level_tolerance", level_tolerance, 0, above=True),
    )
    below, matched, flows = _observe(observer, threads(n_jobs))
    _check_solved(flows, matched, schedule.n_pairs)
    settings = {**vars(leak), "hours": [int(hour) for hour in hours], "nights": schedule.nights, "demand_cv": demand_cv}
    settings |= {"noise_m": observer.sensor_noise, "realisations": observer.realisations}
    settings |= {"level_tolerance": observer.tolerance, "seed": seed}
    table = pd.DataFrame({"site": np.where(at < 0, "", net.node_ids[at]), "leak_flow": flows}).rename_axis("scenario")
    names = pd.Index([sensor.element for sensor in read], name="sensor")
    exact = fingerprint(net, exact=True)
    return Experiment(net.name, settings, names, table, _fingerprint=exact, _below=below, _matched=matched)


def _observe(observer: Observer, n_jobs: int) -> list[Array]:
    count = len(observer.scenarios.sites)
    blocks = np.array_split(np.arange(count), -(-count // observer.block_size))
    jobs = (delayed(_observe_block)(observer, one) for one in blocks)
    parts = Parallel(min(n_jobs, len(blocks)), return_as="generator")(jobs)
    parts = tracked("Simulating", parts, len(blocks)) if len(blocks) > 1 else parts  # one block has its own, finer bar
    return [np.concatenate(tables) for tables in zip(*parts, strict=True)]


def _observe_block(observer: Observer, which: Array) -> tuple[Array, Array, Array]:
    with threadpool_limits(1, "blas"):
        below, matched, flows = observer.observe(which)
    return np.packbits(below, axis=2), np.packbits(matched, axis=1), flows


def _check_solved(flows: Array, matched: Array, n_pairs: int) -> None:
    solved = np.isfinite(flows)
    if not solved.any():
        raise HydraulicError("No scenario of the experiment has a hydraulic solution.")
    if not solved.all():
        warn(f"{(~solved).sum():,} of {len(flows):,} scenarios have no hydraulic solution; no ratio counts them.")
    unmatched = 1 - np.bitwise_count(matched[solved]).sum() / (solved.sum() * n_pairs)
    if unmatched > _UNMATCHED_WARNING_SHARE:
        warn(
            f"{unmatched:.0%} of the observation pairs are left out, because no demands without a leak agree with "
            "them: tanks or pumps end the step otherwise, or a customer's pressure is negative."
        )
