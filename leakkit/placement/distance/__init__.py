"""The default method: the layout that leaves a crew the shortest way from the likeliest pipe to the leak."""

from leakkit.placement.distance.design import choose, score

__all__ = ["choose", "score"]
