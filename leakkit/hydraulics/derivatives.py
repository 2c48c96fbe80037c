"""First and second derivatives of readings, from adjoint solves on a system that keeps every node and midpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.compiled import kernel, work_space
from leakkit.hydraulics.kernel.system import System, join_outputs, outputs_of
from leakkit.hydraulics.kernel.tables import CONDUCTANCE, DEVICE_ROWS, OUTLET_ROWS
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
    status: Array  # by device
    setting: Array
    device_minor: Array
    device_minor_slope: Array
    conductance: Array  # by edge
    loss: Array  # by pipe
    minor: Array
    outlet_conductance: Array

    @staticmethod
    def rows(system: System) -> list[Array]:
        """The rows of the work space that hold each field."""
        at, graph = system.rows, system.reduced.graph
        edges, pipes = np.arange(len(graph.edges)), np.arange(len(graph.pipes))
        heads, outlets = at.head + np.arange(len(graph.kept)), np.arange(at.outlets, at.end, OUTLET_ROWS) + CONDUCTANCE
        devices = np.arange(len(system.reduced.devices))
        sizes = [at.devices + DEVICE_ROWS * devices + row for row in (tables.MINOR, tables.MINOR_SLOPE)]
        state = [at.edge_flow + edges, heads, at.status + devices, at.setting + devices]
        return [*state, *sizes, at.conductance + edges, at.loss + pipes, at.minor + pipes, outlets]

    @classmethod
    def unpack(cls, system: System, details: Array) -> "Linearisation":
        return cls(*np.split(details, np.cumsum([len(rows) for rows in cls.rows(system)[:-1]]), axis=1))

    def cut_off(self, system: System) -> Array:
        """Scenarios × nodes, midpoints included."""
        return system.connectivity.cut_off(self.status[:, system.switchable] > tables.CLOSED)[
            :, system.connectivity.component
        ]


def fill_gradient(
    into: Gradient, system: System, sensors: Sequence[Sensor], which: Array, linear: Linearisation
) -> None:
    """Write the gradients of the scenarios `which`, which were solved as `linear`, into their lines of `into`."""
    model, at, reduced, count = system.model, system.rows, system.reduced, len(sensors)
    pipes, fixed, devices = len(reduced.graph.pipes), reduced.graph.fixed_nodes, reduced.devices
    flow, is_open, lumped = linear.flow[:, :pipes], linear.status > tables.CLOSED, len(reduced.graph.edges) - pipes
    friction = linear.loss - linear.minor * flow * abs(flow)
    friction[:, devices["edge"][lumped:]] *= is_open[:, lumped:]
    outputs = [*_outflow_outputs(system), outputs_of(at.flow + np.arange(len(model.links.id)))]
    outputs.append(outputs_of(np.concatenate([at.imbalance + fixed, at.residual + devices["edge"][:lumped]])))
    first, last = which.min(), which.max() + 1
    rest = np.empty((last - first, count, len(outputs[-1])))
    results = [*(one[first:last] for one in (into.outflow, into.midpoint, into.resistance)), rest]
    _adjoint(system, which, linear, friction, _seeds(system, sensors), outputs, results, which - first)

    into.head[which], gain = np.split(rest[which - first], [len(fixed)], axis=2)
    imposed = reduced.device_of[list(system.solution.scenario.flow)]
    into.flow[which] = gain[:, :, imposed] / linear.conductance[:, None, pipes + imposed]
    rates = _gains(system, linear)[:, :lumped]
    counts = np.flatnonzero(rates.any(axis=0))
    into.setting[which[:, None], :, devices["link"][counts]] = (gain * rates[:, None])[:, :, counts].transpose(0, 2, 1)
    cut_off = linear.cut_off(system)
    _zero_cut_off(system, cut_off, which, into.outflow, into.midpoint)
    pressure = np.where(cut_off, np.nan, linear.head - reduced.elevation)
    into.midpoint_pressure[which] = np.where(reduced.midpoint < 0, np.nan, pressure[:, reduced.midpoint])
    for index, sensor in enumerate(sensors):
        device = reduced.device_of[sensor.index] if sensor.on_link else -1
        if sensor.kind == "setting" and device >= 0:
            into.setting[which, index, sensor.index] = np.isfinite(linear.setting[:, device])
            continue
        if _is_junction_demand(system, sensor):
            scale = _demand_slope(system, linear, sensor.index)
        elif device >= 0 and device not in imposed and not is_open[:, device].all():
            scale = is_open[:, device]
        elif not sensor.on_link and cut_off[:, sensor.index].any():
            scale = np.where(cut_off[:, sensor.index], np.nan, 1.0)
        else:
            continue
        for values in (into.outflow, into.midpoint, into.resistance, into.head, into.setting, into.flow):
            values[which, index] *= scale[:, None]


def _zero_cut_off(system: System, cut_off: Array, which: Array, outflow: Array, midpoint: Array) -> None:
    """No water can leave where there is no supply."""
    for values, is_cut in zip((outflow, midpoint), np.split(cut_off, [outflow.shape[-1]], axis=1), strict=True):
        rows, columns = np.nonzero(is_cut)
        values[which[rows], :, columns if values is outflow else system.reduced.split[columns]] = 0.0


def second_derivatives(system: System, sensors: Sequence[Sensor], linear: Linearisation) -> Curvature:
    """The second derivatives in the one scenario of `linear`; equation 33 in docs/methods/solver.md.

    Differentiating the equations twice gives the same linear system again. Each link's h''·(dq/dθ)² drives it as an
    extra head loss, and each outlet's q''·(dp/dθ)² as an extra outflow.
    """
    at, graph, outlets = system.rows, system.reduced.graph, system.outlets
    edges, nodes = np.arange(len(graph.edges)), outlets["node"].astype(int)
    outputs = [outputs_of(at.residual + edges), outputs_of(at.head + nodes)]
    gain, adjoint = _adjoint_of_one(system, linear, _seeds(system, sensors), outputs)
    adjoint[:, linear.cut_off(system)[0, nodes]] = 0.0
    curvature = _outlet_curvature(system, linear)
    weights = np.hstack([-gain * _loss_curvature(system, linear), adjoint * curvature])
    for index, sensor in enumerate(sensors):
        if _is_junction_demand(system, sensor):
            weights[index] *= _demand_slope(system, linear, sensor.index)
            weights[index, len(edges) :] += curvature * ((nodes == sensor.index) & (outlets["is_leak"] == 0))
    causes, outputs = np.concatenate([at.edge_flow + edges, at.load + nodes]), _outflow_outputs(system)
    totals = [np.zeros((len(sensors), len(one))) for one in outputs]
    counted = np.flatnonzero(weights.any(axis=0))
    for block in np.array_split(counted, len(counted) // _BLOCK + 1):
        firsts = _adjoint_of_one(system, linear, [[(row, 1.0)] for row in causes[block].tolist()], outputs)
        for total, first in zip(totals, firsts, strict=True):
            total += weights[:, block] @ first**2
    cut_off = linear.cut_off(system)
    _zero_cut_off(system, cut_off, np.zeros(1, dtype=int), *(total[None] for total in totals))
    for total in totals:
        total[[one.kind in ("pressure", "head") and cut_off[0, one.index] for one in sensors]] = np.nan
    return Curvature(*totals)


def _is_junction_demand(system: System, sensor: Sensor) -> bool:
    """The demand of a tank or reservoir is its net inflow."""
    return sensor.kind == "demand" and sensor.index < system.model.n_junctions


def _outflow_outputs(system: System) -> list[Array]:
    """The columns of the derivatives against an outflow: by node, and by link for its midpoint."""
    model, midpoint = system.model, system.reduced.midpoint
    rows = system.rows.head + np.arange(len(system.reduced.elevation))
    rows[model.n_junctions : len(model.nodes.id)] = -1
    return [outputs_of(rows[: len(model.nodes.id)]), outputs_of(np.where(midpoint < 0, -1, rows[midpoint]))]


def _seeds(system: System, sensors: Sequence[Sensor]) -> Seeds:
    """Each reading as a weighted sum of heads and flows; equation 28 in docs/methods/solver.md.

    A junction's demand counts as its head here, and is scaled by the slope of its outlets afterwards.
    """
    at, graph, seeds = system.rows, system.reduced.graph, []
    edge, sign = np.zeros(len(system.reduced.start), dtype=int), np.zeros(len(system.reduced.start))
    for table in (graph.pipes, system.reduced.devices):
        edge[table["link"]], sign[table["link"]] = table["edge"], table["sign"]
    for sensor in sensors:
        if sensor.kind == "demand" and not _is_junction_demand(system, sensor):
            inward = (graph.edges["end"] == sensor.index) * 1.0 - (graph.edges["start"] == sensor.index)
            seeds.append([(at.edge_flow + one, inward[one]) for one in np.flatnonzero(inward).tolist()])
        elif sensor.kind == "flow":
            seeds.append([(at.edge_flow + edge[sensor.index], sign[sensor.index])])
        else:
            seeds.append([] if sensor.on_link else [(at.load + sensor.index, 1.0)])
    return seeds


def _adjoint(
    system: System,
    which: Array,
    linear: Linearisation,
    weight: Array,
    seeds: Seeds,
    outputs: list[Array],
    results: list[Array],
    places: Array,
) -> None:
    """Call the kernel's `differentiate` for the scenarios `which`."""
    nodes = np.tile(system.outlets["node"].astype(int), (len(which), 1))
    to_ground = np.zeros(linear.head.shape)
    if linear.outlet_conductance.size:
        nodes = np.hstack([nodes, system.leak_sites(which)])
        np.add.at(to_ground, (np.arange(len(which))[:, None], nodes), linear.outlet_conductance)
    flat = [one.reshape(one.shape[0] * one.shape[1], one.shape[2]) for one in results]
    kernel("differentiate")(
        work_space(system.rows.end),
        system.rows,
        system.reduced.graph,
        np.ascontiguousarray(linear.conductance),
        to_ground,
        np.ascontiguousarray(weight),
        np.array([(value, index, row) for index, terms in enumerate(seeds) for row, value in terms], tables.SEED),
        len(seeds),
        places,
        join_outputs(outputs),
        (*flat, *[np.empty((0, 0))] * (4 - len(flat))),
    )


