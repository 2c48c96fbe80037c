"""The sign test on nightly observation pairs."""

from leakkit.detection.published.sign.nightly import find

__all__ = ["find"]
