"""A water network as EPANET read it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import suggest
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.epanet.deck import Deck
from leakkit.epanet.model import Model
from leakkit.epanet.units import Units
from leakkit.errors import OptionError
from leakkit.network import graph


@dataclass(frozen=True, eq=False, repr=False)
class Network(Shown):
    """A network in SI units, from `leakkit.load`. It never changes, so threads and processes can share it.

    The fields `deck`, `model` and `whole` are internal: the text that EPANET is given, the arrays that it read, and the
    network with its isolated pieces if any were left out.

    Attributes:
        name: The name of the file or of the built-in network, as messages give it.
    """

    name: str
    deck: Deck
    model: Model
    whole: "Network | None" = None

    def __repr__(self) -> str:
        kinds = pd.Series([*self.model.nodes.kind, *self.model.links.kind]).value_counts(sort=False)
        return f"<Network {self.name}: {', '.join(f'{count:,} {kind}' for kind, count in kinds.items())}>"

    @property
    def units(self) -> Units:
        """The units of the file, as `.flow`, `.pressure` and `.length`."""
        return self.model.units

    @property
    def n_junctions(self) -> int:
        """The number of junctions."""
        return self.model.n_junctions

    @cached_property
    def node_ids(self) -> pd.Index:
        """The IDs of all nodes, with the junctions first, then reservoirs and tanks."""
        return pd.Index(self.model.nodes.id, name="node")

    @cached_property
    def link_ids(self) -> pd.Index:
        """The IDs of all pipes, pumps and valves."""
        return pd.Index(self.model.links.id, name="link")

    @cached_property
    def junction_ids(self) -> pd.Index:
        """The IDs of the junctions, in the order of the columns of an array of demands."""
        return self.node_ids[: self.n_junctions]

    @cached_property
    def pipe_ids(self) -> pd.Index:
        """The IDs of the pipes, those with a check valve included."""
        return self.link_ids[self.model.links.is_pipe].rename("pipe")

    @property
    def nodes(self) -> pd.DataFrame:
        """A new table of each node's kind, elevation (m) and coordinates."""
        nodes = self.model.nodes
        columns = {"kind": nodes.kind, "elevation": nodes.elevation, "x": nodes.xy[:, 0], "y": nodes.xy[:, 1]}
        return pd.DataFrame(columns, self.node_ids, copy=True)

    @property
    def links(self) -> pd.DataFrame:
        """A new table of each link's kind, start and end node, length (m), diameter (m) and roughness."""
        links = self.model.links
        columns = {"kind": links.kind, "start": self.node_ids[links.start], "end": self.node_ids[links.end]}
        columns |= {name: getattr(links, name) for name in ("length", "diameter", "roughness")}
        return pd.DataFrame(columns, self.link_ids, copy=True)

    def demands_at(self, time: float | Array) -> Array:
        """Each junction's demand by the network's patterns.

        Args:
            time: A model time (s), or an array of them.

        Returns:
            Demands (m³/s) in the order of `junction_ids`, with a row for each time if there are several.

        Example:
            >>> night, noon = net.demands_at([3 * 3600, 12 * 3600])
        """
        return self.model.demands_at(time)

    def distances(self, pipes: Iterable[str] | str, *, through_valves: bool = False) -> pd.DataFrame:
        """Metres along pipes, from midpoint to midpoint. Isolation valves, such as TCVs, are crossed at no length.

        Args:
            pipes: The IDs to measure from.
            through_valves: Cross pumps and control valves too. By default a distance ends with the pressure zone.

        Returns:
            A row for each of `pipes` and a column for every pipe. It is infinite where there is no path.

        Raises:
            OptionError: If an ID is not a pipe's.

        Example:
            >>> nearest = net.distances("123").loc["123"].nsmallest(5)
        """
        rows = self.find("pipe", pipes)
        metres = graph.link_distances(self.model, rows, through_valves=through_valves)
        return pd.DataFrame(metres[:, self.model.links.is_pipe], self.link_ids[rows], self.pipe_ids)

    def zones(self, meters: Iterable[str] = ()) -> pd.Series:
        """Group the nodes that water can move among without passing a flow meter.

        Args:
            meters: The IDs of the links that have one.

        Returns:
            The number of each node's zone.

        Raises:
            OptionError: If an ID is not a link's.

        Example:
            >>> sizes = net.zones(["10", "60"]).value_counts()
        """
        return pd.Series(graph.zones(self.model, self.find("link", meters)), self.node_ids, name="zone")

    def to_wntr(self) -> Any:
        """A new `wntr.network.WaterNetworkModel` of this network. A warning names whatever WNTR cannot hold."""
        from leakkit.network.wntr_model import wntr_model  # late, as importing wntr takes seconds

        return wntr_model(self.name, self.deck, self.model)

    def find(self, kind: str, ids: Iterable[Any]) -> Array:
        """Look elements up by ID.

        Args:
            kind: "node", "link" or a narrower kind, such as "pipe" or "tank".
            ids: One ID or several.

        Returns:
            Their positions in `node_ids` or `link_ids`.

        Raises:
            OptionError: If an ID is unknown or of another kind.

        Example:
            >>> rows = net.links.iloc[net.find("pipe", ["123", "60"])]
        """
        names = [ids] if isinstance(ids, str) else [str(name) for name in ids]
        is_node = kind in ("node", "junction", "reservoir", "tank")
        known, kinds = (self.node_ids, self.model.nodes.kind) if is_node else (self.link_ids, self.model.links.kind)
        found = known.get_indexer(names)
        wrong = found < 0
        if kind not in ("node", "link"):
            wrong |= ~np.isin(kinds[found], ("pipe", "cv") if kind == "pipe" else kind)
        if wrong.any():
            at = int(wrong.argmax())
            if found[at] < 0:
                hint = isolation_hint(self, names[at]) or suggest(names[at], known)
            else:
                hint = f" It is a {kinds[found[at]]}."
            raise OptionError(f"{self.name} has no {kind} {names[at]!r}.{hint}", np.array(names)[wrong].tolist())
        return found


def isolation_hint(net: Network, name: str) -> str:
    """A sentence to append when `name` is the ID of something that was left out as isolated; otherwise empty."""
    if net.whole is None:
        return ""
    pairs = ((net.whole.node_ids, net.node_ids), (net.whole.link_ids, net.link_ids))
    is_left_out = any(name in filed and name not in kept for filed, kept in pairs)
    return f" {name} was left out of the model, as it has no path to a tank or reservoir." if is_left_out else ""


def by_id(values: Any) -> dict[str, Any]:
    """An argument that is a mapping or a Series by ID, or None, as a dict."""
    if values is not None and not hasattr(values, "items"):
        raise OptionError(f"Expected a mapping from IDs to values; got {type(values).__name__}.")
    return {} if values is None else {str(name): value for name, value in values.items()}
