"""The probability of a leak by valve segment, and the valves that isolate each."""

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.network.valves import Supply, Valves, by_part

_SEGMENTS_AT_ONCE = 512  # a memory budget


def segment_table(net: Network, valves: Valves, probability: Array) -> pd.DataFrame:
    """See `Location.segments`. A pipe with a valve at an unknown place lies in two, with half of it in each."""
    model, supply, label = net.model, Supply(valves, graph.always_closed(net.model)), valves.segments
    metres = by_part(model, links=model.links.length)
    total, length = np.bincount(label, by_part(model, links=probability)), np.bincount(label, metres)
    halves = pd.DataFrame({"segment": label[len(net.node_ids) :], "pipe": net.link_ids.repeat(2)})
    pipes = halves[model.links.is_pipe.repeat(2)].drop_duplicates().groupby("segment")["pipe"].agg(tuple)
    pipes = pipes.iloc[np.argsort(-total[pipes.index], kind="stable")]
    before, after = (label[side[valves.at]] for side in valves.sides)
    with_source, rows = label[model.n_junctions : len(net.node_ids)], []
    for first in range(0, len(pipes), _SEGMENTS_AT_ONCE):
        segments = pipes.index.to_numpy()[first : first + _SEGMENTS_AT_ONCE, None]
        cut_off = supply.cut_off((before == segments) != (after == segments)) & ~np.isin(segments, with_source)
        for needed, lost in zip(supply.needed(cut_off), cut_off @ supply.total(metres), strict=True):
            rows.append((*valve_names(net, valves.link[needed], valves.node[needed]), lost))
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="segment"), ["shut", "at", "cut_off_length"])
    columns = {"probability": total[pipes.index].clip(0, 1), "length": length[pipes.index], "pipes": list(pipes)}
    return pd.DataFrame(columns, table.index).join(table)


def valve_names(net: Network, links: Array, nodes: Array) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
    """The IDs of the `links` to shut, and of the node at which to shut each.

    The node is None if it is not known (-1 in `nodes`), or if the link is shut at both ends.
    """
    at: dict[str, str | None] = {}
    for link, node in zip(net.link_ids[links], nodes.tolist(), strict=True):
        at[link] = None if node < 0 or link in at else net.model.nodes.id[node]
    return tuple(at), tuple(at.values())


def valve_labels(links: tuple[str, ...], nodes: tuple[str | None, ...]) -> list[str]:
    """Each valve as a crew reads it, such as "p53 at n235"."""
    return [link if node is None else f"{link} at {node}" for link, node in zip(links, nodes, strict=True)]
