"""Detecting, locating and following leaks over time."""

from leakkit.monitoring.monitoring import monitor
from leakkit.monitoring.result import Monitoring

__all__ = ["Monitoring", "monitor"]
