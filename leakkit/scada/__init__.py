"""Sensor readings from SCADA exports."""

from leakkit.scada.data import Scada
from leakkit.scada.reader import read_scada

__all__ = ["Scada", "read_scada"]
