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
from leakkit.hydraulics.kernel.plan import Plan, plan_for
from leakkit.hydraulics.kernel.sites import Sites
from leakkit.hydraulics.kernel.start import link_settings, start_line
from leakkit.hydraulics.kernel.tables import LEAK_ROWS, OUTLET_ROWS, ZERO, Constants, Elements, Rows
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.network import Network

SHARED = ("demand", "roughness", "diameter")  # the tables that the kernel reads in place
_MAX_STEPS = 100  # of Newton's method, after which EPANET takes over; our estimate
_LEAST_SPAN = 0.5  # m/s up to which the quadratic law is fitted in any pipe; our estimate
_LAWS = (*HEAD_LOSS_LAWS, "cheng")  # in the order of their numbers in `tables`
_spans: "weakref.WeakKeyDictionary[Network, Array]" = weakref.WeakKeyDictionary()


class System:
    """Scenarios start from `solution`, without its last `n_omitted` leaks.

    Besides those that controls operate, the links in `operated` can be given other settings.
    """

    def __init__(
        self,
        net: Network,
        solution: Solution,
        changes: Changes,
        sites: Sites,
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
        self.plan = plan = self._plan(sites, split)
        self.outlets = outlets.outlets_of(model, plan, self.leaks)
        self.rows = at = self._rows()
        self.start = start_line(model, plan, solution, self.setting)[None]
        devices = plan.devices.copy()
        devices["order"][plan.device_of[self.ordered]] = np.arange(at.orders, at.imposed)
        devices["imposed"][plan.device_of[list(scenario.flow)]] = np.arange(at.imposed, at.leaks)
        is_open, self.switches = self._switches(devices)
        self.supply = plan.supply(is_open, self.switches)
        is_on_pressure = np.array([0 <= one.node < model.n_junctions for one in controls], dtype=bool)
        table = control_table(model, controls, plan.device_of, at.head)
        self.elements = Elements(
            devices,
            self.switches,
            plan.segments,
            self.outlets,
            table[~is_on_pressure],
            table[is_on_pressure],
            fitting_spans(net)[plan.graph.pipes["parent"]] if law == "quadratic" else np.empty(0),
        )
        self.constants = Constants(
            law=_LAWS.index(law if law == "cheng" else model.options.head_loss),
            fitted=law == "quadratic",
            has_minor=bool(plan.graph.pipes["minor"].any()),
            switching=True,
            viscosity=model.options.viscosity * model.units.cfs_si / FOOT**3,
            slope_unit=FOOT / model.units.cfs_si,
            junctions=model.n_junctions,
            chains=plan.chains,
            start_clock=model.times.start_clock,
            steps=_MAX_STEPS,
        )
        self._given = self._given_line()

    def with_changes(self, changes: Changes) -> "System":
        """The same for other values. They must have as many leaks, at sites that this has, and the same links."""
        other = copy(self)
        other.changes = changes
        return other

    @property
    def shared(self) -> list[Array]:
        return [self._shared(name) for name in SHARED]

    def given(self, which: Array) -> tuple[Array, Array]:
        """The table of values by scenario, and which of these scenarios only EPANET can solve, or refuse."""
        model, changes, at = self.model, self.changes, self.rows
        is_for_epanet = np.zeros(len(which), dtype=bool)
        if changes.only_demand:
            return self._given[None], is_for_epanet
        lines, table = changes.lines(which), np.tile(self._given, (len(which), 1))
        if changes.head is not None:
            heads, nodes, fixed = on_lines(changes.head, lines), model.nodes, slice(model.n_junctions, None)
            low, high = (nodes.elevation[fixed] + level[fixed] for level in (nodes.min_level, nodes.max_level))
            heads = np.where(nodes.kind[fixed] == "tank", np.clip(heads, low, high), heads)
            table[:, at.fixed - at.clock : at.orders - at.clock] = heads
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
        given: Array,
        details: Array,
        picks: Sequence[Array] = (),
        results: Sequence[Array] = (),
        *,
        start: Array | None = None,
        **constants: Any,
    ) -> tuple[Array, Array]:
        """Solve these scenarios into their lines of `results`. Return which converged, and the rows in `details`.

        `start` has a line for each line of the changes, with the rows that `start_rows` names.
        """
        is_solved, found = np.empty(len(which), dtype=bool), np.empty((len(which), len(details)))
        kernel("solve")(
            work_space(self.rows.end),
            self.rows,
            self.constants._replace(**constants),
            self.plan.graph,
            self.elements,
            *self.shared,
            self.start if start is None else start,
            given,
            self.changes.lines(which),
            which,
            joined([pick(details), *picks]),
            (*results, *[np.empty((0, 0))] * (4 - len(results))),
            found,
            is_solved,
        )
        return is_solved, found

    def solve_one(self, which: Array, details: Array, *results: Any, switching: bool = False) -> tuple[bool, Array]:
        """`solve` for one scenario. If it does not converge, the details are those of the solved state itself."""
        given = self.given(which)[0]
        (is_solved,), found = self.solve(which, given, details, *results, switching=switching)
        return is_solved, found if is_solved else self.solve(which, given, details, switching=False, steps=0)[1]

    @property
    def start_rows(self) -> Array:
        at, graph = self.rows, self.plan.graph
        flows = at.edge_flow + np.arange(len(graph.edges))
        return np.concatenate([flows, at.head + graph.kept, np.arange(at.status, at.volume)])

    @property
    def leak_rows(self) -> Array:
        """What the added leaks lose through their emitters."""
        return np.arange(self.rows.outlets, self.rows.end, OUTLET_ROWS)[len(self.outlets) :] + tables.FLOW

    def leak_sites(self, which: Array) -> Array:
        """The plan's node of each added leak, or -1."""
        node, link = self.changes.leak_sites(which)
        return np.where(link >= 0, self.plan.midpoint[link], node)

    def strands_leaks(self, which: Array, status: Array) -> Array:
        """The scenarios in which a fixed outflow is cut off among outlets. `status` is of the `switches`.

        What it then draws through closed links depends on how EPANET holds it, so only EPANET can say.
        """
        own = [outlets.site_of(self.plan, leak) for leak in self.leaks if leak.flow]
        if (not own and self.changes.leak_flow is None) or self.outlets["is_leak"].all():
            return np.zeros(len(which), dtype=bool)
        is_cut, zone = self.supply.cut_off(status > tables.CLOSED), self.supply.zone
        added = np.take_along_axis(is_cut, zone[self.leak_sites(which)], axis=1) & (
            self.changes.leak_sizes(which)[0] != 0
        )
        return np.asarray(np.hstack([is_cut[:, zone[own]], added]).any(axis=1))

    def _plan(self, sites: Sites, split: Array) -> Plan:
        model, links = self.model, self.model.links
        is_operated, is_tank = links.kind == "cv", model.nodes.kind == "tank"
        is_operated[self.ordered] = True
        shut = links.is_pipe & ~is_operated & (self.setting == CLOSED)
        shut[list(self.solution.scenario.flow)] = links.is_pipe[list(self.solution.scenario.flow)]
        # The first half of a split pipe has its check valve and controls. A tank closes the half that is next to it.
        ends_in_tank = is_tank[links.end]
        gates = np.concatenate([is_operated | is_tank[links.start], ends_in_tank[split]])
        ends_in_tank[split] = False
        gates[: len(shut)] = (gates[: len(shut)] | ends_in_tank) & links.is_pipe & ~shut
        keep = np.concatenate([outlets.pressure_dependent(model), np.full(len(split), True)])
        keep[[leak.node for leak in self.leaks if leak.link < 0 and leak.coefficient]] = True
        keep[[one.node for one in model.controls if one.node >= 0]] = True
        keep[sites.nodes] |= sites.emit
        keep[len(model.nodes.id) :] = sites.emit or model.has_leakage or any(leak.coefficient for leak in self.leaks)
        return plan_for(model, split, np.concatenate([shut, np.zeros(len(split), dtype=bool)]), gates, keep)

    def _switches(self, devices: Array) -> tuple[Array, Array]:
        """Which devices stay open, and the numbers of those whose status can change."""
        setting = np.where(devices["link"] == devices["parent"], self.setting[devices["parent"]], np.inf)
        kind, is_at_tank = devices["kind"], np.isfinite(devices["start_empty"]) | np.isfinite(devices["end_empty"])
        regulates = np.isfinite(setting) & ((kind <= tables.PSV) | (kind == tables.FCV))
        can_switch = (devices["order"] != ZERO) | ((setting != CLOSED) & (regulates | is_at_tank | (kind == tables.CV)))
        return (setting != CLOSED) & ~can_switch, np.flatnonzero(can_switch).astype("u4")

    def _rows(self) -> Rows:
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
        starts = (self.plan.rows.clock + np.cumsum(sizes)).tolist()
        return Rows(*self.plan.rows[: -len(starts)], *starts)

    def _shared(self, name: str) -> Array:
        if (values := getattr(self.changes, name)) is not None:
            return values
        own = getattr(self.solution.scenario, name)
        return np.asarray(getattr(self.model.links, name) if own is None else own, dtype=float)[None]

    def _given_line(self) -> Array:
        """The scenario's own values. The additions for its leaks come last."""
        at, model, scenario = self.rows, self.model, self.solution.scenario
        line, initial = np.zeros(at.outlets - at.clock), scenario.settings(model) if self.ordered else {}
        orders = np.array([initial.get(link, model.links.setting[link]) for link in self.ordered])
        line[tables.NOW] = int(scenario.time) % (model.period or np.inf)
        line[at.fixed - at.clock : at.leaks - at.clock] = np.concatenate(
            [
                self.solution.head[model.n_junctions :],
                as_speed(model.links.kind[self.ordered] == "pump", orders),
                list(scenario.flow.values()),
            ]
        )
        fixed = [(at.load + outlets.site_of(self.plan, leak), leak.flow) for leak in self.leaks if leak.flow]
        line[len(line) - 2 * len(fixed) :] = np.ravel(fixed)
        return line

    def _add_leaks(self, table: Array, which: Array) -> Array:
        """Fill in the added leaks, and return the scenarios that are for EPANET."""
        changes, at = self.changes, self.rows
        sites = self.leak_sites(which)
        flow, size, exponent = changes.leak_sizes(which)
        node = np.where(sites < 0, self.model.n_junctions, sites)  # an unused leak is one of no size at a fixed node
        leaks = np.stack([node, self.plan.elevation[node], size, exponent], axis=2)
        table[:, at.leaks - at.clock : at.additions - at.clock] = leaks.reshape(len(which), at.additions - at.leaks)
        rows, values = at.load + node, flow
        if self.model.has_leakage:
            moved = self._moved_leakage(changes.leak_sites(which)[1])
            rows, values = np.hstack([rows, moved[0]]), np.hstack([values, moved[1]])
        first, width = at.additions - at.clock, 2 * rows.shape[1]
        table[:, first : first + width] = np.stack([rows, values], axis=2).reshape(len(which), width)
        return np.asarray(((size < 0) | (exponent <= 0)).any(axis=1))

    def _moved_leakage(self, pipes: Array) -> tuple[Array, Array]:
        """Splitting a pipe moves part of its background leakage to the middle."""
        is_new = (pipes >= 0) & ~np.isin(pipes, [leak.link for leak in self.leaks])
        for slot in range(1, pipes.shape[1]):
            is_new[:, slot] &= (pipes[:, :slot] != pipes[:, slot, None]).all(axis=1)
        nodes, split = outlets.leakage_shares(self.model, self.plan, pipes, True)
        change = (split - outlets.leakage_shares(self.model, self.plan, pipes, False)[1]) * is_new
        outlet = np.array([nodes, nodes + len(self.plan.elevation)])
        rows = self.rows.outlets + OUTLET_ROWS * outlet + tables.COEFFICIENT
        return np.hstack(list(rows.reshape(6, *pipes.shape))), np.hstack(list(change.reshape(6, *pipes.shape)))


def pick(rows: Array, offset: Array | float = 0.0) -> Array:
    """Columns of a result: a row of the work space plus an offset. Row -1 gives the offset alone."""
    picks = np.empty(len(rows), tables.PICK)
    picks["row"], picks["offset"] = np.maximum(rows, ZERO), offset
    return picks


def joined(picks: Sequence[Array]) -> Array:
    return np.concatenate([one.view("u1") for one in picks]).view(tables.PICK)


def fitting_spans(net: Network) -> Array:
    """The flows up to which the quadratic law is fitted: twice the model's at time 0, and at least _LEAST_SPAN."""
    if net not in _spans:
        spans = _LEAST_SPAN * pi / 4 * net.model.links.diameter**2
        with suppress(HydraulicError):
            spans = np.maximum(spans, 2 * abs(engine(net).solve(Scenario()).flow))
        _spans[net] = spans
    return _spans[net]
