"""What the meters of a simulated town show when valves are shut: EPANET on the true network, before and after."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from leakkit.errors import HydraulicError
from leakkit.hydraulics.leaks import LeakSet
from leakkit.network import Network, graph
from leakkit.network.calendar import model_seconds
from leakkit.simulation.cases import Case
from leakkit.simulation.changes import ChangeSet
from leakkit.simulation.town_engine import TownEngine


def true_fall(case: Case, shut: dict[str, str | None], time: pd.Timestamp) -> float:
    """The fall in the net inflow (m³/s). `shut` gives the node at which each link is shut; None means its start."""
    town, net, clock = case.town, case.town.net, pd.DatetimeIndex([time])
    links, seconds = net.model.links, model_seconds(net, clock)[0]
    (leak,) = LeakSet(net, [replace(one, start=0) for one in case.leaks], anywhere=True).at(seconds)
    feed = links.start if shut.get(case.pipes[0]) == net.node_ids[links.end[leak.link]] else links.end
    if case.pipes[0] in shut:
        leak = replace(leak, link=-1, node=int(feed[leak.link]))
    engine = TownEngine(town, ChangeSet(net, (), []), seconds, 1, 3600)
    usual = replace(town.scenario(seconds), demand=town.demands(clock, seconds, 3600)(seconds), leaks=(leak,))
    before, dry = engine.solve(usual), cut_off_by(net, [*shut, *net.link_ids[town.closed]])
    is_stopped = dry[feed[net.link_ids.get_loc(case.pipes[0])]]
    # EPANET seldom converges with open links between dry nodes.
    closed = [*net.find("link", shut), *np.flatnonzero(dry[links.start] & dry[links.end] & (links.kind != "cv"))]
    tested = replace(town.scenario(seconds, map(int, closed)), demand=usual.demand * ~dry[: net.n_junctions])
    try:
        after = engine.solve(replace(tested, leaks=() if is_stopped else (leak,)))
    except HydraulicError:  # now and then in Stoke Lane; what was cut off is then added up
        return float(before.outflow[dry].sum() + before.leak_flow.sum() * is_stopped)
    return float((after.outflow - before.outflow)[net.n_junctions :].sum())


def cut_off_by(net: Network, shut: Iterable[str]) -> np.ndarray:
    """By node. Pumps, check valves and PRVs pass water one way only."""
    links, fed = net.model.links, net.model.nodes.kind != "junction"
    is_open = ~graph.always_closed(net.model) & ~net.link_ids.isin(list(shut))
    both_ways = is_open & ~np.isin(links.kind, ("pump", "cv", "prv", "psv"))
    while True:
        more = fed.copy()
        more[links.end[is_open & fed[links.start]]] = more[links.start[both_ways & fed[links.end]]] = True
        if (more == fed).all():
            return ~fed
        fed = more
