"""Stepping EPANET through time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import Engine
from leakkit.hydraulics.leaks import LeakSet
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.network import Network

MAX_TIME = 2e9  # seconds; EPANET's clock has 32 bits on Windows


def steps(
    net: Network,
    times: Array,
    first: Scenario,
    *,
    leaks: LeakSet | None = None,
    demand: Callable[[float], Array] | None = None,
    engine: Engine | None = None,
    stops_at: Iterable[float] = (),
) -> Iterator[Solution]:
    """Run from `first` and yield the solution at each of `times` (ascending, in whole seconds of model time).

    `demand` gives each junction's demand at a time, in place of the patterns. EPANET takes steps of its own in
    between, for controls and for tanks that fill, and at `stops_at`. An `engine` that is passed must do nothing else
    meanwhile.
    """
    engine, now = engine or Engine(net, reusable=False), float(int(first.time))
    reported = set(np.floor(times).tolist())
    changes = np.ceil([*(leaks.changes() if leaks else ()), *stops_at])
    stops = np.union1d(list(reported), changes[(changes > now) & (changes < times[-1])])

    def at(time: float) -> Scenario:
        outflows = leaks.at(time) if leaks else first.leaks
        head = None if first.head is None else net.model.heads_at(time) + shift
        return replace(first, time=time, demand=demand(time) if demand else None, head=head, leaks=outflows)

    shift = 0.0 if first.head is None else first.head - net.model.heads_at(now)
    engine.begin(at(now))
    solution = engine.step(at(now))
    for stop in stops.tolist():
        while now < stop:
            now = engine.session.advance(stop)
            solution = engine.step(at(now))
        if stop in reported:
            yield solution


def first_day(net: Network) -> tuple[list[Solution], HydraulicError | None]:
    """The model's own solution at each hour until one fails, and that error. It is raised if the first hour fails."""
    hours: list[Solution] = []
    try:
        hours.extend(steps(net, np.arange(0, DAY, 3600), Scenario()))
    except HydraulicError as cause:
        if not hours:
            raise
        return hours, cause
    return hours, None
