"""Placement for the most information on a leak's size, averaged over the pipes of an area.

See docs/methods/entropy-placement.md.
"""

from leakkit.placement.entropy.design import Objective, choose

__all__ = ["Objective", "choose"]
