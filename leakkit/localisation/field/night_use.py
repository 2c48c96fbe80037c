"""What a step test cuts off besides the leak, and how well the meter shows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.zones import Balances
from leakkit.epanet.model import CLOSED, DAY
from leakkit.network import graph
from leakkit.network.calendar import Moment, model_seconds
from leakkit.network.valves import by_part

_HOUR, _HOURS = 3600, 24
_NORMAL_MAD = 1.4826  # the standard deviation of a normal error, over its median absolute deviation
# All our estimates:
_OLD_LEAKS = 0.5  # of a zone's least hourly use. They are spread along its pipes, and the rest is customers' use
_USE_CV = 0.3  # by which a district's share of the night use may be off
_LUMP = 2e-4  # m³/s: use comes in lumps, such as an old leak or a cistern, so its variance grows as it does
_ZONE_CV = 0.1  # of a whole zone's use, from one night to the next
_METER_NOISE = 2e-4  # m³/s, of a meter with no stated accuracy, over the minutes of a step
_LONGEST_STEP = 900  # s between rows that still show how the inflow varies during a step test
_UNLOGGED_NOISE = 0.015  # of a zone's use: that scatter, where the readings cannot show it
_NEAR_HOURS, _LEAST_ROWS = 2, 4  # on each side of an hour, and in all, from which that scatter is taken
_NO_FLOW = 0.01  # of its usual flow, below which a metered link is closed


@dataclass(frozen=True, eq=False)
class Use:
    """At one time, by part (see `network.valves`) and in m³/s."""

    unmetered: Array  # with the old leaks
    metered: Array
    modelled: Array  # the model's own demand
    share: Array  # of the measured use of its zone; 0 where that is not known
    noise: Array  # of a fall in the net inflow of its zone
    closed: Array  # by link


def use_std(unmetered: Array, metered: Array, share: Array) -> Array:
    """The error of what is cut off, from its sums of the fields of `Use`; equation 2 in docs/guides/field-tests.md.

    A metered draw is all in doubt: it varies freely, and a crew may or may not have taken it off the inflow.
    """
    own = ((_USE_CV * unmetered) ** 2 + _LUMP * unmetered) * (1 - share).clip(0)
    return np.sqrt(own + (_ZONE_CV * unmetered) ** 2 + metered**2)


class NightUse:
    """The model's demands, scaled hour by hour to what each zone is measured to use.

    `leaks` are the new ones, each as its flow in every row and its probability by link. They are left out of the use.
    """

    def __init__(
        self,
        conditions: Conditions,
        leaks: Sequence[tuple[Array, Array]],
        clock: Callable[[pd.DatetimeIndex], pd.DatetimeIndex],
        origin: Moment | None,
    ) -> None:
        self.conditions, self.balances, self._clock, self._origin = conditions, Balances(conditions), clock, origin
        model, zones = conditions.net.model, self.balances.zones
        self._hours, flows = self._hour_of(conditions.points.time), self.balances.measured(conditions)
        self._zone = np.r_[zones.label, zones.label[np.c_[model.links.start, model.links.end].ravel()]]  # by part
        self._length = by_part(model, links=model.links.length)
        members, is_metered = self.balances.members, np.isin(np.arange(model.n_junctions), conditions.metered)
        metered = conditions.points.meters @ members[:, conditions.metered].T
        modelled = conditions.points.factors @ ((members & ~is_metered) @ model.base_demands).T
        lost = sum((np.outer(flow, zones.member[:, model.links.end] @ chance) for flow, chance in leaks), 0 * metered)
        # Rows without a new leak need no guess at its flow.
        is_clean = ~lost.any(axis=1)
        rows = is_clean | ~np.isin(self._hours, self._hours[is_clean])
        used = self._by_hour(zones.balance(flows) - metered - lost, rows).clip(0)
        self._is_known, self._modelled = np.isfinite(used), self._by_hour(modelled, rows)
        self._used = np.where(self._is_known, used, self._modelled.clip(0))
        self._noise = self._meter_noise(zones.inflow(flows[:, : len(self.balances.meters)]) - metered)

    def model_time(self, time: pd.Timestamp) -> float:
        return float(model_seconds(self.conditions.net, self._clock(pd.DatetimeIndex([time])), self._origin)[0])

    def _hour_of(self, model_time: Array | float) -> Array:
        return (np.add(model_time, self.conditions.net.model.times.start_clock) % DAY // _HOUR).astype(int)

    def rows_like(self, time: pd.Timestamp) -> Array:
        """The rows at the hour of the day that is nearest to that of `time`."""
        apart = self._hours_from(int(self._hour_of(self.model_time(time))))
        return np.flatnonzero(apart == apart.min())

    def at(self, time: pd.Timestamp) -> Use:
        model, zone, seconds = self.conditions.net.model, self._zone, self.model_time(time)
        hour, rows = int(self._hour_of(seconds)), self.rows_like(time)
        used, modelled = self._used[hour], self._modelled[hour]
        own, metered = np.zeros((2, len(zone)))
        own[: model.n_junctions] = model.demands_at(seconds).clip(0)
        demand = own * ~np.isin(np.arange(len(zone)), self.conditions.metered)
        metered[self.conditions.metered] = np.abs(self.conditions.points.meters[rows]).mean(axis=0)
        is_scaled = np.isfinite(used) & (modelled > 0)
        along = np.nan_to_num(np.where(is_scaled, _OLD_LEAKS * np.fmin.reduce(self._used), used))
        factor = np.where(is_scaled, (used - along) / np.where(is_scaled, modelled, 1), np.isnan(used))
        unmetered = demand * factor[zone] + self._length * (along / np.bincount(zone, self._length).clip(1e-9))[zone]
        share = unmetered * (self._is_known[hour] / np.bincount(zone, unmetered).clip(1e-12))[zone]
        return Use(unmetered, metered, own, share, self._noise[hour][zone], self._closed(rows))

    def _closed(self, rows: Array) -> Array:
        """The links that are closed in all of `rows`."""
        conditions = self.conditions
        closed = graph.always_closed(conditions.net.model)
        regimes = [conditions.regimes[one].modes for one in np.unique(conditions.points.regime[rows])]
        for link in regimes[0]:
            closed[link] = all(modes[link] == CLOSED for modes in regimes)
        for at, one in enumerate(conditions.inputs):
            if one.kind == "flow" and one.is_measured:
                closed[one.index] = np.abs(conditions.points.inputs[rows, at]).max() < _NO_FLOW * one.size
        return closed

    def _hours_from(self, hour: int) -> Array:
        return np.abs((self._hours - hour + _HOURS // 2) % _HOURS - _HOURS // 2)

    def _by_hour(self, values: Array, rows: Array) -> Array:
        """Hours of the day × columns: the medians of these rows."""
        return pd.DataFrame(values[rows]).groupby(self._hours[rows]).median().reindex(range(_HOURS)).to_numpy()

    def _meter_noise(self, inflow: Array) -> Array:
        """Hours × zones: the scatter of the metered inflow about its course, and the meters' own error."""
        bends = pd.DataFrame(inflow).diff().diff().shift(-1).abs() * _NORMAL_MAD / 6**0.5
        is_fine = np.diff(self.conditions.points.time, prepend=-np.inf) <= _LONGEST_STEP
        near = [bends[is_fine & (self._hours_from(hour) <= _NEAR_HOURS)] for hour in range(_HOURS)]
        scatter = np.array([one.median().where(one.count() >= _LEAST_ROWS) for one in near])
        zones, meters = self.balances.zones, self.balances.meters
        is_on = zones.signs[:, : len(meters)] != 0
        scatter = np.where(np.isnan(scatter) | ~is_on.any(axis=1), _UNLOGGED_NOISE * np.nan_to_num(self._used), scatter)
        stated = np.sqrt(is_on @ np.square([self.conditions.accuracy.get(("flow", link), 0.0) for link in meters]))
        return np.hypot(scatter, np.where(stated > 0, stated, _METER_NOISE))
