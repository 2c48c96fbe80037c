"""Is there a new leak, and since when?"""

from leakkit.detection.detecting import detect
from leakkit.detection.result import Detection

__all__ = ["Detection", "detect"]
