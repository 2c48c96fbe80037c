"""Exchanging networks with WNTR, through its objects: its reader and its writer both lose things."""

import warnings
from pathlib import PurePath
from typing import Any

from leakkit.errors import LeakkitWarning
from leakkit.network.loading import from_text
from leakkit.network.network import Network
from leakkit.network.wntr_model import ModelBuilder
from leakkit.network.wntr_text import TextWriter


def from_wntr(wn: Any) -> Network:
    """The network of a WNTR model, which is left as it was."""
    writer = TextWriter(wn, PurePath(str(wn.name)).name if wn.name else "WNTR model")
    net = from_text(writer.text(), writer.name)
    _warn(net.name, writer.notes)
    return net


def to_wntr(net: Network) -> Any:
    """A new WNTR model of the network's hydraulics and map. A warning names whatever WNTR cannot hold."""
    builder = ModelBuilder(net)
    wn = builder.build()
    _warn(net.name, builder.notes)
    return wn


def _warn(name: str, notes: list[str]) -> None:
    for note in dict.fromkeys(notes):
        warnings.warn(f"{name}: {note}", LeakkitWarning, stacklevel=4)
