"""The equations of a network in the statuses of one solved state."""

import math
import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import HEAD_LOSS_LAWS, Status
from leakkit.epanet.units import FOOT
from leakkit.errors import HydraulicError
from leakkit.hydraulics.changes import Changes, on_lines
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel import outlets, statuses, tables
from leakkit.hydraulics.kernel.compiled import kernel, work_space
from leakkit.hydraulics.kernel.devices import device_in
from leakkit.hydraulics.kernel.plan import Plan, plan_for
from leakkit.hydraulics.kernel.tables import DEVICE_ROWS, LEAK_ROWS, OUTLET_ROWS, ZERO, Constants, Elements, Rows
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.network import Network

_MAX_STEPS = 40  # of Newton's method, after which EPANET takes over; our estimate
_LEAST_SPAN = 0.5  # m/s up to which the quadratic law is fitted in any pipe; our estimate
_LAWS = (*HEAD_LOSS_LAWS, "cheng")  # in the order of their numbers in `tables`
_spans: "weakref.WeakKeyDictionary[Network, Array]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Sites:
    """Where scenarios may add leaks: the pipes to split, and whether emitters may sit at them and at `nodes`."""

    pipes: Array
    nodes: Array
    emit: bool

    @classmethod
    def everywhere(cls, net: Network, midpoints: bool = True) -> "Sites":
        return cls(np.flatnonzero(net.model.links.is_pipe & midpoints), np.arange(net.n_junctions), True)


