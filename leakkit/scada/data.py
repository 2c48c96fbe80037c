"""The readings of a network's sensors, ready for use."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number
from leakkit._shown import Shown
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network
from leakkit.network.sensors import KINDS, Sensor, find_sensor
from leakkit.scada import units
from leakkit.scada.align import align
from leakkit.scada.cells.times import NO_TIME, is_date, read_times
from leakkit.scada.channels import Channel
from leakkit.scada.records import Fault
from leakkit.scada.timezones import with_offsets
from leakkit.scada.traces import ReadLog

_MIN_DATE_LENGTH = 8  # characters, as in 20240131


@dataclass(frozen=True, eq=False, repr=False)
class Scada(Shown):
    """Sensor readings in SI units, as `read_scada` returns them.

    Attributes:
        readings: A row per time, in order, and a column per sensor ("pressure:n1"), with NaN for gaps. Pressures,
            heads and levels are in m, flows and demands in m³/s, and a status is 0 or 1.
        sensors: A row for each column of `readings`. It gives the sensor's `kind`, its `element` in the network, its
            `tag` in the export, the `unit` in which the export had it, and its `accuracy`, which is a standard
            deviation in the unit of `readings`, or NaN if none was given.
        set_aside: The readings that were not used, with a row for each `sensor`, `reason` and `source` file. It gives
            their `count`, and the times of the `first` and the `last`. Whole rows have the sensor "all".
        notes: Sentences for the user on what was set aside, corrected or assumed.
    """

    readings: pd.DataFrame
    sensors: pd.DataFrame
    set_aside: pd.DataFrame
    notes: tuple[str, ...] = ()
    _assumed_units: frozenset[str] = field(default=frozenset(), kw_only=True)  # sensors whose unit nobody gave
    _questionable_units: frozenset[str] = field(default=frozenset(), kw_only=True)  # those whose unit no file gives
    _offsets: pd.Series | None = field(default=None, kw_only=True)  # see TimeAxis.offsets
    _date_order: str | None = field(default=None, kw_only=True)
    _encoding: str | None = field(default=None, kw_only=True)  # as given, so that side tables are read alike
    _decimal: str | None = field(default=None, kw_only=True)
    _faults: tuple[Fault, ...] = field(default=(), kw_only=True)
    _names_without_readings: frozenset[str] = field(
        default=frozenset(), kw_only=True
    )  # names in the files with no usable reading

    def __repr__(self) -> str:
        index = self.readings.index
        kinds = ", ".join(f"{count} {kind}" for kind, count in self.sensors["kind"].value_counts(sort=False).items())
        span = f" from {index[0]:%Y-%m-%d %H:%M} to {index[-1]:%Y-%m-%d %H:%M}" if len(index) else ""
        return f"<Scada: {len(index):,} rows{span}; {kinds}; {self.set_aside['count'].sum():,} set aside>"

    @classmethod
    def from_si(
        cls, readings: pd.DataFrame, net: Network, accuracy: Mapping[str, float] | pd.Series | None = None
    ) -> "Scada":
        """Wrap readings that are already in SI units, without cleaning them.

        Args:
            readings: Times in the index, and a column per sensor, named as "n1" or "flow:p227".
            net: The network whose IDs name the columns.
            accuracy: Standard deviations in SI, by column, sensor label or kind.

        Returns:
            The readings in order of time, with each column named by its kind and its element.

        Raises:
            ScadaError: A time is missing or repeated, or two columns hold one sensor.
            OptionError: A column names no sensor of `net`, or an accuracy is negative.

        Example:
            >>> first_day = leakkit.Scada.from_si(scada.readings.iloc[:24], net, {"pressure": 0.02})
        """
        index = readings.index
        if not isinstance(index, pd.DatetimeIndex) or index.hasnans or not index.is_unique:
            raise ScadaError("The readings need a DatetimeIndex with no missing or repeated time.")
        given = {} if accuracy is None else dict(accuracy)
        channels = []
        for name in readings.columns:
            sensor = find_sensor(net, str(name))
            std = next((given[key] for key in (name, sensor.label, sensor.kind) if key in given), np.nan)
            if not pd.isna(std):
                number(f"The accuracy of {name}", std, 0)
            channels.append(Channel(sensor, str(name), units.si_name(net, sensor), 1.0, True, float(std)))
        labels = pd.Index([channel.sensor.label for channel in channels], name="sensor")
        if labels.has_duplicates:
            raise ScadaError(f"More than one column holds {labels[labels.duplicated()][0]}.")
        sensors = sensor_frame(channels)
        table = pd.DataFrame(readings.to_numpy(dtype=float), index.as_unit("us").rename("time"), labels, copy=True)
        return cls(table[sensors.index].sort_index(), sensors, ReadLog().table(index.tz))

    @property
    def stated_units(self) -> set[str]:
        """The sensors whose unit was given, and not taken from the network file."""
        return set(self.sensors.index) - self._assumed_units

    def aligned(self) -> pd.DataFrame:
        """The readings on common rows, for sensors with different steps or staggered stamps.

        The step of the rows is that of the pressure sensors or, if there are none, of the flow meters. Where their
        steps differ, the slowest quarter of them is disregarded and the longest step of the rest is taken. There is a
        row at each such step at which a pressure, head, flow or level was read.

        A sensor with a shorter step is sampled at the row's time. It is instead averaged over the interval after or
        before that time if such means explain the slower sensors clearly better. Levels and heads with a longer step
        are interpolated across up to three hours. Statuses and settings hold until they change, and any other reading
        goes to the nearest row.

        Returns:
            A table like `readings`. If all sensors share their times, it is `readings` itself.
        """
        return align(self.readings, self.sensors["kind"].reindex(self.readings.columns).tolist())

    def clock(self, index: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The local wall-clock times, which demand patterns follow.

        Args:
            index: Times such as those of `readings`.

        Returns:
            The same times on the local clock, without a time zone.

        Example:
            >>> hours = scada.clock(scada.readings.index).hour
        """
        index = pd.DatetimeIndex(index)
        if index.tz is None:
            return index
        if self._offsets is None:
            return index.tz_convert(self.readings.index.tz or index.tz).tz_localize(None)
        return with_offsets(index, self._offsets)

    def moment(self, value: str | dt.date | np.datetime64, name: str = "The time") -> pd.Timestamp:
        """A user's time as one that can be compared with the index of `readings`.

        Args:
            value: A date and time. Without an offset from UTC it is local wall-clock time.
            name: The option that gave it, for messages.

        Returns:
            That time in the readings' time zone.

        Raises:
            OptionError: It cannot be read, daylight saving skips or repeats it, or it has an offset from UTC and
                the readings have none.

        Example:
            >>> scada.moment("2 Jan 2024 6:30")
            Timestamp('2024-01-02 06:30:00')
        """
        stamp, tz = self._parse(value, name), self.readings.index.tz
        if stamp.tz is not None:
            if tz is None:
                raise OptionError(
                    f"{name} has an offset from UTC ({value}), but the readings' times have none. "
                    "Leave the offset out, or give the readings' zone with --timezone (timezone=)."
                )
            return stamp.tz_convert(tz)
        if tz is None:
            return stamp
        if self._offsets is None:
            tried = [stamp.tz_localize(tz, ambiguous=summer, nonexistent="NaT") for summer in (True, False)]
            meant = set(tried) - {pd.NaT}
        else:
            tried = [(stamp - pd.Timedelta(int(ahead), "us")).tz_localize(tz) for ahead in self._offsets.unique()]
            meant = {one for one in tried if self.clock(pd.DatetimeIndex([one]))[0] == stamp}
        if len(meant) != 1:
            cause = "repeats" if meant else "skips"
            raise OptionError(
                f"{name} {value} lies in the hour that daylight saving {cause}. Add its offset, as +01:00."
            )
        return meant.pop()

    def _parse(self, value: Any, name: str) -> pd.Timestamp:
        if isinstance(value, dt.date | np.datetime64) and not pd.isna(value):
            return pd.Timestamp(value)
        if isinstance(value, str):
            try:
                stamps = read_times(pd.Series([value], dtype=object), lambda _: name, self._date_order)
            except ScadaError as cause:
                raise OptionError(f"{cause} Or write the year first, as 2024-01-31 13:45.") from None
            if stamps.wall[0] != NO_TIME and (is_date(value.strip()) or len(value.strip()) >= _MIN_DATE_LENGTH):
                stamp = pd.Timestamp(int(stamps.wall[0]), unit="us")
                if stamps.offset[0] == NO_TIME:
                    return stamp
                return stamp.tz_localize(dt.timezone(dt.timedelta(microseconds=int(stamps.offset[0]))))
        raise OptionError(f"{name} must be a date and time such as '2024-01-31 13:45'; got {value!r}.")


