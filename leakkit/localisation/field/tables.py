"""Reading the table of valves and the table of findings. docs/guides/field-tests.md gives their formats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import first_few, suggest
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.network import Network
from leakkit.network.network import isolation_hint
from leakkit.network.valves import END, MIDDLE, MODEL, PIPES, START, TABLE, Valves
from leakkit.scada import Scada
from leakkit.scada.side_tables.spellings import Spellings
from leakkit.scada.side_tables.table_header import fold
from leakkit.scada.side_tables.tables import find_ids, read_table

STEP, SEARCHED, CORRELATOR, NOISE, FOUND = KINDS = ("step", "searched", "correlator", "noise", "found")
STEP_TEST_MARGIN = pd.Timedelta(hours=1)  # before and after a step test, in which valves may be shut: our estimate
_KIND_ALIASES = {kind: kind for kind in KINDS} | {"steptest": STEP, "leak": FOUND, "leakfound": FOUND}
_KIND_ALIASES |= dict.fromkeys(("search", "listened", "sounded"), SEARCHED)
_KIND_ALIASES |= dict.fromkeys(("alarm", "noiselogger"), NOISE)
_FINDING_HEADINGS = dict.fromkeys(("element", "ids", "id", "links", "pipes", "valves", "shut"), "elements")
_FINDING_HEADINGS |= {"type": "kind", "date": "time", "timestamp": "time"}
_FINDING_HEADINGS |= dict.fromkeys(("flow l/s", "fall_lps"), "flow_lps")
# What the elements of each kind of entry may be. The first type wins if a node and a link share an ID.
_ELEMENT_TYPES = {STEP: ("link", "valve"), SEARCHED: ("link",), NOISE: ("node", "link")}
_VALVE_HEADINGS = dict.fromkeys(("pipe", "link id", "pipe id"), "link") | dict.fromkeys(("junction", "node id"), "node")


@dataclass(frozen=True, eq=False)
class Entry:
    """A row of the table of findings. `place` is its file and line, and `flow` (m³/s) is NaN if it has none."""

    place: str
    time: pd.Timestamp | None
    kind: str
    elements: tuple[str, ...]  # as the network spells them
    links: Array  # the indices of those that are links
    beside: Array  # for each link of a step, the node at which it was shut; -1 if that is not said
    nodes: Array  # the indices of the elements that are nodes
    flow: float


def read_valves(net: Network, scada: Scada, source: Any, notes: list[str]) -> Valves:
    """From a table of `link` and `node`, or its path. None means the model's own valves, and "pipes" any pipe."""
    model = net.model
    if source is None:
        return Valves.of_model(model)
    if isinstance(source, str) and source == PIPES:
        return Valves.in_every_pipe(model)
    columns: dict[str, Any] = {"required": ("link",), "text": ("link", "node"), "numbers": ()}
    table = read_table(source, aliases=_VALVE_HEADINGS, encoding=scada._encoding, notes=notes, **columns)
    if table.empty:
        raise ScadaError(f"{'valves' if isinstance(source, pd.DataFrame) else source}: the table lists no valve.")
    names = table.get("node", pd.Series("", table.index))
    links, nodes, is_named = find_ids(net, "link", table["link"]), np.full(len(table), -1), (names != "").to_numpy()
    nodes[is_named] = find_ids(net, "node", names[is_named])
    ends = model.links.start[links], model.links.end[links]
    position = np.select([~is_named, nodes == ends[0], nodes == ends[1]], [MIDDLE, START, END], -1)
    for row in np.flatnonzero(position < 0):
        name, (start, end) = table["link"].iloc[row], (net.node_ids[one[row]] for one in ends)
        raise ScadaError(f"{table.index[row]}: {name} joins {start} and {end}, not {names.iloc[row]}.", [name])
    at = np.zeros((len(net.link_ids), 3), dtype=bool)
    at[links, position] = True
    if unplaced := list(table["link"][~is_named & model.links.is_pipe[links]]):
        notes.append(
            f"The valve table gives no node for {first_few(unplaced)}, so the valve may be anywhere along each."
        )
    own = Valves.of_model(model)
    if own.source == MODEL and len(unlisted := np.setdiff1d(own.link, links)):
        notes.append(
            f"The valve table does not list the model's {first_few(net.link_ids[unlisted])}, so they are not used."
        )
    return Valves(model, at, TABLE)


