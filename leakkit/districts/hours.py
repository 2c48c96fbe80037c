"""A zone's net inflow and pressure, as means of clock hours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.districts.averages import mean
from leakkit.districts.zone import Zone
from leakkit.network import Network
from leakkit.network.sensors import find_sensor
from leakkit.network.tanks import Tanks
from leakkit.scada import Scada

DAY, HOUR = 24, pd.Timedelta(hours=1)  # a day is counted in hours
# Our estimates:
_MIN_READ_SHARE = 0.5  # of a sensor's usual number of readings in an hour, for that hour to have a mean
_MAX_LEVEL_GAP_HOURS = 3  # over which a tank's level is interpolated
_REVERSED_SHARE = 0.2  # of a meter's usual flow; a day's mean further below 0 is a wrong sign, not a zero error


class Clock:
    """The clock hours of a record. They are real hours, so daylight saving leaves one out or repeats it."""

    def __init__(self, scada: Scada) -> None:
        index = scada.readings.index
        wall = scada.clock(index)
        first = index[0] - (wall[0] - wall[0].floor("h"))
        self.elapsed = np.asarray((index - first) / HOUR)  # of each row
        self._hour = self.elapsed.astype(int)
        self.starts = pd.date_range(first, periods=self._hour[-1] + 1, freq="h", unit="us", name="time")
        self.wall = scada.clock(self.starts)
        self.days = pd.date_range(self.wall[0].normalize(), self.wall[-1].normalize(), name="night")
        self._cell = np.asarray((self.wall - self.days[0]) // HOUR)

    def __len__(self) -> int:
        return len(self.starts)

    def at(self, time: pd.Timestamp) -> int:
        """The hour that starts nearest to `time`. It may lie outside the record."""
        return round((time - self.starts[0]) / HOUR)

    def day_of(self, hour: int) -> int:
        """The first day whose night comes after the start of `hour`, or is under way."""
        return int((self._cell[min(max(hour, 0), len(self) - 1)] + DAY - 3) // DAY)

    def hourly(self, values: Array) -> Array:
        """The mean of each hour, from a value for each row. An hour with too few readings is NaN."""
        means, counts = _means(self._hour, values, len(self))
        usual = np.median(counts[counts > 0]) if counts.any() else 1
        # A logger whose step has changed has other counts on other days.
        today = self.by_day(counts.astype(float))
        usual = np.minimum(usual, self.each_hour(np.nanmedian(today, axis=1)))
        return np.where(counts >= _MIN_READ_SHARE * usual, means, np.nan)

    def by_day(self, hourly: Array) -> Array:
        """`hourly` as days × 24 hours of the local clock."""
        return _means(self._cell, hourly, len(self.days) * DAY)[0].reshape(-1, DAY)

    def all_day(self, is_so: Array) -> Array:
        """The hours of those days on which `is_so` holds in every hour."""
        return self.each_hour(np.asarray(~(self.by_day(1.0 * is_so) < 1).any(axis=1)))

    def each_hour(self, daily: Array) -> Array:
        """A value for each hour, from one for each day."""
        return daily[self._cell // DAY]

    def filled(self, hourly: Array, period: int) -> Array:
        """With each gap at the mean of the same hour of the day or the week, or else at the mean of all."""
        cell = self._cell % period
        usual = _means(cell, hourly, period)[0][cell]
        return np.where(np.isnan(hourly), np.nan_to_num(usual, nan=mean(hourly)), hourly)


@dataclass(frozen=True, eq=False)
class Hourly:
    """A zone's figures, each with a value for every hour, or NaN."""

    net_inflow: Array  # inflow less outflow and storage
    logged_use: Array  # of the large users, with its gaps filled
    estimated_use: Array  # the part of that which fills gaps
    metered: Array  # the root sum of squares of all meters' flows, of which their error is a share
    pressure: Array

    @property
    def unlogged(self) -> Array:
        """Leakage, and the use of the other customers."""
        return self.net_inflow - self.logged_use


