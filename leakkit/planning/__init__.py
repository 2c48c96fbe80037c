"""From a search area to the leak: step tests, other measurements and a route to listen along."""

from leakkit.planning.planning import plan
from leakkit.planning.result import Plan

__all__ = ["Plan", "plan"]
