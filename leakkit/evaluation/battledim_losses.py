"""The water that each true leak loses over time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.errors import OptionError, ScadaError
from leakkit.hydraulics import Leak, run, solve
from leakkit.network import Network

# For a leak's row number and a time, the volume (m³) that it has lost until then.
LostVolume = Callable[[int, pd.Timestamp], float]


def volume_from_flows(leaks: pd.DataFrame, flows: pd.DataFrame) -> LostVolume:
    """From a column of `flows` for each leak or pipe; equation 10 in docs/methods/metrics.md."""
    names = flows.columns.tolist()
    if names != leaks["pipe"].tolist():
        for pipe in leaks["pipe"]:
            if names.count(pipe) != 1:
                raise ScadaError(f"The leak flows need one column for {pipe}, and have {names.count(pipe)}.", [pipe])
        flows = flows[leaks["pipe"]]
    times = flows.index.insert(len(flows), flows.index[-1] + flows.index.diff().median())
    seconds = (times - times[0]).total_seconds().to_numpy()
    volumes = [np.r_[0, np.cumsum(column * np.diff(seconds))] for column in flows.to_numpy(float).T]
    return lambda leak, time: float(np.interp((time - times[0]).total_seconds(), seconds, volumes[leak]))


def volume_from_sizes(net: Network, leaks: pd.DataFrame) -> LostVolume:
    """From each leak's diameter or flow, which grows linearly to its peak; equation 11 in docs/methods/metrics.md."""
    for pipe in leaks["pipe"][leaks["diameter"].isna() & leaks["flow"].isna()]:
        raise OptionError(
            f"The leak on {pipe} has no size. Give the list a column diameter_m or flow_lps, or give the leaks' flows "
            "with --leak-flows (leak_flows=)."
        )
    full = leaks["flow"].to_numpy(dtype=float, copy=True)
    is_hole = leaks["diameter"].notna().to_numpy()
    if is_hole.any():
        full[is_hole] = _hole_flows(net, leaks[is_hole])

    def volume(leak: int, time: pd.Timestamp) -> float:
        growth, age = ((one - leaks["start"][leak]).total_seconds() for one in (leaks["peak"][leak], time))
        # A hole's flow goes with the square of its diameter, so the volume goes with the cube of time.
        power = 3 if is_hole[leak] else 2
        while_growing = growth / power * np.clip(age / growth, 0, 1) ** power if growth else 0.0
        return float(full[leak] * (while_growing + max(age - growth, 0)))

    return volume


def _hole_flows(net: Network, holes: pd.DataFrame) -> Array:
    """The mean flow of each hole alone over the model's first day; equation 12 in docs/methods/metrics.md."""
    ends = net.links.loc[holes["pipe"], ["start", "end"]].to_numpy()
    pressure = run(net, DAY - 3600, step=3600, nodes=np.unique(ends), links=[]).pressure
    # The floor (m) only keeps a pipe without pressure from dividing by zero.
    root = np.sqrt(np.maximum(pressure[ends[:, 0]].to_numpy() + pressure[ends[:, 1]].to_numpy(), 1e-6))
    first = [solve(net, leaks=Leak(pipe=one.pipe, diameter=one.diameter)).leaks.iloc[0] for one in holes.itertuples()]
    return np.nan_to_num(first * root.mean(axis=0) / root[0])