def hourly_values(zone: Zone, scada: Scada, clock: Clock, net: Network | None) -> Hourly:
    """The zone's net inflow, logged use and pressure; equation 1 in docs/methods/night-flow.md."""
    _check_direction(zone, scada, clock)
    flows = {label: clock.hourly(values) for label, values in inflows(zone, scada).items()}
    total = sum(flows.values(), np.full(len(clock), np.nan if zone.unread or not (flows or zone.tanks) else 0.0))
    if net:
        total = total - sum(_storage(label, scada, clock, net) for label in zone.tanks)
    # A meter that shows nothing all day has failed, or the zone was shut off.
    total[clock.all_day(~(np.abs(total) > 0))] = np.nan
    users = [clock.hourly(scada.readings[label].to_numpy()) for label in zone.large_users]
    filled, zero = [clock.filled(one, DAY) for one in users], np.zeros(len(clock))
    gaps = [np.isnan(one) * whole for one, whole in zip(users, filled, strict=True)]
    if short := [label for label, one in zip(zone.large_users, users, strict=True) if np.isnan(one[-7 * DAY :]).any()]:
        zone.notes.append(f"Gaps in the last week of {first_few(short)} were filled with the usual use at that hour.")
    metered = np.sqrt(sum((one**2 for one in [*flows.values(), *filled]), zero))
    return Hourly(total, sum(filled, zero), sum(gaps, zero), metered, _pressure(zone, scada, clock))


def inflows(zone: Zone, scada: Scada) -> dict[str, Array]:
    """What each meter lets in, at the rows of the readings."""
    flows = {label: sign * scada.readings[label].to_numpy() for label, sign in zone.meters.items()}
    return {label: np.abs(values) for label, values in flows.items()} if zone.is_meter_reversed else flows


def _check_direction(zone: Zone, scada: Scada, clock: Clock) -> None:
    """A zone's only meter can let nothing out, so if it seems to, it faces the other way."""
    if not zone.has_one_meter:
        return
    ((label, values),) = inflows(zone, scada).items()
    daily = np.array([mean(day) for day in clock.by_day(clock.hourly(values))[1:-1]] or [mean(values)])
    if (daily < -_REVERSED_SHARE * mean(np.abs(values))).any():
        zone.is_meter_reversed = True
        cause = f"{label} is the zone's only meter, but reads below 0 for whole days."
        zone.warnings.append(f"{cause} Its sign was dropped.")


def _storage(label: str, scada: Scada, clock: Clock, net: Network) -> Array:
    """The mean flow into a tank in each hour."""
    sensor, values, tanks = find_sensor(net, label), scada.readings[label].to_numpy(), Tanks(net.model)
    times, edges = clock.elapsed[np.isfinite(values)], np.arange(len(clock) + 1.0)
    if not len(times):
        return np.full(len(clock), np.nan)
    level = np.interp(edges, times, values[np.isfinite(values)], np.nan, np.nan)
    before, after = np.searchsorted(times, edges, "right") - 1, np.searchsorted(times, edges).clip(max=len(times) - 1)
    level[times[after] - times[before] > _MAX_LEVEL_GAP_HOURS] = np.nan
    head = level + net.model.nodes.elevation[sensor.index] * (sensor.kind != "head")
    heads = np.broadcast_to(head[:, None], (len(head), len(tanks.is_tank)))
    return np.diff(tanks.volume(heads)[:, sensor.index - net.n_junctions]) / HOUR.total_seconds()


def _pressure(zone: Zone, scada: Scada, clock: Clock) -> Array:
    """The loggers' mean, which does not jump when one of them falls silent."""
    table = np.array([clock.hourly(scada.readings[one.sensor].to_numpy()) + one.offset for one in zone.loggers])
    levels = np.array([mean(one) for one in table])
    if not np.isfinite(levels).any():
        return np.full(len(clock), np.nan)
    weights = np.array([one.weight for one in zone.loggers]) * np.isfinite(levels)
    present = weights @ np.isfinite(table)
    changes = weights @ np.nan_to_num(table - levels[:, None]) / np.where(present > 0, present, np.nan)
    return changes + np.average(np.nan_to_num(levels), weights=weights)


def _means(group: Array, values: Array, count: int) -> tuple[Array, Array]:
    is_read = np.isfinite(values)
    counts = np.bincount(group[is_read], minlength=count)
    return np.bincount(group[is_read], values[is_read], count) / np.where(counts > 0, counts, np.nan), counts
