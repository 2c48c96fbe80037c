"""The immutable network: loading, units, distances, metered zones and the WNTR bridge."""

from leakkit.network.editing import edited_text, write_inp
from leakkit.network.loading import load
from leakkit.network.network import Network

__all__ = ["Network", "edited_text", "load", "write_inp"]