def _adjoint_of_one(system: System, linear: Linearisation, seeds: Seeds, outputs: list[Array]) -> list[Array]:
    results, only = [np.empty((1, len(seeds), len(one))) for one in outputs], np.zeros(1, dtype=np.int64)
    _adjoint(system, only, linear, linear.loss, seeds, outputs, results, only)
    return [one[0] for one in results]


def _gains(system: System, linear: Linearisation) -> Array:
    """The head that each device gains for each unit of its setting, at a steady flow.

    It is 1 for a valve that holds a head. For a pump it is equation 32 in docs/methods/solver.md.
    """
    devices, setting = system.reduced.devices, linear.setting
    kind, flow, is_active = devices["kind"], linear.flow[:, devices["edge"]], linear.status == tables.ACTIVE
    lift = linear.head[:, devices["end"]] - linear.head[:, devices["start"]]
    with np.errstate(all="ignore"):
        slope = 1 / linear.conductance[:, devices["edge"]]
        by_kind = {
            tables.PRV: is_active,
            tables.PSV: is_active,
            tables.FCV: is_active * slope,
            # By the affinity laws a pump's lift is speed² × a function of flow/speed.
            tables.PUMP: (2 * lift + flow * slope) / setting,
            tables.PBV: -1.0 * (linear.device_minor * flow**2 <= setting),
        }
    gains = np.select(
        [kind == one for one in by_kind], list(by_kind.values()), -linear.device_minor_slope * flow * abs(flow)
    )
    return np.where(np.isfinite(setting) & (linear.status > tables.CLOSED), gains, 0.0)