def questionable_units(scada: Scada) -> frozenset[str]:
    """The sensors whose unit was assumed or given by an option, so that a check may suggest another."""
    return scada._questionable_units


def column_order(sensor: Sensor) -> tuple[int, int]:
    """Columns are ordered by kind, then as the network orders its elements."""
    return KINDS.index(sensor.kind), sensor.index


def faults_of(scada: Scada) -> list[Fault]:
    """What the reader corrected in the sensors of `scada`, or suspected of them."""
    return [fault for fault in scada._faults if fault.sensor in scada.readings.columns]


def rows_with_readings(scada: Scada) -> pd.DataFrame:
    """The rows of a user's argument `scada` that hold any reading. It raises an error if there are none."""
    if not isinstance(scada, Scada):
        raise OptionError(f"scada must be what leakkit.read_scada returns; got {type(scada).__name__}.")
    if (rows := scada.readings.dropna(how="all")).empty:
        raise ScadaError("There are no readings to use.")
    return rows


def sensor_frame(channels: Iterable[Channel]) -> pd.DataFrame:
    """The channels as `Scada.sensors`."""
    ordered = sorted(channels, key=lambda channel: column_order(channel.sensor))
    return pd.DataFrame(
        [(one.sensor.kind, one.sensor.element, one.tag, one.unit, one.accuracy) for one in ordered],
        index=pd.Index([one.sensor.label for one in ordered], name="sensor"),
        columns=["kind", "element", "tag", "unit", "accuracy"],
    )
