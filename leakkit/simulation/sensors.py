"""A plausible set of sensors for any network."""

import math
import numbers
from collections.abc import Iterable

import numpy as np

from leakkit._checks import whole
from leakkit.errors import OptionError
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor, find_sensors

_MOST_BY_DEFAULT = 100  # pressure sensors: our choice


def chosen_sensors(net: Network, sensors: int | Iterable[str | Sensor] | None) -> list[Sensor]:
    """Those that are named, each once, or else the default set with that many pressure sensors."""
    if sensors is None or isinstance(sensors, numbers.Number):
        sensors = default_sensors(net, sensors)  # type: ignore[arg-type]
    found = list(dict.fromkeys(find_sensors(net, sensors)))  # type: ignore[arg-type]
    if not found:
        raise OptionError("sensors must name at least one sensor.")
    return found


def default_sensors(net: Network, pressures: int | None = None, *, seed: int = 0) -> list[str]:
    """Every tank level, source flow and pump flow, and well-spread pressures: by default √junctions of them."""
    nodes, links = net.model.nodes, net.model.links
    if pressures is None:
        pressures = min(round(math.sqrt(net.n_junctions)), _MOST_BY_DEFAULT)
    spread = _farthest_apart(net, whole("The number of pressure sensors", pressures, 0, net.n_junctions), seed)
    is_source = nodes.kind == "reservoir"
    metered = (links.kind == "pump") | is_source[links.start] | is_source[links.end]
    return [
        *(f"pressure:{name}" for name in net.node_ids[sorted(spread)]),
        *(f"level:{name}" for name in net.node_ids[nodes.kind == "tank"]),
        *(f"flow:{name}" for name in net.link_ids[metered]),
    ]


def _farthest_apart(net: Network, count: int, seed: int) -> list[int]:
    """Each next junction is the farthest along pipes from those before it, among those with customers if possible."""
    demands = net.model.demands
    sites = np.unique(demands.node[demands.base > 0])
    if len(sites) < count:
        sites = np.arange(net.n_junctions)
    sites = np.random.default_rng(seed).permutation(sites)
    nearest, chosen = np.full(len(sites), np.inf), []
    for _ in range(count):
        at = int(nearest.argmax())
        chosen.append(int(sites[at]))
        nearest = np.minimum(nearest, graph.node_distances(net.model, sites[[at]], through_valves=True)[0, sites])
        nearest[at] = -1
    return chosen
