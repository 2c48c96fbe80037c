"""What a table, and the sensor table, say about a sensor: its name, kind, unit, accuracy and adjustments."""

import math
from dataclasses import dataclass

from leakkit.network.sensors import Sensor
from leakkit.scada import units as unit_table


@dataclass
class Heading:
    """What a table says about one series of values, before its name is matched to a sensor."""

    name: str
    kind: str | None = None
    unit: str = ""
    has_states: bool = False  # the values are words such as ON and OFF


@dataclass(frozen=True)
class Adjustment:
    """What the sensor table says to do to a tag's values and times. None means that it does not say."""

    factor: float | None = None
    offset: float | None = None  # in the unit of the readings
    time_offset_min: float | None = None


@dataclass(frozen=True)
class Channel:
    """A sensor with the tag and the unit under which one table reports it."""

    sensor: Sensor
    tag: str
    unit: str
    to_si: float  # the factor from `unit` to SI
    unit_is_given: bool  # by a file or an option; otherwise it was assumed
    accuracy: float = math.nan  # SI
    kind_from_title: bool = False  # only the name of the file or sheet gave the kind
    adjustment: Adjustment = Adjustment()
    unit_is_in_file: bool = False  # in the heading, the cells or the sensor table, so that no other is suggested

    @property
    def is_volume(self) -> bool:
        return self.unit in unit_table.VOLUMES

    @property
    def zero(self) -> float:
        """The reading (SI) when the logger writes 0."""
        return (self.adjustment.offset or 0.0) * self.to_si


@dataclass(frozen=True)
class SensorRow:
    """A row of the sensor table. Without a sensor, the tag is to be left out."""

    sensor: Sensor | None
    unit: str = ""
    accuracy: float = math.nan  # in the unit of the readings
    adjustment: Adjustment = Adjustment()
