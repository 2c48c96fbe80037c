"""The default method: the estimator that `monitor` uses too. See docs/guides/detection.md."""

from leakkit.detection.sequential.finding import find

__all__ = ["find"]
