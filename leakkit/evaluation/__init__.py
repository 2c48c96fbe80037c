"""How good an answer is: metrics, and comparisons of methods on simulated leaks."""

from leakkit.evaluation.comparison import Comparison, compare
from leakkit.evaluation.metrics import assess, distance, focus, performance_profile, pipes_away

__all__ = ["Comparison", "assess", "compare", "distance", "focus", "performance_profile", "pipes_away"]
