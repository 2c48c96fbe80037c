"""Fitting a model's pipes, demands and sensors to a period of readings."""

from leakkit.calibration.calibrating import calibrate
from leakkit.uncertainty.calibrated import Calibration, calibrated
from leakkit.uncertainty.calibration_file import read_calibration

__all__ = ["Calibration", "calibrate", "calibrated", "read_calibration"]
