"""A plausible set of sensors for any network."""

import math
import numbers
from collections.abc import Iterable
from functools import partial

import numpy as np

from leakkit._checks import whole
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor, distinct_sensors
from leakkit.search.subsets import farthest_first

_MAX_DEFAULT_SENSORS = 100  # pressure sensors: our choice


def chosen_sensors(net: Network, sensors: int | Iterable[str | Sensor] | None) -> list[Sensor]:
    """Those that are named, each once, or else the default set with that many pressure sensors."""
    if sensors is None or isinstance(sensors, numbers.Number):
        sensors = default_sensors(net, sensors)  # type: ignore[arg-type]
    return distinct_sensors(net, sensors)  # type: ignore[arg-type]


def default_sensors(net: Network, pressures: int | None = None) -> list[str]:
    """Every tank level, source flow and pump flow, and well-spread pressures: by default √junctions of them."""
    nodes, links = net.model.nodes, net.model.links
    if pressures is None:
        pressures = min(round(math.sqrt(net.n_junctions)), _MAX_DEFAULT_SENSORS)
    spread = _farthest_apart(net, whole("The number of pressure sensors", pressures, 0, net.n_junctions))
    is_source = nodes.kind == "reservoir"
    metered = (links.kind == "pump") | is_source[links.start] | is_source[links.end]
    return [
        *(f"pressure:{name}" for name in net.node_ids[sorted(spread)]),
        *(f"level:{name}" for name in net.node_ids[nodes.kind == "tank"]),
        *(f"flow:{name}" for name in net.link_ids[metered]),
    ]


def _farthest_apart(net: Network, count: int) -> list[int]:
    """Each next junction is the farthest along pipes from those before it, among those with customers if possible."""
    demands = net.model.demands
    sites = np.unique(demands.node[demands.base > 0])
    if len(sites) < count:
        sites = np.arange(net.n_junctions)
    sites = np.random.default_rng(0).permutation(sites)
    metres = partial(graph.node_distances, net.model, through_valves=True)
    return sites[farthest_first(lambda at: metres(sites[[at]])[0, sites], count)].tolist()
