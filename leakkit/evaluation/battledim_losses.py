"""The water that each true leak loses between two times."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.errors import OptionError, ScadaError
from leakkit.hydraulics import Leak, run, solve
from leakkit.network import Network


@dataclass(frozen=True, eq=False)
class Losses:
    """The volume lost so far (m³) by each leak, at times between which it is interpolated."""

    times: list[pd.DatetimeIndex]
    volumes: list[Array]

    def between(self, leak: int, first: pd.Timestamp, last: pd.Timestamp) -> float:
        times = self.times[leak]
        bounds = [(one - times[0]).total_seconds() for one in (first, max(first, last))]
        return float(np.diff(np.interp(bounds, (times - times[0]).total_seconds(), self.volumes[leak]))[0])


def recorded(leaks: pd.DataFrame, flows: pd.DataFrame) -> Losses:
    """From a column of `flows` per leak, or per pipe. A row's flow holds until the next row."""
    names = flows.columns.tolist()
    if names != leaks["pipe"].tolist():
        for pipe in leaks["pipe"]:
            if names.count(pipe) != 1:
                raise ScadaError(f"The leak flows need one column for {pipe}, and have {names.count(pipe)}.", [pipe])
        flows = flows[leaks["pipe"]]
    times = flows.index.insert(len(flows), flows.index[-1] + flows.index.diff().median())
    steps = np.diff((times - times[0]).total_seconds())
    return Losses([times] * len(leaks), [np.r_[0, np.cumsum(column * steps)] for column in flows.to_numpy(float).T])


def modelled(net: Network, leaks: pd.DataFrame, until: pd.Timestamp) -> Losses:
    """From each leak's size. A hole's diameter grows evenly to its peak, and so does a flow that is given instead."""
    for pipe in leaks["pipe"][leaks["diameter"].isna() & leaks["flow"].isna()]:
        raise OptionError(
            f"The leak on {pipe} has no size. Give the list a column diameter_m or flow_lps, or give the leaks' flows "
            "with --leak-flows (leak_flows=)."
        )
    full = leaks["flow"].to_numpy(dtype=float, copy=True)
    is_hole = leaks["diameter"].notna().to_numpy()
    if is_hole.any():
        full[is_hole] = _hole_flows(net, leaks[is_hole])
    times, volumes = [], []
    for leak, flow, power in zip(leaks.itertuples(), full, 2 + is_hole, strict=True):
        growth, share = (leak.peak - leak.start).total_seconds(), np.linspace(0, 1, 1001)
        after = max((until - leak.peak).total_seconds(), 0) + 1
        times.append(leak.start + pd.to_timedelta(np.r_[growth * share, growth + after].round(6), "s").as_unit("us"))
        volumes.append(flow * np.r_[growth * share**power / power, growth / power + after])
    return Losses(times, volumes)


def _hole_flows(net: Network, holes: pd.DataFrame) -> Array:
    """The mean flow of each hole alone: EPANET's at time 0, scaled by the model's pressure over its first day."""
    ends = net.links.loc[holes["pipe"], ["start", "end"]].to_numpy()
    pressure = run(net, DAY - 3600, step=3600, nodes=np.unique(ends), links=[]).pressure
    root = np.sqrt(np.maximum(pressure[ends[:, 0]].to_numpy() + pressure[ends[:, 1]].to_numpy(), 1e-6))
    first = [solve(net, leaks=Leak(pipe=one.pipe, diameter=one.diameter)).leaks.iloc[0] for one in holes.itertuples()]
    return np.nan_to_num(first * root.mean(axis=0) / root[0])
