"""Fitting a model's pipes, demands and sensors to a period of readings."""

from leakkit.calibration.calibrating import calibrate
from leakkit.calibration.result import Calibration, calibrated, read_calibration

__all__ = ["Calibration", "calibrate", "calibrated", "read_calibration"]
