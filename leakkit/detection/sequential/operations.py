"""The utility's log of what it did: planned work, flushing and known demands. Times are hours since 1970."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number
from leakkit._types import Array
from leakkit.detection.sequential.causes import DEMAND, WORK, Causes
from leakkit.detection.sequential.changes import Change, Jump, Ramp
from leakkit.detection.sequential.hours import HOUR
from leakkit.errors import ScadaError
from leakkit.network import Network
from leakkit.scada import Scada
from leakkit.scada.side_tables.spellings import Spellings
from leakkit.scada.side_tables.tables import read_table

FLUSHING = "flushing"
_HEADINGS = dict.fromkeys(("time", "from", "start time", "begin"), "start") | {"type": "kind", "flow l/s": "flow_lps"}
_HEADINGS |= dict.fromkeys(("to", "until", "end time"), "end")
_HEADINGS |= dict.fromkeys(("id", "node", "junction", "link", "pipe", "valve"), "element")
_KINDS = {WORK: WORK, "planned work": WORK, "valve": WORK, "setting": WORK, "sensor": WORK}
_KINDS |= {FLUSHING: FLUSHING, "flush": FLUSHING, "hydrant": FLUSHING, DEMAND: DEMAND, "known demand": DEMAND}
# Our estimates:
_SHORT_HOURS = 12  # the hours of an operation up to this long are simply left out
_DEMAND_MISFIT = 0.3  # the share by which a known demand's signature may be wrong
FREE_GAUGE_JUMP = 100.0  # in multiples of the gauges' noise: so large that any jump is allowed


@dataclass(frozen=True)
class Operation:
    kind: str
    start: int
    end: int | None  # the first hour after it
    element: str
    flow: float | None  # m³/s

    @classmethod
    def between(
        cls, kind: str, start: float, end: float | None, element: str = "", flow: float | None = None
    ) -> "Operation":
        """From times that need not be whole hours. An hour's mean reaches back to the last reading before it."""
        return cls(kind, int(start) - (start % 1 == 0), None if end is None else int(end) + 1, element, flow)

    @property
    def is_left_out(self) -> bool:
        """Whether its hours are not watched."""
        return self.end is not None and (self.end - self.start <= _SHORT_HOURS or (self.kind != WORK and not self.flow))


def read_operations(net: Network, scada: Scada, source: Any, notes: list[str]) -> list[Operation]:
    """From a table, or its path, with `start` and optionally `end`, `kind`, `element` and `flow_lps`."""
    if source is None:
        return []
    table = read_table(
        source,
        required=("start",),
        text=("kind", "element"),
        numbers=("flow_lps",),
        below_thousand=("flow_lps",),
        times=("start", "end"),
        aliases=_HEADINGS,
        usual_order=scada._date_order,
        encoding=scada._encoding,
        notes=notes,
    )
    for name in (one for one in table if "flow" in one.lower() and one != "flow_lps"):
        raise ScadaError(f"{table.index[0] if len(table) else source}: give {name!r} in L/s, in a column flow_lps.")
    ids = Spellings(list(dict.fromkeys([*net.node_ids, *net.link_ids])))
    return [_operation(net, scada, ids, str(place), row) for place, row in table.iterrows()]


def _operation(net: Network, scada: Scada, ids: Spellings, place: str, row: pd.Series) -> Operation:
    if not row["start"]:
        raise ScadaError(f"{place}: the operation has no start.")
    start, end = (
        scada.moment(row[name], f"{place}: the {name}").timestamp() / HOUR if row.get(name) else None
        for name in ("start", "end")
    )
    assert start is not None
    flow = None if pd.isna(row.get("flow_lps")) else number(f"{place}: flow_lps", row["flow_lps"], 0) / 1e3
    given, element = row.get("kind", "").lower(), row.get("element", "")
    kind = _KINDS.get(given) if given else DEMAND if flow else WORK
    if kind is None:
        raise ScadaError(f"{place}: the kind must be {WORK}, {FLUSHING} or {DEMAND}; got {row['kind']!r}.")
    if end is not None and end < start:
        raise ScadaError(f"{place}: the operation ends before it starts.")
    if kind != WORK and end is None and not flow:
        raise ScadaError(f"{place}: a {kind} needs an end or a flow_lps, or no later leak could be told from it.")
    if element and not ids.like(element):
        raise ScadaError(f"{place}: {net.name} has no node or link {element!r}.", [element])
    return Operation.between(kind, start, end, element and ids.one(element, place, "node or link"), flow or None)


def as_changes(net: Network, causes: Causes, operations: Sequence[Operation]) -> list[Change]:
    """The changes that the listed operations make.

    Work lets the gauges jump, but not the zones' totals, so that it cannot hide a leak. A known flow is taken out.
    """
    changes = []
    for one in operations:
        pipes = _pipes(net, causes, one.element)
        where = pipes, causes.rate[pipes] / causes.rate[pipes].sum(), np.ones(len(pipes)), _DEMAND_MISFIT
        edges = [one.start + 1] if one.end is None else [one.start + 1, one.end - 1]
        if one.flow and not one.is_left_out:
            ramps = [
                Ramp(hour + later, sign * (-1) ** later * one.flow, 0.0)
                for hour, sign in zip(edges, (1, -1), strict=False)
                for later in (0, 1)
            ]
            changes.append(Change(DEMAND, one.start, one.start, *where, ramps=ramps, is_listed=True))
        if one.kind == WORK:
            changes += [Change(WORK, at, at, *where, jump=Jump(FREE_GAUGE_JUMP, 0.0), is_listed=True) for at in edges]
    return changes


def left_out(operations: Sequence[Operation], hours: Array) -> Array:
    """Which of `hours` are not watched."""
    spans = np.array([(one.start, one.end) for one in operations if one.is_left_out]).reshape(-1, 2)
    return np.asarray(((hours[:, None] >= spans[:, 0]) & (hours[:, None] < spans[:, 1])).any(axis=1))


def _pipes(net: Network, causes: Causes, element: str) -> Array:
    """The pipes that meet `element`, or all pipes if it names none."""
    links, is_pipe = net.model.links, causes.rate[: len(net.link_ids)] > 0
    nodes = net.node_ids.get_indexer([element])
    if nodes[0] < 0 and element in net.link_ids:
        nodes = np.array([one[net.link_ids.get_loc(element)] for one in (links.start, links.end)])
    is_near = is_pipe & (np.isin(links.start, nodes) | np.isin(links.end, nodes))
    return np.flatnonzero(is_near if is_near.any() else is_pipe)
