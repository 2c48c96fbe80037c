"""Sensors that fall silent or stop moving, and the choice of those to rely on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.hours import Hours
from leakkit.epanet.model import Model
from leakkit.error_model.series import WEEK
from leakkit.network.sensors import Sensor

# Our estimates:
_DEAD_HOURS = 12  # of silence, after which a sensor can count as dead
_STUCK_HOURS = 6  # without a change, after which it can count as stuck
_LEARNING_HOURS = 24  # of readings that must show how it behaves before it is judged
_MIN_READ_SHARE = 0.7  # of hours in which a meter or a level must be read to be used, as hours without it are lost
_MIN_PERMANENT_SHARE = 0.95  # of hours in which a gauge must be read for demands to be fitted to it
_AWAY_HOURS = 3  # of silence, after which demands are not fitted to it; fewer than any change needs for an alarm


@dataclass(eq=False)
class Health:
    """Counts of hours, with an entry for each sensor."""

    read: Array  # hours with a reading
    silent: Array  # hours since the last
    longest: Array  # the longest silence so far that was no fault
    still: Array  # hours for which it has not moved
    calmest: Array  # the longest such time that was no fault
    faulty: Array

    @classmethod
    def new(cls, sensors: int) -> "Health":
        return cls(*np.zeros((5, sensors), dtype=np.int64), np.zeros(sensors, dtype=bool))  # type: ignore[call-arg]

    @property
    def is_away(self) -> Array:
        """The sensors that have been silent for some hours, while others report."""
        return (self.silent >= _AWAY_HOURS) & (self.silent.min() == 0)

    def add_sensors(self, count: int) -> None:
        for name, values in vars(self).items():
            setattr(self, name, np.pad(values, (0, count)))

    def step(self, mean: Array, frozen: Array) -> tuple[list[tuple[str, int, int]], Array, Array]:
        """Take in one hour.

        Returns the new faults as (kind, sensor, hours so far), the sensors whose readings look stuck, and those that
        work again.
        """
        read = np.isfinite(mean)
        moved = read & ~frozen
        sound = moved & ~self.faulty
        self.longest = np.where(sound & (self.read > 0), np.maximum(self.longest, self.silent), self.longest)
        self.calmest = np.where(sound, np.maximum(self.calmest, self.still), self.calmest)
        self.read, self.silent = self.read + moved, np.where(read, 0, self.silent + 1)
        self.still = np.where(moved, 0, self.still + read)
        back, known = moved & self.faulty, self.read >= _LEARNING_HOURS
        dead = known & (self.silent >= np.maximum(_DEAD_HOURS, 2 * self.longest))
        stuck = known & (self.still >= np.maximum(_STUCK_HOURS, 3 * self.calmest))
        faults = [("dead", at, self.silent[at]) for at in np.flatnonzero(dead & ~self.faulty).tolist()]
        faults += [("stuck", at, self.still[at]) for at in np.flatnonzero(stuck & ~dead & ~self.faulty).tolist()]
        self.faulty = (self.faulty & ~back) | dead | stuck
        return faults, known & (self.still > self.calmest), back


def frozen(model: Model, sensors: Sequence[Sensor], hours: Hours) -> Array:
    """Hours × sensors: whether a reading did not move at all. No flow, or a full or empty tank, does not count."""
    still = hours.blur == 0
    for at, sensor in enumerate(sensors):
        values = hours.mean[:, at]
        if sensor.kind == "flow":
            still[:, at] &= np.abs(values) > 1e-5
        elif sensor.on_link or sensor.kind == "demand" or model.nodes.kind[sensor.index] == "reservoir":
            still[:, at] = False
        elif sensor.index >= model.n_junctions:
            level = values - model.nodes.elevation[sensor.index] * (sensor.kind == "head")
            low, high = model.nodes.min_level[sensor.index], model.nodes.max_level[sensor.index]
            still[:, at] &= np.abs(level - (low + high) / 2) < 0.45 * (high - low)
    return still


def reliable(history: Hours, used: Array, optional: Array, faulty: Array) -> Array:
    """The sensors to use from now on.

    A gap in an `optional` sensor costs no other reading, so such a sensor is kept more readily. An outage of all
    sensors changes nothing.
    """
    read = np.isfinite(history.mean[-WEEK:])
    heard = np.isfinite(history.rate[-WEEK:]).sum(axis=1)
    read = read[heard >= heard.max() / 2]
    share, lately = read.mean(axis=0), read[-_DEAD_HOURS:].any(axis=0)
    needed = np.where(used, share >= _MIN_READ_SHARE / 2, share >= _MIN_READ_SHARE) & lately
    return np.where(optional, (share > 0.05) & (lately | ~faulty), needed)


def away(history: Hours) -> Array:
    """The sensors that have just fallen silent, while others report."""
    read = np.isfinite(history.mean[-_AWAY_HOURS:])
    return np.asarray(~read.any(axis=0) & read.any(axis=1).all())


def permanent_sensors(history: Hours, optional: Array) -> Array:
    """The sensors to which each hour's demands are fitted: those that have been there all along.

    Every gauge has an offset of its own. If a gauge that comes or goes took part in the fit, it would shift what is
    left at all the others.
    """
    read = np.isfinite(history.mean)
    share = read[read.any(axis=1)].mean(axis=0)
    return ~optional | ((share >= _MIN_PERMANENT_SHARE) & ~away(history))
