"""How likely each pipe is to leak before any reading is seen."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.network import Network


def link_prior(net: Network, pipes: Iterable[str] | None, prior: Any) -> Array:
    """A probability for each link. `prior` is None for equal ones, "length", a table's path, or weights by pipe."""
    links = net.model.links
    weights = links.is_pipe.astype(float)
    if isinstance(prior, str) and prior == "length":
        weights *= links.length
    elif prior is not None:
        weights *= _weights(net, read_weights(net, prior) if isinstance(prior, str | os.PathLike) else prior)
    if pipes is not None:
        weights *= np.isin(np.arange(len(weights)), net.find("pipe", [pipes] if isinstance(pipes, str) else pipes))
    if not weights.any():
        raise OptionError(f"No pipe of {net.name} is left as a candidate.")
    return weights / weights.sum()


def _weights(net: Network, given: Any) -> Array:
    if not hasattr(given, "items") or isinstance(given, pd.DataFrame) or not len(given):
        raise OptionError(f'prior must be "length", a file, or weights by pipe ID; got {type(given).__name__}.')
    names, values = zip(*given.items(), strict=True)
    values = np.array([number(f"The weight of pipe {name}", value, 0) for name, value in given.items()])
    # A pipe that the table forgets is as likely as an average one, never impossible.
    weights = np.full(len(net.link_ids), values.mean() or 1.0)
    weights[net.find("pipe", names)] = values
    return weights


def read_weights(net: Network, path: Any) -> pd.Series:
    raise NotImplementedError
