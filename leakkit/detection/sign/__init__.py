"""The sign test on nightly observation pairs."""

from leakkit.detection.sign.nightly import find

__all__ = ["find"]