def _demand_slope(system: System, linear: Linearisation, node: int) -> Array:
    """The derivative of a junction's outflow against its head, leaks aside."""
    own = np.flatnonzero((system.outlets["node"] == node) & (system.outlets["is_leak"] == 0))
    return linear.outlet_conductance[:, own].sum(axis=1)


def _loss_curvature(system: System, linear: Linearisation) -> Array:
    """h'' of each edge, from the kernel's own dh/dq on either side of its flow. At no flow it counts as 0."""
    only, rows = np.zeros(1, dtype=np.int64), system.rows.conductance + np.arange(linear.flow.shape[1])
    inputs, rest = system.inputs(only)[0], [linear.head, linear.status, linear.setting]
    starts = (np.hstack([linear.flow * (1 + one), *rest]) for one in (-_RELATIVE_STEP, _RELATIVE_STEP))
    less, more = (system.solve(only, inputs, rows, start=one, switching=False, max_steps=0)[1][0] for one in starts)
    flow = linear.flow[0]
    counts = (abs(flow) > _NO_FLOW) & (less > 0)
    return np.divide(less - more, less * more * 2 * _RELATIVE_STEP * flow, out=np.zeros(len(flow)), where=counts)


def _outlet_curvature(system: System, linear: Linearisation) -> Array:
    """q'' of each outlet, against its pressure. At no pressure it counts as 0."""
    outlets = system.outlets
    pressure = linear.head[0, outlets["node"]] - outlets["elevation"]
    growth = (outlets["exponent"] - 1) * linear.outlet_conductance[0]
    return np.divide(growth, pressure, out=np.zeros(len(outlets)), where=abs(pressure) > _NO_PRESSURE)
