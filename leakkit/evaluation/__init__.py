"""How good an answer is: metrics, and comparisons of methods on simulated leaks."""

from leakkit.evaluation.battledim import Score, score
from leakkit.evaluation.comparison import MethodComparison, compare
from leakkit.evaluation.metrics import assess, distance, focus, performance_profile, pipes_away
from leakkit.evaluation.smallest import SmallestLeak, smallest_leak

__all__ = ["MethodComparison", "Score", "SmallestLeak"]
__all__ += ["assess", "compare", "distance", "focus", "performance_profile", "pipes_away", "score", "smallest_leak"]
