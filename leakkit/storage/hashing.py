"""Hashes that tie a file to its network and its settings. Users' files hold them, so their values must never change."""

import hashlib
import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from leakkit._types import Array

if TYPE_CHECKING:
    from leakkit.network import Network


def digest(content: Any, digits: int = 32) -> str:
    """The first hexadecimal digits of the SHA-256 of a text, or of the JSON of any other value."""
    text = content if isinstance(content, str) else json.dumps(content, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:digits]


def fingerprint(net: "Network", *, exact: bool = False) -> str:
    """A hash of the network's elements, sizes, elevations, demands and their patterns.

    Order, comments, coordinates, statuses and controls do not count, so a calibration outlives a change of operation.
    Simulated results depend on those too, so they take the `exact` hash, which is of all that EPANET is given.
    """
    net = net.whole or net  # isolated pieces count, though they are left out
    if exact:
        return digest(net.deck.text)
    model = net.model
    nodes, links, demands, names = model.nodes, model.links, model.demands, np.array(model.nodes.id)
    patterns = np.array([*model.pattern_ids, ""])
    sizes = map(_rounded, (links.length, links.diameter, links.roughness * links.is_pipe))
    parts: list[Iterable[Any]] = [
        zip(nodes.id, nodes.kind, _rounded(nodes.elevation), strict=True),
        zip(links.id, links.kind, names[links.start], names[links.end], *sizes, strict=True),
        zip(names[demands.node], patterns[demands.pattern], _rounded(demands.base), strict=True),
        ((patterns[at], *_rounded(model.patterns[at])) for at in set(demands.pattern.tolist()) - {-1}),
        [(model.options.head_loss, str(model.times.pattern_step), str(model.times.pattern_start))],
    ]
    return digest([sorted(part) for part in parts], 64)


def _rounded(values: Array) -> list[str]:
    # The odd factor keeps round numbers off the edges of rounding, where a platform's last bit would decide.
    return [f"{value + 0.0:.6g}" for value in (values * 1.000000012345).tolist()]


def _plain(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return value.to_dict()
    return value.tolist() if hasattr(value, "tolist") else repr(value)
