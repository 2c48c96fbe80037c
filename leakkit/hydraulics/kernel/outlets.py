"""Outflows that depend on pressure: emitters, pressure-driven demand, background leakage and a solution's leaks."""

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel.reduction import ReducedNetwork
from leakkit.hydraulics.kernel.tables import OUTLET
from leakkit.hydraulics.scenario import Outflow

_ORIFICE = 4.8149766e-6  # c_orif in EPANET's leakage.c


def pressure_dependent(model: Model) -> Array:
    """The nodes at which the model itself may have an outlet."""
    return (model.nodes.emitter > 0) | model.options.pressure_driven | model.has_leakage


def outlets_of(model: Model, reduced: ReducedNetwork, leaks: tuple[Outflow, ...]) -> Array:
    """The table of outlets. Pressure-driven demand is equation 17 in docs/methods/solver.md.

    With background leakage, the table starts with an entry for each node's fixed area of cracks, and then one for the
    area that grows with pressure.
    """
    options, parts = model.options, []

    def add(nodes: Array, coefficient: Array | float, exponent: Array | float, **more: float) -> None:
        part = np.zeros(len(nodes), OUTLET)
        part["node"], part["coefficient"], part["exponent"] = nodes, coefficient, exponent
        for name, value in more.items():
            part[name] = value
        part["elevation"] += reduced.elevation[nodes]
        parts.append(part)

    if model.has_leakage:
        links, total = np.flatnonzero(model.links.is_pipe), np.zeros((2, len(reduced.elevation)))
        is_split = np.isin(links, [leak.link for leak in leaks])
        nodes, coefficients = leakage_shares(model, reduced, links, is_split)
        for which, exponent in enumerate((0.5, 1.5)):
            np.add.at(total[which], nodes, coefficients[which])
            add(np.arange(len(reduced.elevation)), total[which], exponent)
    emitters = np.flatnonzero(model.nodes.emitter[: model.n_junctions] > 0)
    add(emitters, model.nodes.emitter[emitters], options.emitter_exponent, least=-1e100 * options.emitter_backflow)
    if options.pressure_driven:
        span, exponent = options.required_pressure - options.min_pressure, options.pressure_exponent
        add(np.arange(model.n_junctions), span**-exponent, exponent, elevation=options.min_pressure, is_demand=1)
    if emitting := [leak for leak in leaks if leak.coefficient]:
        sizes, exponents = np.array([(leak.coefficient, leak.exponent) for leak in emitting]).T
        add(np.array([site_of(reduced, leak) for leak in emitting]), sizes, exponents, is_leak=1)
    return np.concatenate(parts).astype(OUTLET)


def site_of(reduced: ReducedNetwork, leak: Outflow) -> int:
    """The junction or midpoint at which a leak is."""
    return leak.node if leak.link < 0 else int(reduced.midpoint[leak.link])


def leakage_coefficient(model: Model, pipes: Array) -> Array:
    """The m³/s that each pipe loses at 1 m of pressure, for a `leak_area` or `leak_expansion` of 1.

    It is the factor of equation 18 in docs/methods/solver.md.
    """
    return _ORIFICE * model.units.cfs_si / FOOT**2.5 * model.links.length[pipes] / 100


def leakage_shares(model: Model, reduced: ReducedNetwork, pipes: Array, is_split: Array | bool) -> tuple[Array, Array]:
    """The start, end and middle of `pipes`, and the two coefficients of background leakage that each of them takes.

    A pipe, or each half of a split one, shares its leakage between those of its ends that are junctions.
    """
    links = model.links
    nodes = np.array([links.start[pipes], links.end[pipes], np.maximum(reduced.midpoint[pipes], 0)])
    is_junction = nodes[:2] < model.n_junctions
    ends = is_junction * np.where(is_split, 0.25, 1 / np.maximum(is_junction.sum(axis=0), 1))
    shares = np.array([*ends, is_split * (1 - ends.sum(axis=0))])
    scale = leakage_coefficient(model, pipes) * shares
    return nodes, np.array([scale * links.leak_area[pipes], scale * links.leak_expansion[pipes]])
