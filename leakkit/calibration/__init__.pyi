from .calibrating import calibrate as calibrate
from .result import Calibration as Calibration, calibrated as calibrated, read_calibration as read_calibration
