"""The estimator of `detect` on each zone's net inflow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from leakkit._progress import tracked
from leakkit.detection.problem import Alarms, Event, Problem
from leakkit.detection.sequential.detector import find
from leakkit.detection.sequential.estimator import WINDOW_HOURS
from leakkit.districts.averages import mean
from leakkit.districts.hours import HOUR, Clock, Hourly, inflows
from leakkit.districts.zone import Zone
from leakkit.errors import ScadaError
from leakkit.network import Network
from leakkit.network.loading import from_text
from leakkit.scada import Scada

_MIN_DIAMETER_M, _MAX_VELOCITY_M_S = 0.5, 0.5  # of the stand-in's pipes, so that they lose next to no head
_MAX_ESTIMATED_SHARE = 0.05  # of an hour's flow that may be a large user's filled gap (our estimate)
_ZONE_HOURS_A_JOB = 10_000  # the least work that is worth starting a process for; a budget of time


@dataclass(frozen=True, eq=False)
class EventSearch:
    """The settings with which each zone's inflow is searched for events."""

    false_alarms: float
    country: str | None
    offsets: pd.Series | None  # of the readings' clock; see `Scada`

    def each(self, inflows: Iterable[pd.Series], n_jobs: int) -> Iterator[Alarms | None]:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator")
        yield from parallel(joblib.delayed(self.events)(inflow) for inflow in inflows)

    def events(self, inflow: pd.Series) -> Alarms | None:
        """The alarms on one net inflow, or None if its readings are too few to test."""
        if not inflow.std() > 0:
            return None
        # The estimator works in shares of the mean, which is next to nothing in a main without customers.
        inflow = inflow + (inflow.std() - inflow.mean()) * (inflow.mean() < inflow.std() / 4)
        net = one_inlet(float(inflow.mean()))
        scada = replace(Scada.from_si(inflow.to_frame("flow:IN"), net), _offsets=self.offsets)
        try:
            with threadpool_limits(1, "blas"):
                return find(Problem(net, scada, self.false_alarms, None, 0), country=self.country)
        except ScadaError:
            return None


def find_events(
    listed: list[Zone],
    hourly: list[Hourly],
    scada: Scada,
    clock: Clock,
    search: EventSearch,
    since: pd.Timestamp,
    n_jobs: int,
) -> list[list[Event]]:
    """Each zone's leak alarms and repairs from `since` on, in order of time."""
    if since > scada.readings.index[-1]:
        return [[] for _ in listed]
    first = since - WINDOW_HOURS * HOUR

    def each_inflow() -> Iterator[pd.Series]:
        for zone, values in zip(listed, hourly, strict=True):
            flow = pd.Series(values.unlogged, clock.starts)
            flow = flow.mask(values.estimated_use > _MAX_ESTIMATED_SHARE * flow.abs())
            if zone.has_one_meter and not zone.large_users:
                # The rows as they were logged, as `detect` takes them, less the days on which the meter had failed.
                is_dead = clock.all_day(np.isnan(values.net_inflow))[clock.elapsed.astype(int)]
                flow = pd.Series(*inflows(zone, scada).values(), scada.readings.index).mask(is_dead)
            yield flow[flow.index >= first]

    work = len(listed) * (clock.starts >= first).sum() // _ZONE_HOURS_A_JOB
    jobs = max(min(joblib.effective_n_jobs(n_jobs), len(listed), work), 1)
    found = []
    results = tracked("Looking for events", search.each(each_inflow(), jobs), len(listed))
    for zone, values, alarms in zip(listed, hourly, results, strict=True):
        sizes = {label: abs(mean(scada.readings[label].to_numpy())) for label in zone.meters}
        sensor = max(sizes, key=sizes.__getitem__, default=None)
        kept = [one for one in (alarms.events if alarms else ()) if one.kind in ("leak", "repair")]
        kept = [replace(one, sensor=sensor, ended=None if pd.isna(one.ended) else one.ended) for one in kept]
        found.append(sorted((one for one in kept if one.detected >= since), key=lambda one: one.detected))
        if alarms:
            zone.notes += alarms.notes
        elif np.isfinite(values.net_inflow).any():
            zone.warnings.append("No events were looked for. That needs a few days of readings, every hour or two.")
    return found


def one_inlet(demand: float) -> Network:
    """A zone as the estimator needs it: a metered inlet "IN", a main, and customers who use `demand` (m³/s)."""
    diameter = 1e3 * max(_MIN_DIAMETER_M, np.sqrt(4 * demand / np.pi / _MAX_VELOCITY_M_S))
    pipes = f"IN R A 100 {diameter:g} 130\nMAIN A B 1000 {diameter:g} 130"
    nodes = f"[JUNCTIONS]\nA 0 0\nB 0 {1e3 * demand}\n[RESERVOIRS]\nR 50"
    return from_text(f"{nodes}\n[PIPES]\n{pipes}\n[OPTIONS]\nUNITS LPS", "zone")
