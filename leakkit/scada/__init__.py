"""Sensor readings from SCADA exports.

`read_scada` reads files into a `Scada`, which holds the readings in SI units with notes on what was set aside or
assumed. The package is described in docs/guides/scada.md.
"""

from leakkit.scada.data import Scada
from leakkit.scada.reader import read_scada

__all__ = ["Scada", "read_scada"]
