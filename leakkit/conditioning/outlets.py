"""Pressure sensors that stand just downstream of a reducing valve, a pump or an inlet, and so tell what it delivers."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from leakkit._types import Array
from leakkit.conditioning.readings import Key, Readings, is_pressure
from leakkit.epanet.model import CLOSED, Model
from leakkit.network import graph
from leakkit.network.sensors import Sensor

# Metres of pipe within which a leak changes the head too little to be missed there. Both are our estimates.
_MAX_DISTANCE = 30.0  # along any pipes
_MAX_DISTANCE_ALONG_MAIN = 250.0  # along a main that has not yet branched


def outlet_sensors(readings: Readings) -> dict[Key, Sensor]:
    """The sensor at the outlet of each reservoir, PRV and pump whose own head or setting is not logged."""
    net, model = readings.net, readings.net.model
    at_node = {sensor.index: sensor for sensor in readings.series if is_pressure(net, sensor)}
    if not at_node or len(at_node) + len(readings.indices("flow")) < 2:
        return {}  # a lone sensor is needed to judge the model
    sources = {("head", node): node for node in np.flatnonzero(model.nodes.kind == "reservoir").tolist()}
    for link in np.flatnonzero(np.isin(model.links.kind, ("prv", "pump"))).tolist():
        if model.links.end[link] < model.n_junctions:
            sources["setting", link] = int(model.links.end[link])
    pipes, found = _plain_links(model), dict[Key, Sensor]()
    for key, start in sources.items():
        if key not in readings.sensors:
            nearest = next(
                (node for node in _just_downstream(pipes, start, model.n_junctions) if node in at_node), None
            )
            found |= {} if nearest is None else {key: at_node[nearest]}
    return found


def _plain_links(model: Model) -> sparse.csr_array:
    """Nodes × nodes: the length of the links that are always open and hold no pressure or flow."""
    links, size = model.links, len(model.nodes.id)
    is_plain = graph.pipework(model) & (links.setting != CLOSED)
    is_plain[graph.switched(model)] = False
    tails, heads = links.start[is_plain].astype(np.int32), links.end[is_plain].astype(np.int32)
    lengths = np.tile(links.length[is_plain].clip(1e-9), 2)  # 0 would be no edge
    return sparse.csr_array((lengths, (np.r_[tails, heads], np.r_[heads, tails])), shape=(size, size))


def _just_downstream(pipes: sparse.csr_array, start: int, junctions: int) -> list[int]:
    """The nodes whose head is nearly that of `start`, nearest first."""
    metres: Array = csgraph.dijkstra(pipes, indices=start, limit=_MAX_DISTANCE_ALONG_MAIN)
    main = [start]
    while len(onward := np.setdiff1d(pipes[[main[-1]]].indices, main)) == 1 and np.isfinite(metres[onward[0]]):
        main.append(int(onward[0]))
    nodes = np.union1d(main, np.flatnonzero(metres <= _MAX_DISTANCE))
    if (nodes[nodes != start] >= junctions).any():
        return []  # a tank or another reservoir holds the head there
    return nodes[np.argsort(metres[nodes], kind="stable")].tolist()
