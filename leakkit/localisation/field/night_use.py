"""The night use that a step test cuts off besides the leak, and the noise of the meters that show its fall."""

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

_HOUR, _HOURS_A_DAY = 3600, 24
_STD_PER_MAD = 1.4826  # the standard deviation of a normal error, over its median absolute deviation
# All our estimates:
_BACKGROUND_SHARE = 0.5  # of a zone's least hourly use, which is taken to be old leaks spread along its pipes
_DISTRICT_CV = 0.3  # the relative error of a district's share of the night use
_USE_VARIANCE_RATE = 2e-4  # m³/s: variance per unit of use, which is the sum of single draws such as a cistern's
_ZONE_CV = 0.1  # the relative change of a whole zone's use from one night to the next
_METER_STD = 2e-4  # m³/s: the error of a meter with no stated accuracy, over the minutes of a step
_MAX_INTERVAL_S = 900  # between rows that still show how the inflow scatters during a step test
_DEFAULT_SCATTER = 0.015  # of a zone's use: that scatter, where the rows are too far apart to show it
_SCATTER_HOURS, _MIN_SCATTER_ROWS = 2, 4  # the scatter is taken from rows within so many hours, if there are so many
_CLOSED_FLOW_SHARE = 0.01  # of a metered link's usual flow, below which it counts as closed


@dataclass(frozen=True, eq=False)
class Use:
    """The use at one time, in m³/s, for each node and each half of a link (the parts of `network.valves`)."""

    unmetered: Array  # customers without a meter, and old leaks
    metered: Array  # customers whose meters are among the readings
    modelled: Array  # the model's own demand
    share: Array  # `unmetered` as a share of its zone's; 0 where the zone's use is not measured
    noise: Array  # the standard deviation of a fall in the net inflow of its zone
    closed: Array  # for each link, whether it is closed at that time


def use_std(unmetered: Array, metered: Array, share: Array) -> Array:
    """The standard deviation of the use that is cut off; equation 4 in docs/methods/field-tests.md.

    The arguments are the fields of `Use`, summed over what is cut off. A metered customer's whole use counts as error,
    because it varies freely, and a crew may or may not have taken it off the inflow.
    """
    sharing_variance = ((_DISTRICT_CV * unmetered) ** 2 + _USE_VARIANCE_RATE * unmetered) * (1 - share).clip(0)
    return np.sqrt(sharing_variance + (_ZONE_CV * unmetered) ** 2 + metered**2)


