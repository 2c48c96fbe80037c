"""How likely each pipe is to leak before any reading is seen."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number
from leakkit._types import Array, PathLike
from leakkit.errors import OptionError
from leakkit.network import Network
from leakkit.scada.tables import find_listed, read_table


def link_prior(net: Network, pipes: Iterable[str] | None, prior: Any) -> Array:
    """A probability for each link. `prior` is None for equal ones, "length", a table's path, or weights by pipe."""
    links = net.model.links
    weights = links.is_pipe.astype(float)
    if isinstance(prior, str) and prior == "length":
        weights *= links.length
    elif prior is not None:
        weights *= _weights(net, _read_weights(net, prior) if isinstance(prior, str | os.PathLike) else prior)
    if pipes is not None:
        weights *= np.isin(np.arange(len(weights)), net.find("pipe", [pipes] if isinstance(pipes, str) else pipes))
    if not weights.any():
        raise OptionError(f"No pipe of {net.name} is left as a candidate.")
    return weights / weights.sum()


def _weights(net: Network, given: Any) -> Array:
    if not hasattr(given, "items") or isinstance(given, pd.DataFrame) or not len(given):
        raise OptionError(f'prior must be "length", a file, or weights by pipe ID; got {type(given).__name__}.')
    names = [name for name, _ in given.items()]
    values = np.array([number(f"The weight of pipe {name}", value, 0) for name, value in given.items()])
    # A pipe that the table forgets is as likely as an average one, never impossible.
    weights = np.full(len(net.link_ids), values.mean() or 1.0)
    weights[net.find("pipe", names)] = values
    return weights


def _read_weights(net: Network, path: PathLike) -> pd.Series:
    """A table of pipe and weight. A pipe on several rows, as in a list of bursts, gets their sum."""
    names = {"id": "pipe", "link": "pipe", "pipe id": "pipe", "prior": "weight", "probability": "weight"}
    table = read_table(path, required=("pipe", "weight"), text=("pipe",), numbers=("weight",), aliases=names)
    if table.empty:
        raise OptionError(f"{path}: the table lists no pipe.")
    for place, row in table.iterrows():
        number(f"{place}: the weight of {row['pipe']}", row["weight"], 0)
    find_listed(net, "pipe", table["pipe"], OptionError)
    return table.groupby("pipe")["weight"].sum()
