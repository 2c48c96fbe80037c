"""The equations of a network, with a solved state for scenarios to start from."""

import weakref
from collections.abc import Collection, Sequence
from contextlib import suppress
from copy import copy
from math import pi
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import HEAD_LOSS_LAWS
from leakkit.epanet.model import CLOSED
from leakkit.epanet.units import FOOT
from leakkit.errors import HydraulicError
from leakkit.hydraulics.changes import Changes, on_lines
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel import outlets, tables
from leakkit.hydraulics.kernel.compiled import kernel, work_space
from leakkit.hydraulics.kernel.devices import as_speed, control_table
from leakkit.hydraulics.kernel.reduction import ReducedNetwork, reduced_network
from leakkit.hydraulics.kernel.sites import LeakSites
from leakkit.hydraulics.kernel.start import link_settings, start_line
from leakkit.hydraulics.kernel.tables import LEAK_ROWS, OUTLET_ROWS, ZERO, Constants, Elements, Rows
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.network import Network

SHARED = ("demand", "roughness", "diameter")  # the tables of `Changes` that the kernel reads in place, with no copy
_MAX_STEPS = 100  # of Newton's method, after which EPANET takes over; our estimate
_LEAST_FIT_VELOCITY = 0.5  # m/s up to which the quadratic law is fitted in any pipe; our estimate
_LAWS = (*HEAD_LOSS_LAWS, "cheng")  # in the order of their numbers in `tables`
_fit_flows: "weakref.WeakKeyDictionary[Network, Array]" = weakref.WeakKeyDictionary()