class System:
    """`solution` gives the statuses and the starting point. Its last `n_omitted` leaks are left out."""

    def __init__(
        self, net: Network, solution: Solution, changes: Changes, sites: Sites, law: str | None, n_omitted: int = 0
    ) -> None:
        self.model = model = net.model
        self.solution, self.changes = solution, changes
        self.leaks = solution.scenario.leaks[: len(solution.scenario.leaks) - n_omitted]
        self.held = {*solution.scenario.held, *solution.scenario.flow, *changes.setting}
        split = np.union1d(sites.pipes, [leak.link for leak in self.leaks if leak.link >= 0]).astype(int)
        self.status, self.setting = self._statuses(split), self._settings()
        self.plan = plan = self._plan(sites, split)
        parent = np.concatenate([np.arange(len(model.links.id)), split])[plan.devices].tolist()
        self.devices = [
            device_in(model, solution, link, status, float(self.setting[link]))
            for link, status in zip(parent, self.status[plan.devices].tolist(), strict=True)
        ]
        self.device_of = {link: index for index, link in enumerate(plan.devices.tolist())}
        self.outlets = outlets.outlets_of(model, plan, self.leaks)
        self.rows = self._rows()
        self.elements = Elements(
            *self._device_tables(),
            self.outlets,
            statuses.conditions(model, solution, plan, self.rows, self.status, self.devices, self.held),
            fitting_spans(net)[plan.graph.pipes["parent"]] if law == "quadratic" else np.empty(0),
        )
        self.constants = Constants(
            law=_LAWS.index(law if law == "cheng" else model.options.head_loss),
            fitted=law == "quadratic",
            has_minor=bool(plan.graph.pipes["minor"].any()),
            viscosity=model.options.viscosity * model.units.cfs_si / FOOT**3,
            slope_unit=FOOT / model.units.cfs_si,
            junctions=model.n_junctions,
            steps=_MAX_STEPS,
        )
        # A midpoint is cut off with the end to which it is open.
        ends = np.where(self.status[split] > int(Status.CLOSED), model.links.start[split], model.links.end[split])
        self.cut_off = np.concatenate([solution.cut_off, solution.cut_off[ends]])
        self.shared = [self._shared(name) for name in ("demand", "roughness", "diameter")]
        self._given, self.start = self._given_line(), self._start()

    def given(self, which: Array) -> tuple[Array, Array]:
        """The table of values by scenario, and which of these scenarios are for EPANET whatever their heads."""
        model, changes, at = self.model, self.changes, self.rows
        if changes.only_demand:
            return self._given[None], np.zeros(len(which), dtype=bool)
        lines, table = changes.lines(which), np.tile(self._given, (len(which), 1))
        differs = statuses.switched_by_settings(model, self.setting, changes, lines)
        if changes.head is not None:
            heads, nodes, fixed = on_lines(changes.head, lines), model.nodes, slice(model.n_junctions, None)
            low, high = (nodes.elevation[fixed] + level[fixed] for level in (nodes.min_level, nodes.max_level))
            heads = np.where(nodes.kind[fixed] == "tank", np.clip(heads, low, high), heads)
            table[:, : heads.shape[1]] = heads
            differs |= statuses.switched_by_levels(model, self.solution, heads, self.held)
        for values, own in ((changes.roughness, model.links.roughness), (changes.diameter, model.links.diameter)):
            if values is not None:
                sizes = on_lines(values, lines)
                differs |= ~(((sizes > 0) & (sizes < np.inf)) | (sizes == own)).all(axis=1)
        for index, device in enumerate(self.devices):
            link = device.link
            if link in changes.setting or link in changes.flow or changes.diameter is not None:
                first = at.devices - at.given + DEVICE_ROWS * index
                with np.errstate(all="ignore"):
                    for column, values in enumerate(device.values(model, *self.device_inputs(index, lines)), first):
                        table[:, column] = values
        if changes.n_leaks:
            differs |= self._add_leaks(table, which)
        return table, differs | ~np.isfinite(table).all(axis=1)

    def device_inputs(self, index: int, lines: Array | None = None) -> tuple[Any, ...]:
        """A device's setting, diameter and imposed flow: in the solved state, or on `lines` of the changes."""
        device, changes, scenario = self.devices[index], self.changes, self.solution.scenario
        link, is_second_half = device.link, self.plan.devices[index] != device.link
        diameter = (self.model.links.diameter if scenario.diameter is None else scenario.diameter)[link]
        own = (device.setting, diameter, 0.0 if is_second_half else scenario.flow.get(link, 0.0))
        if lines is None:
            return own
        varied = (
            changes.setting.get(link) if math.isfinite(device.setting) else None,
            None if changes.diameter is None else changes.diameter[:, link],
            None if is_second_half else changes.flow.get(link),
        )
        return tuple(one if new is None else on_lines(new, lines) for one, new in zip(own, varied, strict=True))

    def solve(
        self,
        which: Array,
        given: Array,
        details: Array,
        picks: Sequence[Array] = (),
        results: Sequence[Array] = (),
        *,
        start: Array | None = None,
        steps: int = _MAX_STEPS,
    ) -> tuple[Array, Array]:
        """Solve these scenarios into their lines of `results`. Return their outcomes and the rows in `details`.

        `start` has a line for each line of the changes, with the rows that `start_rows` names.
        """
        outcome, found = np.empty(len(which), dtype="i1"), np.empty((len(which), len(details)))
        kernel()[0](
            work_space(self.rows.end),
            self.rows,
            self.constants._replace(steps=steps),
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
            outcome,
        )
        return outcome, found

    def solve_one(self, which: Array, details: Array, *results: Any) -> tuple[int, Array]:
        """`solve` for one scenario. If it does not converge, the details are those of EPANET's own solution."""
        given = self.given(which)[0]
        (outcome,), found = self.solve(which, given, details, *results)
        return outcome, self.solve(which, given, details, steps=0)[1] if outcome == tables.UNBALANCED else found

    @property
    def start_rows(self) -> Array:
        graph = self.plan.graph
        return np.concatenate([self.rows.edge_flow + np.arange(len(graph.edges)), self.rows.head + graph.kept])

    def leak_sites(self, which: Array) -> Array:
        """The plan's node of each added leak, or -1."""
        node, link = self.changes.leak_sites(which)
        return np.where(link >= 0, self.plan.midpoint[link], node)

    def _statuses(self, split: Array) -> Array:
        """Of the plan's links. A tank closes the half that is next to it, and anything else the first."""
        solution, links = self.solution, self.model.links
        status = np.concatenate([solution.status, np.full(len(split), Status.OPEN, dtype=solution.status.dtype)])
        # EPANET also reports a running pump as unable to lift, if its flow is a little below zero.
        status[: len(links.id)][(solution.status == int(Status.NO_HEAD)) & (solution.flow != 0)] = Status.OPEN
        for half in np.flatnonzero(status[split] == int(Status.TANK_CLOSED)):
            link = split[half]
            if (cause := statuses.shut_by(self.model, solution, link)) and cause[0] == links.end[link]:
                status[link], status[len(links.id) + half] = Status.OPEN, Status.TANK_CLOSED
        return status

    def _settings(self) -> Array:
        """EPANET does not tell a setting of 0 from none."""
        links, setting = self.model.links, self.solution.setting.copy()
        initial = links.setting.copy()
        for link, value in self.solution.scenario.settings(self.model).items():
            initial[link] = value
        is_zero = (initial == 0) & ~np.isfinite(setting) & (links.kind != "pump")
        controlled = [one.link for one in self.model.controls if one.link not in self.held]
        is_zero[[*self.solution.scenario.flow, *controlled]] = False
        setting[is_zero] = 0.0
        return setting

    def _plan(self, sites: Sites, split: Array) -> Plan:
        model, links = self.model, self.model.links
        shut = (self.status <= int(Status.CLOSED)) & np.concatenate([links.is_pipe, np.ones(len(split), dtype=bool)])
        active = np.flatnonzero(self.status == int(Status.ACTIVE))
        keep = np.concatenate([outlets.pressure_dependent(model), np.full(len(split), True)])
        keep[[leak.node for leak in self.leaks if leak.link < 0 and leak.coefficient]] = True
        keep[sites.nodes] |= sites.emit
        keep[len(model.nodes.id) :] = sites.emit or model.has_leakage or any(leak.coefficient for leak in self.leaks)
        return plan_for(model, split, shut, active[(links.kind[active] == "prv") | (links.kind[active] == "psv")], keep)

    def _rows(self) -> Rows:
        model, added = self.model, self.changes.n_leaks
        # With background leakage, a leak also moves two coefficients at each of its pipe's ends and middle.
        additions = added * (7 if model.has_leakage else 1) + sum(leak.flow != 0 for leak in self.leaks)
        sizes = [
            len(model.nodes.id) - model.n_junctions,
            DEVICE_ROWS * len(self.devices),
            LEAK_ROWS * added,
            2 * additions,
            OUTLET_ROWS * (len(self.outlets) + added),
        ]
        starts = (self.plan.rows.given + np.cumsum(sizes)).tolist()
        return Rows(*self.plan.rows[: -len(starts)], *starts)

    def _device_tables(self) -> tuple[Array, Array]:
        records, segments = [], list[tuple[float, float, float]]()
        for link, device in zip(self.plan.devices.tolist(), self.devices, strict=True):
            records.append((device.exponent, device.kind, link, len(segments), len(segments) + len(device.segments)))
            segments += device.segments
        return np.array(records, tables.DEVICE), np.array(segments, tables.SEGMENT)

    def _shared(self, name: str) -> Array:
        if (values := getattr(self.changes, name)) is not None:
            return values
        own = getattr(self.solution.scenario, name)
        return np.asarray(getattr(self.model.links, name) if own is None else own, dtype=float)[None]

    def _given_line(self) -> Array:
        """The solved state's own values. The additions for its leaks come last."""
        at, line = self.rows, np.zeros(self.rows.outlets - self.rows.given)
        values = [one.values(self.model, *self.device_inputs(index)) for index, one in enumerate(self.devices)]
        line[: at.leaks - at.given] = np.concatenate([self.solution.head[self.model.n_junctions :], np.ravel(values)])
        fixed = [(at.load + outlets.site_of(self.plan, leak), leak.flow) for leak in self.leaks if leak.flow]
        line[len(line) - 2 * len(fixed) :] = np.ravel(fixed)
        return line

    def _start(self) -> Array:
        solution, links, graph, split = self.solution, self.model.links, self.plan.graph, self.plan.split
        lost = np.zeros(len(links.id) + 1)
        np.add.at(lost, [leak.link for leak in solution.scenario.leaks], solution.leak_flow)
        is_open = self.status > int(Status.CLOSED)
        is_first_open, is_second_open = is_open[split], is_open[len(links.id) :]
        flow = np.concatenate([solution.flow, (solution.flow[split] * is_first_open - lost[split]) * is_second_open])
        share = np.where(is_first_open, np.where(is_second_open, 0.5, 1.0), 0.0)
        middle = share * solution.head[links.start[split]] + (1 - share) * solution.head[links.end[split]]
        leading = graph.pipes[graph.edges["first"][: len(graph.edges) - len(self.devices)]]
        head = np.concatenate([solution.head, middle])[graph.kept]
        return np.concatenate([leading["sign"] * flow[leading["link"]], flow[self.plan.devices], head])[None]

    def _add_leaks(self, table: Array, which: Array) -> Array:
        """Fill in the added leaks, and return the scenarios that are for EPANET."""
        changes, at = self.changes, self.rows
        sites = self.leak_sites(which)
        flow, size, exponent = changes.leak_sizes(which)
        node = np.where(sites < 0, self.model.n_junctions, sites)  # an unused leak is one of no size at a fixed node
        leaks = np.stack([node, self.plan.elevation[node], size, exponent], axis=2)
        table[:, at.leaks - at.given : at.additions - at.given] = leaks.reshape(len(which), at.additions - at.leaks)
        rows, values = at.load + node, flow
        if self.model.has_leakage:
            moved = self._moved_leakage(changes.leak_sites(which)[1])
            rows, values = np.hstack([rows, moved[0]]), np.hstack([values, moved[1]])
        first, width = at.additions - at.given, 2 * rows.shape[1]
        table[:, first : first + width] = np.stack([rows, values], axis=2).reshape(len(which), width)
        # What a cut-off leak draws through closed links depends on how EPANET holds it beside other outlets.
        is_stranded = self.cut_off[node] & (flow != 0) & (self.outlets["is_leak"] == 0).any()
        return ((size < 0) | (exponent <= 0) | is_stranded).any(axis=1)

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
        spans = _LEAST_SPAN * math.pi / 4 * net.model.links.diameter**2
        with suppress(HydraulicError):
            spans = np.maximum(spans, 2 * abs(engine(net).solve(Scenario()).flow))
        _spans[net] = spans
    return _spans[net]
