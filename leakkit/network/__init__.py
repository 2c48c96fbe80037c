"""The immutable network: loading, units, distances, metered zones and the WNTR bridge."""

from leakkit.network.loading import load
from leakkit.network.network import Network

__all__ = ["Network", "load"]
