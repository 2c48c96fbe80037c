"""The default method: the layout that leaves a crew the shortest way from the likeliest pipe to the leak."""

from leakkit.placement.distance.design import Objective, choose

__all__ = ["Objective", "choose"]
