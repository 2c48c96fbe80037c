"""The probability of a leak by valve segment, and the valves that isolate each."""

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.network.valves import Supply, Valves, by_part

_AT_ONCE = 512  # segments; a memory budget


def segment_table(net: Network, valves: Valves, probability: Array) -> pd.DataFrame:
    """See `Location.segments`. A pipe with a valve at an unknown place lies in two, with half of it in each."""
    model, supply, label = net.model, Supply(valves, graph.always_closed(net.model)), valves.segments
    metres = by_part(model, links=model.links.length)
    chance, length = np.bincount(label, by_part(model, links=probability)), np.bincount(label, metres)
    halves = pd.DataFrame({"segment": label[len(net.node_ids) :], "pipe": net.link_ids.repeat(2)})
    pipes = halves[model.links.is_pipe.repeat(2)].drop_duplicates().groupby("segment")["pipe"].agg(tuple)
    pipes = pipes.iloc[np.argsort(-chance[pipes.index], kind="stable")]
    before, after = (label[side[valves.at]] for side in valves.sides)
    has_source, rows = label[model.n_junctions : len(net.node_ids)], []
    for first in range(0, len(pipes), _AT_ONCE):
        some = pipes.index.to_numpy()[first : first + _AT_ONCE, None]
        cut_off = supply.cut_off((before == some) != (after == some)) & ~np.isin(some, has_source)
        for needed, lost in zip(supply.needed(cut_off), cut_off @ supply.total(metres), strict=True):
            rows.append((*valve_names(net, valves.link[needed], valves.node[needed]), lost))
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="segment"), ["shut", "at", "cut_off_length"])
    columns = {"probability": chance[pipes.index].clip(0, 1), "length": length[pipes.index], "pipes": list(pipes)}
    return pd.DataFrame(columns, table.index).join(table)


def valve_names(net: Network, links: Array, nodes: Array) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
    """The IDs of the `links` to shut, and of the `nodes` at which. That is None for -1, and if it is both ends."""
    at: dict[str, str | None] = {}
    for link, node in zip(net.link_ids[links], nodes.tolist(), strict=True):
        at[link] = None if node < 0 or link in at else net.model.nodes.id[node]
    return tuple(at), tuple(at.values())


def valve_words(links: tuple[str, ...], nodes: tuple[str | None, ...]) -> list[str]:
    return [link if node is None else f"{link} at {node}" for link, node in zip(links, nodes, strict=True)]
