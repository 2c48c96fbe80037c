"""Where sensors should go: a file per method, and one result type."""

from leakkit.placement.placing import METHODS, place, score_layout
from leakkit.placement.result import Placement

__all__ = ["METHODS", "Placement", "place", "score_layout"]
