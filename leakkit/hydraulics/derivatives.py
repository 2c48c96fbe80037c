"""First and second derivatives of readings, from adjoint solves on a system that keeps every node and midpoint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.compiled import kernel, work_space
from leakkit.hydraulics.kernel.system import System, joined, pick
from leakkit.hydraulics.kernel.tables import CONDUCTANCE, OUTLET_ROWS
from leakkit.network import Network
from leakkit.network.sensors import Sensor

Seeds = list[list[tuple[int, float]]]  # for each reading, the rows that it sums and their weights

_RELATIVE_STEP = 1e-4  # of central differences on closed formulas, whose error is then about its square
_NO_FLOW = 3e-7  # m³/s; above the 1e-7 that seeps through a closed link in EPANET under 100 m of head
_NO_PRESSURE = 1e-6  # m; the kernel's tolerance on heads
_BLOCK = 256  # edges whose derivatives are held at once; a memory budget


@dataclass(frozen=True, eq=False)
class Gradient:
    """Derivatives of m readings at fixed statuses. From `respond`, each array has a leading axis of scenarios.

    They are NaN for a sensor that is cut off, and in a scenario that failed.

    """

    outflow: Array  # m × nodes, against an outflow at the node; 0 at tanks, reservoirs and cut-off nodes
    midpoint: Array  # m × links, against an outflow at the middle of the pipe; 0 for pumps and valves
    resistance: Array  # m × links, against the logarithm of the pipe's resistance to friction
    head: Array  # m × fixed nodes
    setting: Array  # m × links, against a pump's speed or a valve's setting
    flow: Array  # m × imposed flows, in the order of `scenario.flow`
    midpoint_pressure: Array  # by link, to turn an outflow into an emitter; NaN for pumps, valves and cut-off pipes

    @classmethod
    def blank(cls, net: Network, scenarios: int, sensors: int, imposed: int) -> "Gradient":
        nodes, links = len(net.model.nodes.id), len(net.model.links.id)
        widths = (nodes, links, links, nodes - net.n_junctions, links, imposed)
        return cls(*map(np.zeros, [(scenarios, sensors, width) for width in widths] + [(scenarios, links)]))


@dataclass(frozen=True, eq=False)
class Curvature:
    """Second derivatives of m readings against the outflow of one leak, laid out like a `Gradient`'s first ones."""

    outflow: Array
    midpoint: Array


class Linearisation(NamedTuple):
    """The flows, heads and conductances (dq/dh) at which the kernel has solved each scenario."""

    flow: Array  # by edge
    head: Array
    conductance: Array
    loss: Array  # by pipe
    minor: Array
    outlet_conductance: Array

    @staticmethod
    def rows(system: System) -> list[Array]:
        at, graph = system.rows, system.plan.graph
        edges, pipes = np.arange(len(graph.edges)), np.arange(len(graph.pipes))
        heads, outlets = at.head + np.arange(len(graph.kept)), np.arange(at.outlets, at.end, OUTLET_ROWS) + CONDUCTANCE
        return [at.edge_flow + edges, heads, at.conductance + edges, at.loss + pipes, at.minor + pipes, outlets]

    @classmethod
    def unpack(cls, system: System, details: Array) -> "Linearisation":
        return cls(*np.split(details, np.cumsum([len(rows) for rows in cls.rows(system)[:-1]]), axis=1))


def fill_gradient(
    into: Gradient, system: System, sensors: Sequence[Sensor], which: Array, linear: Linearisation
) -> None:
    """Fill in the scenarios `which`."""
    model, at, plan, count = system.model, system.rows, system.plan, len(sensors)
    pipes, fixed = len(plan.graph.pipes), np.arange(model.n_junctions, len(model.nodes.id))
    flow = linear.flow[:, :pipes]
    friction = linear.loss - linear.minor * flow * abs(flow)
    gains = at.misfit + pipes + np.arange(len(system.devices))
    for pin in plan.graph.pins:
        gains[pin["device"]] = at.surplus + pin["node"]
    picks = [*_outflow_picks(system), pick(at.flow + np.arange(len(model.links.id)))]
    picks.append(pick(np.concatenate([at.surplus + fixed, gains])))
    first, last = which.min(), which.max() + 1
    rest = np.empty((last - first, count, len(picks[-1])))
    results = [*(one[first:last] for one in (into.outflow, into.midpoint, into.resistance)), rest]
    _adjoint(system, which, linear, friction, _seeds(system, sensors), picks, results, which - first)

    into.head[which], gain = np.split(rest[which - first], [len(fixed)], axis=2)
    imposed, lines = list(system.solution.scenario.flow), system.changes.lines(which)
    for index, device in enumerate(system.devices):
        if device.link in imposed and plan.devices[index] == device.link:
            rate = 1 / linear.conductance[:, pipes + index]
            into.flow[which, :, imposed.index(device.link)] = gain[:, :, index] * rate[:, None]
        elif math.isfinite(device.setting) and device.kind != tables.SHUT:
            into.setting[which, :, device.link] = gain[:, :, index] * _gain(system, index, lines, linear)[:, None]
    pressure = np.where(system.cut_off, np.nan, linear.head - plan.elevation)
    into.midpoint_pressure[which] = np.where(plan.midpoint < 0, np.nan, pressure[:, plan.midpoint])
    for index, sensor in enumerate(sensors):
        if sensor.kind == "setting":
            into.setting[which, index, sensor.index] = math.isfinite(system.setting[sensor.index])
        elif _is_junction_demand(system, sensor) or (not sensor.on_link and system.cut_off[sensor.index]):
            scale = _demand_slope(system, linear, sensor.index)[:, None] if sensor.kind == "demand" else np.nan
            for values in (into.outflow, into.midpoint, into.resistance, into.head, into.setting, into.flow):
                values[which, index] *= scale


