"""The pieces of a network that no source can reach.

Those that no link joins to a tank or reservoir are left out, as EPANET cannot solve with them. Those behind closed
links stay, since the links can be opened.
"""

import numpy as np

from leakkit._checks import first_few
from leakkit.epanet.lines import NOT_HYDRAULIC, Draft, Line, rule_clauses
from leakkit.epanet.model import Model
from leakkit.errors import NetworkError
from leakkit.network import graph

_BY_NODE = ("[JUNCTIONS]", "[DEMANDS]", "[EMITTERS]")
_BY_LINK = ("[PIPES]", "[PUMPS]", "[VALVES]", "[LEAKAGE]")
_NODE_WORDS = ("NODE", "JUNC", "RESER", "TANK")


def without_islands(source: str, model: Model, name: str) -> tuple[str, list[str]] | None:
    """The text of `model` without its isolated pieces, and notes that name them. None if it has none."""
    isolated = graph.cut_off(model, np.ones(len(model.links.id), dtype=bool))
    if not isolated.any():
        return None
    nodes = [model.nodes.id[at] for at in np.flatnonzero(isolated)]
    links = [model.links.id[at] for at in np.flatnonzero(isolated[model.links.start])]
    if len(nodes) == model.n_junctions:
        raise NetworkError(f"{name}: no link joins the junctions ({first_few(nodes)}) to a tank or reservoir.", nodes)
    draft = Draft(source)
    _remove(draft, set(nodes), set(links))
    demand = model.demands.base[isolated[model.demands.node]].sum() * 1e3
    note = (
        f"{name}: junctions {first_few(nodes)} and link{'s' * (len(links) > 1)} {first_few(links)} are isolated, with "
        "no path "
        f"to a tank or reservoir, and are left out{f', with {demand:.3g} L/s of base demand' if demand else ''}."
    )
    return draft.text(), [note, *draft.notes(name)]


def closed_off_demand(model: Model, name: str) -> list[str]:
    """A note if there is demand behind links that never open. To EPANET a closed link is only a great resistance."""
    closed, demands = graph.always_closed(model), model.demands
    cut_off = graph.cut_off(model, ~closed)
    behind = cut_off[demands.node]
    if model.options.pressure_driven or not behind.any():
        return []
    junctions = [model.nodes.id[at] for at in np.unique(demands.node[behind])]
    border = closed & (cut_off[model.links.start] != cut_off[model.links.end])
    links = [model.links.id[at] for at in np.flatnonzero(border)]
    return [
        f"{name}: closed links ({first_few(links)}) cut off {first_few(junctions)} for good, yet EPANET draws "
        f"{1e3 * demands.base[behind].sum():.3g} L/s of base demand through them. Open a link, or remove the demand."
    ]


def _remove(draft: Draft, nodes: set[str], links: set[str]) -> None:
    gone = [line for line in draft.rows(*_BY_NODE) if line.words[0] in nodes]
    gone += [line for line in draft.rows(*_BY_LINK) if line.words[0] in links]
    gone += [line for line in draft.rows("[STATUS]") if line.words[0] in links and len(line.words) == 2]
    gone += draft.rows(*NOT_HYDRAULIC)  # any of them may name what is gone
    for line in draft.rows("[CONTROLS]"):
        if line.words[1] in links:
            gone.append(line)
        elif not line.has(4, "TIME", "CLOCKTIME") and line.words[5] in nodes:
            gone.append(line)
            draft.note(line, "a control that depends on an isolated junction is left out.")
    rules: list[list[tuple[str, Line]]] = []
    for part, line in rule_clauses(draft.rows("[RULES]")):
        if part == "RULE":
            rules.append([])
        rules[-1].append((part, line))
    for rule in rules:
        gone += _lost_clauses(draft, rule, nodes, links)
    for line in gone:
        line.cut(0)


def _lost_clauses(draft: Draft, rule: list[tuple[str, Line]], nodes: set[str], links: set[str]) -> list[Line]:
    """A rule loses its actions on isolated links. It goes altogether if it asks about them, or has no THEN left."""
    every_line = [line for _, line in rule]
    premises, then, otherwise = ([line for part, line in rule if part == one] for one in ("IF", "THEN", "ELSE"))
    lost = [line for line in then + otherwise if line.words[2] in links]
    kept = {"THEN": [line for line in then if line not in lost], "ELSE": [one for one in otherwise if one not in lost]}
    if lost and not kept["THEN"] and not kept["ELSE"]:
        return every_line
    asked = [line for line in premises if not line.has(1, "SYSTEM")]
    if not kept["THEN"] or any(line.words[2] in (nodes if line.has(1, *_NODE_WORDS) else links) for line in asked):
        draft.note(every_line[0], "a rule that cannot stand without an isolated junction or link is left out.")
        return every_line
    for keyword, lines in kept.items():
        if lines and lost:
            lines[0].put(0, keyword)
    return lost
