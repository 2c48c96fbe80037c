"""Hydrant tests: flows that were drawn at a junction for a short time, and are no part of its demand."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.readings import elapsed_seconds, filled
from leakkit.conditioning.zones import mean_demands
from leakkit.network import Network
from leakkit.scada import Scada

# All are our estimates.
_LEAST_FLOW = 1e-3  # m³/s that a test reaches; hydrants give 5 to 30 L/s
_LEAST_RATIO = 2.0  # of a test's flow to what the junction takes when it is busy
_BUSY_QUANTILE = 0.75  # of a customer meter's readings, from which its junction counts as busy
_LONGEST_TEST = 4 * 3600  # s
_MOST_DAYS = 3  # with a draw; beyond that, one that comes on over a third of the days is a customer's
_REGULAR_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class WithHydrants(Conditions):
    """Conditions whose `Points.meters` end with a column for each of the junctions `hydrants`."""

    hydrants: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    def __getitem__(self, rows: Array | slice) -> "WithHydrants":
        return cast(WithHydrants, super().__getitem__(rows))

    def demands(self, points: Points) -> Array:
        demand = self.usual_demands(points)
        demand[:, self.hydrants] += self.draws(points)
        return demand

    def usual_demands(self, points: Points) -> Array:
        """Points × junctions, without the hydrants."""
        return super().demands(replace(points, meters=points.meters[:, : len(self.metered)]))

    def draws(self, points: Points) -> Array:
        """Points × hydrants: their flows."""
        return points.meters[:, len(self.metered) :]

    @property
    def is_test(self) -> Array:
        """The rows in which a hydrant is open."""
        return np.asarray(self.draws(self.points).any(axis=1))


def with_hydrants(conditions: Conditions, draws: pd.DataFrame) -> WithHydrants:
    """`conditions` with the flows `draws`, as `hydrant_tests` gives them."""
    flows = draws.reindex(conditions.index, fill_value=0.0).to_numpy(dtype=float)
    points = replace(conditions.points, meters=np.c_[conditions.points.meters[:, : len(conditions.metered)], flows])
    given: dict[str, Any] = {one.name: getattr(conditions, one.name) for one in fields(Conditions)} | {"points": points}
    return WithHydrants(**given, hydrants=conditions.net.find("junction", draws.columns))


def hydrant_tests(net: Network, scada: Scada) -> tuple[Scada, pd.DataFrame]:
    """The readings without the hydrant tests in their demand columns, and the tests' flows by time and junction."""
    meters = scada.sensors["element"][(scada.sensors["kind"] == "demand")]
    meters = meters[meters.isin(net.junction_ids)]
    table, draws = scada.aligned().copy() if len(meters) else scada.readings, {}
    modelled = pd.Series(mean_demands(net.model), net.junction_ids)
    for label, junction in meters.items():
        values = table[label].to_numpy()
        flow, is_standpipe = _draws(values, pd.DatetimeIndex(table.index), modelled[junction])
        if flow.any():
            draws[junction] = flow
            table = table.drop(columns=label) if is_standpipe else table.assign(**{str(label): values - flow})
    found = pd.DataFrame(draws, table.index)
    return replace(scada, readings=table, sensors=scada.sensors.loc[table.columns]) if draws else scada, found


def _draws(values: Array, index: pd.DatetimeIndex, modelled: float) -> tuple[Array, bool]:
    """A meter's hydrant flows, and whether it reads nothing else. The junction's own demand then runs beside them."""
    read, none = np.nan_to_num(values), np.zeros(len(values))
    is_standpipe = bool(np.median(read) == 0)
    # A column that is never 0 may be a customer's meter that is seldom read.
    busy = modelled * (values != 0).all() if is_standpipe else np.nanquantile(values, _BUSY_QUANTILE)
    is_drawn = read > max(_LEAST_RATIO * busy, _LEAST_FLOW)
    if len(values) < 2 or not is_drawn.any():
        return none, False
    seconds, days = elapsed_seconds(index), index.normalize()
    is_open = read > 0 if is_standpipe else is_drawn
    edges = np.flatnonzero(np.diff(np.r_[False, is_open, False]))
    longest = (edges[1::2] - edges[::2]).max() * np.median(np.diff(seconds))
    if longest > _LONGEST_TEST or days[is_open].nunique() > max(_MOST_DAYS, _REGULAR_SHARE * days.nunique()):
        return none, False
    if is_standpipe:
        return read * is_open, True
    return np.where(is_drawn, read - filled(np.where(is_drawn, np.nan, values), seconds), 0), False
