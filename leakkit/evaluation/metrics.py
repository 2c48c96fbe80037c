"""How close an answer comes to the true leaks."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.localisation import Location
from leakkit.localisation.published.focus import mark_focus
from leakkit.network import Network, graph, load


def distance(net: Network, pipe: str, other: str, *, through_valves: bool = True) -> float:
    """Metres along pipes between the middles of two pipes; infinite if no path joins them.

    Pumps and valves are crossed at no length. BattLeDIM does not cross them: `through_valves=False`.
    """
    net = load(net)
    first, second = net.find("pipe", [pipe, other])
    return float(graph.link_distances(net.model, np.array([first]), through_valves=through_valves)[0, second])


def pipes_away(net: Network, pipe: str, other: str) -> float:
    """0 for the same pipe, 1 for two that share a node, and so on. Pumps and valves do not count."""
    net = load(net)
    first, second = net.find("pipe", [pipe, other])
    return float(_steps(net, np.array([first]))[0, second])


def focus(marks: pd.Series, pipes: Iterable[str] | str) -> float:
    """The mean mark of the true `pipes` less that of all others, with the largest of `marks` scaled to 1.

    It is 1 when the true pipes alone are marked, 0 when all marks are equal, and negative when the true pipes are
    marked less than the rest. It stands in for the β of Blocher et al. (2021).
    """
    marks, true = pd.Series(marks, dtype=float), pd.Index([pipes] if isinstance(pipes, str) else list(pipes))
    if true.empty or (marks < 0).any() or np.isinf(marks).any():
        raise OptionError("focus needs at least one true pipe, and marks that are finite and not negative.")
    marks = marks.reindex(marks.index.append(true.difference(marks.index)))
    return mark_focus(marks.to_numpy(), marks.index.isin(true))


def performance_profile(values: Iterable[float], thresholds: Iterable[float], *, at_most: bool = False) -> pd.Series:
    """The share of `values` that is at least, or `at_most`, each threshold. A missing value reaches none."""
    found, levels = np.array(list(values), dtype=float), pd.Index(list(thresholds), dtype=float, name="threshold")
    if not len(found):
        raise OptionError("A performance profile needs at least one value.")
    reached = found <= levels.to_numpy()[:, None] if at_most else found >= levels.to_numpy()[:, None]
    return pd.Series(reached.mean(axis=1), levels, name="share")


def assess(location: Location, pipes: Iterable[str] | str, flows: Iterable[float] | None = None) -> pd.Series:
    """Every metric of one answer, given the true `pipes` and their `flows` (m³/s). See docs/evaluation.md.

    Several leaks are paired with the pipes of the best combination so that the distances add up to the least.
    """
    net, table, area = location.net, location.candidates, location.search_area
    true = net.find("pipe", pipes)
    sizes = np.full(len(true), np.nan) if flows is None else np.array(list(flows), dtype=float)
    if len(sizes) != len(true):
        raise OptionError(f"flows must have a value for each of the {len(true)} pipes; got {len(sizes)}.")
    best, found = (location.best,), (table["flow"].iloc[0],)
    if location.combinations is not None:
        best, found = location.combinations.iloc[0][["pipes", "flows"]]
    metrics: dict[str, Any] = {"best": tuple(best), "leak_probability": location.leak_probability}
    if area is not None:
        metrics |= {"area_pipes": len(area.pipes), "area_length": area.length}
    if len(true):
        names, guessed = net.link_ids[true], net.find("pipe", best)
        metres = _metres(net, true)[:, guessed]
        paired = _paired(metres)
        marks = table["score"] if table["probability"].isna().all() else table["probability"]
        scores = table["score"].reindex(net.pipe_ids).fillna(-np.inf)
        metrics |= {
            "distance": metres[paired].mean(),
            "farthest": metres[paired].max(),
            "pipes_away": _steps(net, true)[:, guessed][paired].max(),
            "rank": int((scores >= scores[names].min()).sum()),
            "focus": focus(marks.reindex(net.pipe_ids), names),
            "covered": None if area is None else names.isin(area.pipes).all(),
            "flow_error": np.sum(found) / sizes.sum() - 1 if sizes.sum() else None,
        }
    return _row(metrics)


def unanswered(net: Network, pipes: Iterable[str]) -> pd.Series:
    """The metrics of a method that failed: as bad as the worst answer."""
    true = net.find("pipe", pipes)
    if not len(true):
        return _row({"best": ()})
    metres, steps = (one[:, net.model.links.is_pipe].max(axis=1) for one in (_metres(net, true), _steps(net, true)))
    worst = {"distance": metres.mean(), "farthest": metres.max(), "pipes_away": steps.max()}
    return _row({"best": (), **worst, "rank": len(net.pipe_ids), "focus": 0, "covered": False})


METRICS = (
    *("distance", "farthest", "pipes_away", "rank", "focus", "covered"),
    *("area_pipes", "area_length", "flow_error", "leak_probability"),
)


def _row(metrics: dict[str, Any]) -> pd.Series:
    numbers = {name: np.nan if metrics.get(name) is None else float(metrics[name]) for name in METRICS}
    return pd.Series({"best": metrics["best"], **numbers}, dtype=object)


def _metres(net: Network, links: Array) -> Array:
    """Where no path joins two pipes, all the network's length, so that means stay finite."""
    metres = graph.link_distances(net.model, links, through_valves=True)
    return np.where(np.isinf(metres), net.model.links.length.sum(), metres)


def _steps(net: Network, links: Array) -> Array:
    model = replace(net.model, links=replace(net.model.links, length=net.model.links.is_pipe.astype(float)))
    return graph.link_distances(model, links, through_valves=True).round()


def _paired(metres: Array) -> tuple[Array, Array]:
    """A guess for each true leak. With too few guesses, those left over take their nearest."""
    guess = metres.argmin(axis=1)
    rows, columns = linear_sum_assignment(metres)
    guess[rows] = columns
    return np.arange(len(metres)), guess
