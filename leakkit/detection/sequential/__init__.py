"""The default method: a streaming detector. See docs/detection.md."""

from leakkit.detection.sequential.stream import find

__all__ = ["find"]
