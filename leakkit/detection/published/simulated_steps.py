"""What SCADA would show of a simulated step: tank levels, statuses and the total demand, all without error."""

import numpy as np

from leakkit._types import Array
from leakkit.detection.published.sign.schedule import pair_seconds
from leakkit.hydraulics.runs import Starts, Traces
from leakkit.hydraulics.scenario import Scenario
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.sampling.observed_steps import ObservedSteps


def state_sensors(net: Network) -> list[Sensor]:
    """The status of each link that is switched, and the inflow of each tank and reservoir."""
    statuses = [Sensor("status", net.link_ids[link], link) for link in _switched_links(net).tolist()]
    return statuses + [Sensor("demand", net.node_ids[at], at) for at in range(net.n_junctions, len(net.node_ids))]


def steps_of_runs(net: Network, traces: Traces, times: Array, begin: Array, end: Array) -> ObservedSteps:
    """The steps that start at `times` (s), for each run in turn.

    `begin` and `end` number the reports in `traces` at which each step starts and ends. The last sensors in `traces`
    must be those of `state_sensors`.
    """
    links, count, n_storage = _switched_links(net), len(traces.failed) * len(times), traces.head.shape[2]
    is_open = traces.readings[:, :, -n_storage - len(links) : -n_storage]
    inflow = traces.readings[:, :, -n_storage:]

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


def _switched_links(net: Network) -> Array:
    return Starts.of(net, [Scenario()]).links