class NightUse:
    """The model's demands, scaled hour by hour to what each zone is measured to use.

    `leaks` are the new ones, each as its flow in every row and its probability by link. They are left out of the use,
    which is equation 2 in docs/methods/field-tests.md.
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
        # Prefer the rows without a new leak, which need no estimate of its flow.
        is_clean = ~lost.any(axis=1)
        rows = is_clean | ~np.isin(self._hours, self._hours[is_clean])
        used = self._by_hour(zones.balance(flows) - metered - lost, rows).clip(0)
        self._is_known, self._modelled = np.isfinite(used), self._by_hour(modelled, rows)
        self._used = np.where(self._is_known, used, self._modelled.clip(0))
        self._noise = self._meter_noise(zones.inflow(flows[:, : len(self.balances.meters)]) - metered)

    def model_time(self, time: pd.Timestamp) -> float:
        """The seconds into the model's patterns."""
        return float(model_seconds(self.conditions.net, self._clock(pd.DatetimeIndex([time])), self._origin)[0])

    def _hour_of(self, model_time: Array | float) -> Array:
        return (np.add(model_time, self.conditions.net.model.times.start_clock) % DAY // _HOUR).astype(int)

    def rows_like(self, time: pd.Timestamp) -> Array:
        """The rows at the hour of the day that is nearest to that of `time`."""
        apart = self._hours_from(int(self._hour_of(self.model_time(time))))
        return np.flatnonzero(apart == apart.min())

    def at(self, time: pd.Timestamp) -> Use:
        """Each zone's use at that hour, shared among its parts; equation 3 in docs/methods/field-tests.md."""
        model, zone, seconds = self.conditions.net.model, self._zone, self.model_time(time)
        hour, rows = int(self._hour_of(seconds)), self.rows_like(time)
        used, modelled = self._used[hour], self._modelled[hour]
        model_demand, metered = np.zeros((2, len(zone)))
        model_demand[: model.n_junctions] = model.demands_at(seconds).clip(0)
        demand = model_demand * ~np.isin(np.arange(len(zone)), self.conditions.metered)
        metered[self.conditions.metered] = np.abs(self.conditions.points.meters[rows]).mean(axis=0)
        is_scaled = np.isfinite(used) & (modelled > 0)
        background = np.nan_to_num(np.where(is_scaled, _BACKGROUND_SHARE * np.fmin.reduce(self._used), used))
        factor = np.where(is_scaled, (used - background) / np.where(is_scaled, modelled, 1), np.isnan(used))
        per_metre = background / np.bincount(zone, self._length).clip(1e-9)
        unmetered = demand * factor[zone] + self._length * per_metre[zone]
        share = unmetered * (self._is_known[hour] / np.bincount(zone, unmetered).clip(1e-12))[zone]
        return Use(unmetered, metered, model_demand, share, self._noise[hour][zone], self._closed(rows))

    def _closed(self, rows: Array) -> Array:
        """The links that are closed in all of `rows`."""
        conditions = self.conditions
        closed = graph.always_closed(conditions.net.model)
        regimes = [conditions.regimes[one].modes for one in np.unique(conditions.points.regime[rows])]
        for link in regimes[0]:
            closed[link] = all(modes[link] == CLOSED for modes in regimes)
        for at, one in enumerate(conditions.inputs):
            if one.kind == "flow" and one.is_measured:
                closed[one.index] = np.abs(conditions.points.inputs[rows, at]).max() < _CLOSED_FLOW_SHARE * one.size
        return closed

    def _hours_from(self, hour: int) -> Array:
        return np.abs((self._hours - hour + _HOURS_A_DAY // 2) % _HOURS_A_DAY - _HOURS_A_DAY // 2)

    def _by_hour(self, values: Array, rows: Array) -> Array:
        """Hours of the day × columns: the medians of these rows."""
        return pd.DataFrame(values[rows]).groupby(self._hours[rows]).median().reindex(range(_HOURS_A_DAY)).to_numpy()

    def _meter_noise(self, inflow: Array) -> Array:
        """Hours × zones: the inflow's scatter and the meters' own error; equation 5 in docs/methods/field-tests.md."""
        # Second differences remove the inflow's trend. Their variance is six times that of white noise.
        deviations = pd.DataFrame(inflow).diff().diff().shift(-1).abs() * _STD_PER_MAD / 6**0.5
        is_fine = np.diff(self.conditions.points.time, prepend=-np.inf) <= _MAX_INTERVAL_S
        near = [deviations[is_fine & (self._hours_from(hour) <= _SCATTER_HOURS)] for hour in range(_HOURS_A_DAY)]
        scatter = np.array([one.median().where(one.count() >= _MIN_SCATTER_ROWS) for one in near])
        zones, meters = self.balances.zones, self.balances.meters
        is_on_border = zones.signs[:, : len(meters)] != 0
        is_unknown = np.isnan(scatter) | ~is_on_border.any(axis=1)
        scatter = np.where(is_unknown, _DEFAULT_SCATTER * np.nan_to_num(self._used), scatter)
        accuracy = [self.conditions.accuracy.get(("flow", link), 0.0) for link in meters]
        stated = np.sqrt(is_on_border @ np.square(accuracy))
        return np.hypot(scatter, np.where(stated > 0, stated, _METER_STD))