def second_derivatives(system: System, sensors: Sequence[Sensor], linear: Linearisation) -> Curvature:
    """Of the one scenario in `linear`.

    Differentiating the equations twice gives the same linear system again, driven by each link's h''·(dq/dθ)² as an
    extra head loss and by each outlet's q''·(dp/dθ)² as an extra outflow.
    """
    at, graph, outlets = system.rows, system.plan.graph, system.outlets
    edges, nodes = np.arange(len(graph.edges)), outlets["node"].astype(int)
    picks = [pick(at.misfit + edges), pick(at.head + nodes)]
    gain, adjoint = _adjoint_of_one(system, linear, _seeds(system, sensors), picks)
    curvature = _outlet_curvature(system, linear)
    weights = np.hstack([-gain * _loss_curvature(system, linear), adjoint * curvature])
    for index, sensor in enumerate(sensors):
        if _is_junction_demand(system, sensor):
            weights[index] *= _demand_slope(system, linear, sensor.index)
            weights[index, len(edges) :] += curvature * ((nodes == sensor.index) & (outlets["is_leak"] == 0))
    causes, picks = np.concatenate([at.edge_flow + edges, at.load + nodes]), _outflow_picks(system)
    totals = [np.zeros((len(sensors), len(one))) for one in picks]
    counted = np.flatnonzero(weights.any(axis=0))
    for block in np.array_split(counted, len(counted) // _BLOCK + 1):
        firsts = _adjoint_of_one(system, linear, [[(row, 1.0)] for row in causes[block].tolist()], picks)
        for total, first in zip(totals, firsts, strict=True):
            total += weights[:, block] @ first**2
    for total in totals:
        total[[one.kind in ("pressure", "head") and system.cut_off[one.index] for one in sensors]] = np.nan
    return Curvature(*totals)


def _is_junction_demand(system: System, sensor: Sensor) -> bool:
    """The demand of a tank or reservoir is its net inflow."""
    return sensor.kind == "demand" and sensor.index < system.model.n_junctions


def _outflow_picks(system: System) -> list[Array]:
    model, midpoint = system.model, system.plan.midpoint
    rows = np.where(system.cut_off, -1, system.rows.head + np.arange(len(system.cut_off)))
    rows[model.n_junctions : len(model.nodes.id)] = -1
    return [pick(rows[: len(model.nodes.id)]), pick(np.where(midpoint < 0, -1, rows[midpoint]))]


def _seeds(system: System, sensors: Sequence[Sensor]) -> Seeds:
    """A demand counts as its node's head until it is scaled."""
    at, graph, seeds = system.rows, system.plan.graph, []
    position = np.full(len(system.status), -1)
    position[graph.pipes["link"]] = np.arange(len(graph.pipes))
    for sensor in sensors:
        device = system.device_of.get(sensor.index, -1)
        if sensor.kind == "demand" and not _is_junction_demand(system, sensor):
            inward = (graph.edges["end"] == sensor.index) * 1.0 - (graph.edges["start"] == sensor.index)
            seeds.append([(at.edge_flow + edge, inward[edge]) for edge in np.flatnonzero(inward).tolist()])
        elif sensor.kind != "flow":
            seeds.append([] if sensor.on_link else [(at.load + sensor.index, 1.0)])
        elif device < 0:
            seeds.append([(at.edge_flow + position[sensor.index], graph.pipes["sign"][position[sensor.index]])])
        elif system.devices[device].kind == tables.PINNING:
            (valve,) = graph.pins[graph.pins["device"] == device]
            served = [valve["node"]]
            for pin in graph.pins[::-1]:
                served += [pin["node"]] if pin["other"] in served else []
            seeds.append([(at.outflow + node, valve["sign"]) for node in served])
        else:
            carries = system.devices[device].kind != tables.SHUT or sensor.index in system.solution.scenario.flow
            seeds.append([(at.edge_flow + len(graph.pipes) + device, 1.0)] if carries else [])
    return seeds


def _adjoint(
    system: System,
    which: Array,
    linear: Linearisation,
    weight: Array,
    seeds: Seeds,
    picks: list[Array],
    results: list[Array],
    places: Array,
) -> None:
    nodes = np.tile(system.outlets["node"].astype(int), (len(which), 1))
    to_ground = np.zeros(linear.head.shape)
    if linear.outlet_conductance.size:
        nodes = np.hstack([nodes, system.leak_sites(which)])
        np.add.at(to_ground, (np.arange(len(which))[:, None], nodes), linear.outlet_conductance)
    flat = [one.reshape(one.shape[0] * one.shape[1], one.shape[2]) for one in results]
    kernel()[1](
        work_space(system.rows.end),
        system.rows,
        system.plan.graph,
        np.ascontiguousarray(linear.conductance),
        to_ground,
        np.ascontiguousarray(weight),
        np.array([(value, index, row) for index, terms in enumerate(seeds) for row, value in terms], tables.SEED),
        len(seeds),
        places,
        joined(picks),
        (*flat, *[np.empty((0, 0))] * (4 - len(flat))),
    )


def _adjoint_of_one(system: System, linear: Linearisation, seeds: Seeds, picks: list[Array]) -> list[Array]:
    results, only = [np.empty((1, len(seeds), len(one))) for one in picks], np.zeros(1, dtype=np.int64)
    _adjoint(system, only, linear, linear.loss, seeds, picks, results, only)
    return [one[0] for one in results]


def _gain(system: System, index: int, lines: Array, linear: Linearisation) -> Array:
    """The head that a device gains for each unit of its setting, at a steady flow. For a set head it is 1."""
    device, edge = system.devices[index], len(system.plan.graph.pipes) + index
    setting, diameter, _ = system.device_inputs(index, lines)
    flow, ends = linear.flow[:, edge], system.plan.graph.edges[edge]
    if device.kind == tables.PINNING:
        return np.ones(len(flow))
    if device.kind == tables.LINEAR:
        return 1 / linear.conductance[:, edge]
    if device.element == "pump":
        # By the affinity laws a pump's lift is speed² × a function of flow/speed.
        lift = linear.head[:, ends["end"]] - linear.head[:, ends["start"]]
        return (2 * lift + flow / linear.conductance[:, edge]) / setting
    if device.element == "pbv":
        return -1.0 * (device.minor_loss(system.model, setting, diameter) * flow**2 <= setting)
    step = _RELATIVE_STEP * np.maximum(abs(setting), 1e-3)  # so that a setting of 0 also gets a step
    less, more = (device.minor_loss(system.model, setting + one, diameter) for one in (-step, step))
    return (less - more) / (2 * step) * flow * abs(flow)


def _demand_slope(system: System, linear: Linearisation, node: int) -> Array:
    own = np.flatnonzero((system.outlets["node"] == node) & (system.outlets["is_leak"] == 0))
    return linear.outlet_conductance[:, own].sum(axis=1)


def _loss_curvature(system: System, linear: Linearisation) -> Array:
    """h'' of each edge, from the kernel's own dh/dq on either side of its flow. At no flow it counts as 0."""
    only, rows = np.zeros(1, dtype=np.int64), Linearisation.rows(system)[2]
    starts = (np.hstack([linear.flow * (1 + one), linear.head]) for one in (-_RELATIVE_STEP, _RELATIVE_STEP))
    less, more = (system.solve(only, system.given(only)[0], rows, start=start, steps=0)[1][0] for start in starts)
    flow = linear.flow[0]
    counts = (abs(flow) > _NO_FLOW) & (less > 0)
    return np.divide(less - more, less * more * 2 * _RELATIVE_STEP * flow, out=np.zeros(len(flow)), where=counts)


def _outlet_curvature(system: System, linear: Linearisation) -> Array:
    outlets = system.outlets
    pressure = linear.head[0, outlets["node"]] - outlets["elevation"]
    growth = (outlets["exponent"] - 1) * linear.outlet_conductance[0]
    return np.divide(growth, pressure, out=np.zeros(len(outlets)), where=abs(pressure) > _NO_PRESSURE)