class System:
    """A reduced network with all that the kernel needs to solve `changes` to a solved state.

    Args:
        solution: The state that every scenario starts from.
        changes: What differs in each scenario.
        sites: The places at which the scenarios may add leaks.
        law: "cheng" or "quadratic", or None for the network's own head-loss formula.
        n_omitted: How many of the solution's last leaks to leave out, because `changes` add them again.
        operated: The links that may be given other settings, besides those that controls operate.
    """

    def __init__(
        self,
        net: Network,
        solution: Solution,
        changes: Changes,
        sites: LeakSites,
        law: str | None,
        n_omitted: int = 0,
        operated: Collection[int] = (),
    ) -> None:
        self.model = model = net.model
        self.solution, self.changes, scenario = solution, changes, solution.scenario
        self.leaks = scenario.leaks[: len(scenario.leaks) - n_omitted]
        held = {*scenario.held, *scenario.flow, *changes.setting}
        controls = [one for one in model.controls if one.link not in held]
        self.ordered = sorted({*changes.setting, *operated, *(one.link for one in controls)} - {*scenario.flow})
        self.setting = link_settings(model, solution, [one.link for one in controls])
        split = np.union1d(sites.pipes, [leak.link for leak in self.leaks if leak.link >= 0]).astype(int)
        self.reduced = reduced = self._reduce(sites, split)
        self.outlets = outlets.outlets_of(model, reduced, self.leaks)
        self.rows = at = self._rows()
        self.start = start_line(model, reduced, solution, self.setting)[None]
        devices = reduced.devices.copy()
        devices["order"][reduced.device_of[self.ordered]] = np.arange(at.orders, at.imposed)
        devices["imposed"][reduced.device_of[list(scenario.flow)]] = np.arange(at.imposed, at.leaks)
        is_open, self.switchable = self._switchable(devices)
        self.connectivity = reduced.connectivity(is_open, self.switchable)
        is_on_pressure = np.array([0 <= one.node < model.n_junctions for one in controls], dtype=bool)
        table = control_table(model, controls, reduced.device_of, at.head)
        self.elements = Elements(
            devices,
            self.switchable,
            reduced.segments,
            self.outlets,
            table[~is_on_pressure],
            table[is_on_pressure],
            quadratic_fit_flows(net)[reduced.graph.pipes["parent"]] if law == "quadratic" else np.empty(0),
        )
        self.constants = Constants(
            law=_LAWS.index(law if law == "cheng" else model.options.head_loss),
            is_quadratic=law == "quadratic",
            has_minor=bool(reduced.graph.pipes["minor"].any()),
            switching=True,
            viscosity=model.options.viscosity * model.units.cfs_si / FOOT**3,
            slope_unit=FOOT / model.units.cfs_si,
            junctions=model.n_junctions,
            chains=reduced.chains,
            start_clock=model.times.start_clock,
            max_steps=_MAX_STEPS,
        )
        self._inputs = self._input_line()

    def with_changes(self, changes: Changes) -> "System":
        """The same system for other values. They must set the same links and add as many leaks, at its sites."""
        other = copy(self)
        other.changes = changes
        return other

    @property
    def shared(self) -> list[Array]:
        """The tables of demand, roughness and diameter."""
        return [self._shared(name) for name in SHARED]

    def inputs(self, which: Array) -> tuple[Array, Array]:
        """The input table for the scenarios `which`, and which of them must be left to EPANET.

        Those are the scenarios with a value that the kernel cannot take. EPANET then solves them or says what is wrong.
        """
        model, changes, at = self.model, self.changes, self.rows
        is_for_epanet = np.zeros(len(which), dtype=bool)
        if changes.only_demand:
            return self._inputs[None], is_for_epanet
        lines, table = changes.lines(which), np.tile(self._inputs, (len(which), 1))
        if changes.head is not None:
            heads, nodes, fixed = on_lines(changes.head, lines), model.nodes, slice(model.n_junctions, None)
            low, high = (nodes.elevation[fixed] + level[fixed] for level in (nodes.min_level, nodes.max_level))
            heads = np.where(nodes.kind[fixed] == "tank", np.clip(heads, low, high), heads)
            table[:, at.fixed_head - at.clock : at.orders - at.clock] = heads
        for values, own in ((changes.roughness, model.links.roughness), (changes.diameter, model.links.diameter)):
            if values is not None:
                is_for_epanet |= ~on_lines((((values > 0) & (values < np.inf)) | (values == own)).all(axis=1), lines)
        for column, link in enumerate(self.ordered, at.orders - at.clock):
            if link in changes.setting:
                kind, wanted = model.links.kind[link], on_lines(changes.setting[link], lines)
                table[:, column] = as_speed(kind == "pump", wanted)
                least = {"prv": -np.inf, "psv": -np.inf, "pipe": np.inf, "gpv": np.inf}.get(kind, 0)
                is_for_epanet |= ~((wanted >= least) | (wanted == CLOSED)) | (kind == "cv")
        for column, link in enumerate(self.solution.scenario.flow, at.imposed - at.clock):
            if link in changes.flow:
                table[:, column] = on_lines(changes.flow[link], lines)
        if changes.n_leaks:
            is_for_epanet |= self._add_leaks(table, which)
        finite = np.isfinite(table)
        finite[:, at.orders - at.clock : at.imposed - at.clock] = True
        return table, is_for_epanet | ~finite.all(axis=1)

    def solve(
        self,
        which: Array,
        inputs: Array,
        details: Array,
        outputs: Sequence[Array] = (),
        results: Sequence[Array] = (),
        *,
        start: Array | None = None,
        **constants: Any,
    ) -> tuple[Array, Array]:
        """Solve the scenarios `which`. Return whether each converged, and its values in the rows `details`.

        Args:
            inputs: Their input table.
            details: The rows of the work space to return.
            outputs, results: Up to four tables, of which each scenario fills its own line, and their columns.
            start: The values of `start_rows` for each line of the changes. By default those of the solved state.
            constants: Fields of `Constants` to replace.
        """
        is_solved, found = np.empty(len(which), dtype=bool), np.empty((len(which), len(details)))
        kernel("solve")(
            work_space(self.rows.end),
            self.rows,
            self.constants._replace(**constants),
            self.reduced.graph,
            self.elements,
            *self.shared,
            self.start if start is None else start,
            inputs,
            self.changes.lines(which),
            which,
            join_outputs([outputs_of(details), *outputs]),
            (*results, *[np.empty((0, 0))] * (4 - len(results))),
            found,
            is_solved,
        )
        return is_solved, found

    def solve_one(self, which: Array, details: Array, *results: Any, switching: bool = False) -> tuple[bool, Array]:
        """`solve` for one scenario. If it does not converge, the details are those of the solved state itself."""
        inputs = self.inputs(which)[0]
        (is_solved,), found = self.solve(which, inputs, details, *results, switching=switching)
        return is_solved, found if is_solved else self.solve(which, inputs, details, switching=False, max_steps=0)[1]

    @property
    def start_rows(self) -> Array:
        """The rows that hold a solution, in the order of the start table."""
        at, graph = self.rows, self.reduced.graph
        flows = at.edge_flow + np.arange(len(graph.edges))
        return np.concatenate([flows, at.head + graph.kept, np.arange(at.status, at.volume)])

    @property
    def leak_rows(self) -> Array:
        """The rows that hold what the added leaks lose through their emitters."""
        return np.arange(self.rows.outlets, self.rows.end, OUTLET_ROWS)[len(self.outlets) :] + tables.FLOW

    def leak_sites(self, which: Array) -> Array:
        """The node or midpoint of each added leak, or -1 for one that a scenario does not use."""
        node, link = self.changes.leak_sites(which)
        return np.where(link >= 0, self.reduced.midpoint[link], node)

    def has_cut_off_leak(self, which: Array, status: Array) -> Array:
        """Whether each scenario has a fixed outflow that is cut off, in a network that has outlets of its own.

        What such a leak draws through closed links depends on how EPANET represents it, so only EPANET can say.
        `status` has a column for each of the `switchable` devices.
        """
        own = [outlets.site_of(self.reduced, leak) for leak in self.leaks if leak.flow]
        if (not own and self.changes.leak_flow is None) or self.outlets["is_leak"].all():
            return np.zeros(len(which), dtype=bool)
        is_cut, component = self.connectivity.cut_off(status > tables.CLOSED), self.connectivity.component
        added = np.take_along_axis(is_cut, component[self.leak_sites(which)], axis=1) & (
            self.changes.leak_sizes(which)[0] != 0
        )
        return np.asarray(np.hstack([is_cut[:, component[own]], added]).any(axis=1))

    def _reduce(self, sites: LeakSites, split: Array) -> ReducedNetwork:
        """Choose which pipes are devices and which nodes are kept, and reduce the network accordingly."""
        model, links = self.model, self.model.links
        is_operated, is_tank = links.kind == "cv", model.nodes.kind == "tank"
        is_operated[self.ordered] = True
        shut = links.is_pipe & ~is_operated & (self.setting == CLOSED)
        shut[list(self.solution.scenario.flow)] = links.is_pipe[list(self.solution.scenario.flow)]
        # The first half of a split pipe has its check valve and controls. A tank closes the half that is next to it.
        ends_in_tank = is_tank[links.end]
        can_close = np.concatenate([is_operated | is_tank[links.start], ends_in_tank[split]])
        ends_in_tank[split] = False
        can_close[: len(shut)] = (can_close[: len(shut)] | ends_in_tank) & links.is_pipe & ~shut
        keep = np.concatenate([outlets.pressure_dependent(model), np.full(len(split), True)])
        keep[[leak.node for leak in self.leaks if leak.link < 0 and leak.coefficient]] = True
        keep[[one.node for one in model.controls if one.node >= 0]] = True
        keep[sites.nodes] |= sites.may_emit
        keep[len(model.nodes.id) :] = (
            sites.may_emit or model.has_leakage or any(leak.coefficient for leak in self.leaks)
        )
        return reduced_network(model, split, np.concatenate([shut, np.zeros(len(split), dtype=bool)]), can_close, keep)

    def _switchable(self, devices: Array) -> tuple[Array, Array]:
        """Which devices stay open, and the numbers of those whose status can change."""
        setting = np.where(devices["link"] == devices["parent"], self.setting[devices["parent"]], np.inf)
        kind, is_at_tank = devices["kind"], np.isfinite(devices["start_empty"]) | np.isfinite(devices["end_empty"])
        regulates = np.isfinite(setting) & ((kind <= tables.PSV) | (kind == tables.FCV))
        can_switch = (devices["order"] != ZERO) | ((setting != CLOSED) & (regulates | is_at_tank | (kind == tables.CV)))
        return (setting != CLOSED) & ~can_switch, np.flatnonzero(can_switch).astype("u4")

    def _rows(self) -> Rows:
        """The layout of the work space, with room for these changes."""
        model, added = self.model, self.changes.n_leaks
        # With background leakage, a leak also moves two coefficients at each of its pipe's ends and middle.
        additions = added * (7 if model.has_leakage else 1) + sum(leak.flow != 0 for leak in self.leaks)
        sizes = [
            tables.CLOCK_ROWS,
            len(model.nodes.id) - model.n_junctions,
            len(self.ordered),
            len(self.solution.scenario.flow),
            LEAK_ROWS * added,
            2 * additions,
            OUTLET_ROWS * (len(self.outlets) + added),
        ]
        starts = (self.reduced.rows.clock + np.cumsum(sizes)).tolist()
        return Rows(*self.reduced.rows[: -len(starts)], *starts)

    def _shared(self, name: str) -> Array:
        if (values := getattr(self.changes, name)) is not None:
            return values
        own = getattr(self.solution.scenario, name)
        return np.asarray(getattr(self.model.links, name) if own is None else own, dtype=float)[None]

    def _input_line(self) -> Array:
        """The line of the input table for the solved state itself. The additions for its own leaks come last."""
        at, model, scenario = self.rows, self.model, self.solution.scenario
        line, initial = np.zeros(at.outlets - at.clock), scenario.settings(model) if self.ordered else {}
        orders = np.array([initial.get(link, model.links.setting[link]) for link in self.ordered])
        line[tables.NOW] = int(scenario.time) % (model.period or np.inf)
        line[at.fixed_head - at.clock : at.leaks - at.clock] = np.concatenate(
            [
                self.solution.head[model.n_junctions :],
                as_speed(model.links.kind[self.ordered] == "pump", orders),
                list(scenario.flow.values()),
            ]
        )
        fixed = [(at.load + outlets.site_of(self.reduced, leak), leak.flow) for leak in self.leaks if leak.flow]
        line[len(line) - 2 * len(fixed) :] = np.ravel(fixed)
        return line

    def _add_leaks(self, table: Array, which: Array) -> Array:
        """Write the added leaks into the input table, and return which scenarios must be left to EPANET."""
        changes, at = self.changes, self.rows
        sites = self.leak_sites(which)
        flow, size, exponent = changes.leak_sizes(which)
        node = np.where(sites < 0, self.model.n_junctions, sites)  # an unused leak is one of no size at a fixed node
        leaks = np.stack([node, self.reduced.elevation[node], size, exponent], axis=2)
        table[:, at.leaks - at.clock : at.additions - at.clock] = leaks.reshape(len(which), at.additions - at.leaks)
        rows, values = at.load + node, flow
        if self.model.has_leakage:
            moved = self._moved_leakage(changes.leak_sites(which)[1])
            rows, values = np.hstack([rows, moved[0]]), np.hstack([values, moved[1]])
        first, width = at.additions - at.clock, 2 * rows.shape[1]
        table[:, first : first + width] = np.stack([rows, values], axis=2).reshape(len(which), width)
        return np.asarray(((size < 0) | (exponent <= 0)).any(axis=1))

    def _moved_leakage(self, pipes: Array) -> tuple[Array, Array]:
        """The rows of the coefficients of background leakage that change when `pipes` are split, and by how much."""
        is_new = (pipes >= 0) & ~np.isin(pipes, [leak.link for leak in self.leaks])
        for slot in range(1, pipes.shape[1]):
            is_new[:, slot] &= (pipes[:, :slot] != pipes[:, slot, None]).all(axis=1)
        nodes, split = outlets.leakage_shares(self.model, self.reduced, pipes, True)
        change = (split - outlets.leakage_shares(self.model, self.reduced, pipes, False)[1]) * is_new
        outlet = np.array([nodes, nodes + len(self.reduced.elevation)])
        rows = self.rows.outlets + OUTLET_ROWS * outlet + tables.COEFFICIENT
        return np.hstack(list(rows.reshape(6, *pipes.shape))), np.hstack(list(change.reshape(6, *pipes.shape)))


def outputs_of(rows: Array, offset: Array | float = 0.0) -> Array:
    """The columns of a result, each a row of the work space plus an offset. Row -1 gives the offset alone."""
    outputs = np.empty(len(rows), tables.OUTPUT)
    outputs["row"], outputs["offset"] = np.maximum(rows, ZERO), offset
    return outputs


def join_outputs(outputs: Sequence[Array]) -> Array:
    """Joined as bytes, which is much faster than NumPy joins records."""
    return np.concatenate([one.view("u1") for one in outputs]).view(tables.OUTPUT)


def quadratic_fit_flows(net: Network) -> Array:
    """The flow up to which the quadratic law is fitted in each link (m³/s).

    It is twice the model's flow at time 0, and at least the flow at _LEAST_FIT_VELOCITY.
    """
    if net not in _fit_flows:
        fit_flows = _LEAST_FIT_VELOCITY * pi / 4 * net.model.links.diameter**2
        with suppress(HydraulicError):
            fit_flows = np.maximum(fit_flows, 2 * abs(engine(net).solve(Scenario()).flow))
        _fit_flows[net] = fit_flows
    return _fit_flows[net]