def read_findings(net: Network, scada: Scada, source: Any, notes: list[str]) -> list[Entry]:
    """From a table, or its path, of `kind` and `elements`, and as needed `time` and `flow_lps`."""
    if source is None:
        return []
    table = read_table(
        source,
        required=("kind", "elements"),
        text=("kind", "elements"),
        numbers=("flow_lps",),
        below_thousand=("flow_lps",),
        times=("time",),
        aliases=_FINDING_HEADINGS,
        usual_order=scada._date_order,
        encoding=scada._encoding,
        notes=notes,
    )
    for name in (one for one in table if len(table) and "flow" in one.lower() and "flow_lps" not in table):
        raise ScadaError(f"{table.index[0]}: give {name!r} in L/s, in a column flow_lps.")
    ids, entries = _ElementNames(net), dict[Any, Entry]()
    for place, row in zip(table.index, table.to_dict("records"), strict=True):
        one = _entry(scada, ids, place, row)
        first = entries.setdefault((one.time, one.kind, frozenset(one.elements), str(one.flow)), one)
        if first is not one:
            notes.append(f"{place}: left out, as it repeats {first.place}.")
    return list(entries.values())


def is_disturbed(index: pd.Index, entries: Sequence[Entry]) -> Array:
    """The rows of readings in which valves may have been shut for a step test."""
    times = [one.time for one in entries if one.kind == STEP]
    return np.any(
        [np.zeros(len(index), dtype=bool), *(abs(index - time) <= STEP_TEST_MARGIN for time in times)], axis=0
    )


def _entry(scada: Scada, ids: "_ElementNames", place: str, row: dict[Any, Any]) -> Entry:
    kind, flow = _KIND_ALIASES.get(fold(row["kind"])), row.get("flow_lps", math.nan) / 1e3
    if kind is None:
        raise ScadaError(f"{place}: the kind must be one of {', '.join(KINDS)}; got {row['kind']!r}.")
    time = scada.moment(row["time"], f"{place}: the time") if row.get("time") else None
    if kind == STEP and time is None:
        raise ScadaError(f"{place}: a step test needs its time, as the night use of what it cut off depends on that.")
    if kind == STEP and not math.isfinite(flow):
        raise ScadaError(f"{place}: a step test needs flow_lps, the fall in the zone's net inflow. Write 0 for none.")
    if kind == FOUND and (flow <= 0 or math.isinf(flow)):
        raise ScadaError(f"{place}: the flow of a leak must be above 0, or be left empty; got {1e3 * flow:g}.")
    if not (found := ids.listed(row["elements"], kind, place)):
        raise ScadaError(f"{place}: the row names no elements.")
    links, nodes = np.array(list(found.values())).T
    return Entry(place, time, kind, tuple(found), links[links >= 0], nodes[links >= 0], nodes[links < 0], flow)


class _ElementNames:
    """Looks up the elements that a cell names. Each is a pair of a link and a node, of which one may be -1.

    A node and a link may share an ID. A noise logger's entry then means the node, and any other entry the link.
    """

    def __init__(self, net: Network) -> None:
        self._net, links = net, net.model.links
        self._elements = {"link": {name: (at, -1) for at, name in enumerate(links.id)}}
        self._elements["node"] = {name: (-1, at) for at, name in enumerate(net.node_ids)}
        self._elements["valve"] = {
            valve_entry(name, net.model.nodes.id[node]): (at, node)
            for ends in (links.start, links.end)
            for at, (name, node) in enumerate(zip(links.id, ends.tolist(), strict=True))
        }
        self._spellings = {element_type: Spellings(list(names)) for element_type, names in self._elements.items()}
        self._any = Spellings([name for names in self._elements.values() for name in names])

    def listed(self, cell: str, kind: str, place: str) -> dict[str, tuple[int, int]]:
        """By name, the link and the node of each element in the `cell` of an entry of this `kind`."""
        found = {}
        for word in self._any.split(cell):
            for written in [word] if self._any.like(word) else word.replace(";", " ").replace(",", " ").split():
                element_type = self._element_type(written, _ELEMENT_TYPES.get(kind, ("link", "node")), place)
                name = self._spellings[element_type].one(written, place, element_type)
                found[name] = self._elements[element_type][name]
        return found

    def _element_type(self, written: str, allowed: tuple[str, ...], place: str) -> str:
        """The first of the `allowed` types that has an element of this name. An exact spelling goes first."""
        exact = [one for one in allowed if written in self._elements[one]]
        if fitting := exact or [one for one in allowed if self._spellings[one].like(written)]:
            return fitting[0]
        net, (link, _, node) = self._net, written.rpartition("@")
        if "valve" in allowed and link in net.link_ids:
            start, end = net.links.loc[link, ["start", "end"]]
            raise ScadaError(f"{place}: {link} joins {start} and {end}, not {node}.", [link])
        hint = isolation_hint(net, written) or suggest(written, self._elements[allowed[0]])
        hint = " It is a node." if self._spellings["node"].like(written) else hint
        element_type = " or ".join(one for one in allowed if one != "valve")
        raise ScadaError(f"{place}: {net.name} has no {element_type} {written!r}.{hint}", [written])


def valve_entry(link: str, node: str | None) -> str:
    """A valve as the table of findings names it."""
    return link if node is None else f"{link}@{node}"
