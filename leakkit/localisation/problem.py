"""What every localisation method is given (suspect rows and a prior), and what it gives back. Arrays are by link."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number
from leakkit._types import Array, PathLike
from leakkit.conditioning.conditions import Conditions
from leakkit.errors import OptionError
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.scada import Scada
from leakkit.scada.side_tables.tables import find_ids, read_table

_MIN_ROWS = 3  # other rows that a period must keep for an ambiguous one to be left out; our estimate


@dataclass(frozen=True, eq=False)
class Problem:
    """The question that a localisation method is asked."""

    conditions: Conditions
    suspect: Array  # the rows in which the leak runs; the others, if any, are the reference
    prior: Array  # adds up to 1, and is 0 for links that are no candidates
    leaks: int = 1
    allows_fewer_leaks: bool = False  # whether `leaks` is only the most there can be
    seed: int = 0
    most_by_epanet: float = np.inf  # see `Predictor`


@dataclass(frozen=True, eq=False)
class Combinations:
    """Sets of simultaneous leaks, best first."""

    links: Array  # sets × leaks
    flows: Array
    log_probability: Array

    def ranking(self, size: int) -> "Ranking":
        """Each of `size` links gets the probability of the sets that hold it, and its flow in the best of them."""
        score, flow = np.full(size, -np.inf), np.full(size, np.nan)
        np.logaddexp.at(score, self.links.ravel(), np.repeat(self.log_probability, self.links.shape[1]))
        links, first = np.unique(self.links, return_index=True)
        flow[links] = np.where(np.isfinite(score[links]), self.flows.ravel()[first], np.nan)
        return Ranking(score, np.exp(score).clip(0, 1), flow, combinations=self if self.links.shape[1] > 1 else None)


@dataclass(frozen=True, eq=False)
class Ranking:
    """A method's answer. What the method does not give is None. `Location` describes the fields."""

    score: Array  # higher is likelier
    probability: Array | None = None
    flow: Array | None = None
    leak_probability: float | None = None
    area: Array | None = None  # the links to search, from a method without probabilities
    combinations: Combinations | None = None
    counts: Array | None = None  # the probability of 0, 1, ... leaks
    rivals: pd.DataFrame | None = None
    explained: float | None = None
    misfit: float | None = None
    readings: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # figures of the method's own, fit for JSON
    resistance: Array | None = None  # the log of the fitted factor on each link's resistance


def split_rows(
    scada: Scada, index: pd.DatetimeIndex, since: Moment | None, until: Moment | None
) -> tuple[Array, Array, tuple[str, ...]]:
    """The rows to keep, which of all rows are suspect, and notes.

    A row may be an instant or the mean of the step that follows it. So the last row before `since` or `until` is
    ambiguous if that time falls within its step, and so is a row at `until` itself.
    """
    start = None if since is None else scada.moment(since, "--since (since=)")
    end = None if until is None else scada.moment(until, "--until (until=)")
    if start is not None and end is not None and end < start:
        raise OptionError(f"The leak cannot end (--until {end}) before it starts (--since {start}).")
    suspect = np.ones(len(index), dtype=bool)
    suspect &= True if start is None else index >= start
    suspect &= True if end is None else index <= end
    if not suspect.any():
        asked = " and ".join(f"{name} {time}" for name, time in (("--since", start), ("--until", end)) if time)
        raise OptionError(f"No readings lie within {asked}. They run from {index[0]} to {index[-1]}.")
    step = pd.Series(index).diff().median() if len(index) > 1 else pd.Timedelta(0)
    keep = np.ones(len(index), dtype=bool)
    for time in (one for one in (start, end) if one is not None):
        ambiguous = (index < time) & (index + step > time) | ((index == time) & (time is end))
        for row in np.flatnonzero(ambiguous):
            keep[row] = (keep & (suspect == suspect[row])).sum() <= _MIN_ROWS
            if keep[row] and index[row] == end and suspect.sum() > 1 and start != end:
                suspect[row] = False
    notes = [f"The row at {time} was left out, as the leak may run for only part of it." for time in index[~keep]]
    return keep, suspect, tuple(notes)


def link_prior(
    net: Network, pipes: Iterable[str] | None, prior: Any, *, encoding: str | None = None, decimal: str | None = None
) -> Array:
    """A probability for each link. `prior` is None or "equal", "length", a table's path, or weights by pipe."""
    links = net.model.links
    weights = links.is_pipe.astype(float)
    if isinstance(prior, str) and prior in ("length", "equal"):
        weights *= links.length if prior == "length" else 1
    elif prior is not None:
        is_file = isinstance(prior, str | os.PathLike)
        weights *= _weights(net, _read_weights(net, prior, encoding, decimal) if is_file else prior)
    if pipes is not None:
        weights *= np.isin(np.arange(len(weights)), net.find("pipe", [pipes] if isinstance(pipes, str) else pipes))
    if not weights.any():
        raise OptionError(f"No pipe of {net.name} is left as a candidate.")
    return weights / weights.sum()


def _weights(net: Network, given: Any) -> Array:
    if not hasattr(given, "items") or isinstance(given, pd.DataFrame) or not len(given):
        raise OptionError(
            f'prior must be "length", "equal", a file, or weights by pipe ID; got {type(given).__name__}.'
        )
    names = [name for name, _ in given.items()]
    values = np.array([number(f"The weight of pipe {name}", value, 0) for name, value in given.items()])
    # A pipe that the table forgets is as likely as an average one, never impossible.
    weights = np.full(len(net.link_ids), values.mean() or 1.0)
    weights[net.find("pipe", names)] = values
    return weights


def _read_weights(net: Network, path: PathLike, encoding: str | None, decimal: str | None) -> pd.Series:
    """A table of pipe and weight. A pipe on several rows, as in a list of bursts, gets their sum."""
    names = {"id": "pipe", "link": "pipe", "pipe id": "pipe", "prior": "weight", "probability": "weight"}
    columns: dict[str, Any] = {"required": ("pipe", "weight"), "text": ("pipe",), "numbers": ("weight",)}
    table = read_table(path, aliases=names, encoding=encoding, decimal=decimal, **columns)
    if table.empty:
        raise OptionError(f"{path}: the table lists no pipe.")
    for place, row in table.iterrows():
        number(f"{place}: the weight of {row['pipe']}", row["weight"], 0)
    table["pipe"] = net.link_ids[find_ids(net, "pipe", table["pipe"], OptionError)]
    return table.groupby("pipe")["weight"].sum()
