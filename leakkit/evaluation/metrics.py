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
from leakkit.localisation.published.ranking import mark_focus
from leakkit.network import Network, graph, load

METRICS = (
    *("distance", "farthest", "pipes_away", "rank", "focus", "covered"),
    *("area_pipes", "area_length", "flow_error", "leak_probability"),
)


def distance(net: Network, pipe: str, other: str, *, through_valves: bool = True) -> float:
    """Metres along pipes between the middles of two pipes; infinite if no path joins them.

    This is equation 1 in docs/methods/metrics.md.

    Args:
        net: The network.
        pipe, other: The IDs of the two pipes.
        through_valves: Whether pumps and valves are crossed, at no length. BattLeDIM does not cross them.

    Returns:
        The distance (m).

    Raises:
        OptionError: An ID is not that of a pipe.

    Example:
        >>> round(leakkit.evaluation.distance(net, "123", "125"))
        533
    """
    net = load(net)
    first, second = net.find("pipe", [pipe, other])
    metres = graph.link_distances(net.model, np.array([first]), through_valves=True, pipes_only=not through_valves)
    return float(metres[0, second])


def pipes_away(net: Network, pipe: str, other: str) -> float:
    """The distance between two pipes, counted in pipes. Pumps and valves do not count.

    Args:
        net: The network.
        pipe, other: The IDs of the two pipes.

    Returns:
        0 for the same pipe, 1 for two that share a node, and so on; infinite if no path joins them.

    Raises:
        OptionError: An ID is not that of a pipe.

    Example:
        >>> leakkit.evaluation.pipes_away(net, "123", "125")
        1.0
    """
    net = load(net)
    first, second = net.find("pipe", [pipe, other])
    return float(_pipe_counts(net, np.array([first]))[0, second])


def focus(marks: pd.Series, pipes: Iterable[str] | str) -> float:
    """How much more strongly a method points at the true pipes than at all others.

    It is the mean mark of the true pipes less that of the others, once the largest mark is scaled to 1. This is
    equation 5 in docs/methods/metrics.md.

    Args:
        marks: How strongly a method points at each pipe, such as its probability, by pipe ID. A missing one is 0.
        pipes: The pipes that leak.

    Returns:
        1 when the true pipes alone are marked, 0 when all marks are equal, and a negative value when the true pipes
        are marked less than the rest. It stands in for the β of Blocher et al. (2021).

    Raises:
        OptionError: There is no true pipe, or a mark is negative or infinite.

    Example:
        >>> leakkit.evaluation.focus({"123": 1.0, "125": 0.25}, "123")
        0.75
    """
    marks, true = pd.Series(marks, dtype=float), pd.Index([pipes] if isinstance(pipes, str) else list(pipes))
    if true.empty or (marks < 0).any() or np.isinf(marks).any():
        raise OptionError("focus needs at least one true pipe, and marks that are finite and not negative.")
    marks = marks.reindex(marks.index.append(true.difference(marks.index)))
    return mark_focus(marks.to_numpy(), marks.index.isin(true))


def performance_profile(values: Iterable[float], thresholds: Iterable[float], *, at_most: bool = False) -> pd.Series:
    """The share of the cases in which a metric reaches each threshold; equation 7 in docs/methods/metrics.md.

    Args:
        values, thresholds: The metric in each case, and levels in the same unit. A missing value reaches none.
        at_most: Count the values at or below a threshold, in place of those at or above it.

    Returns:
        The shares, by threshold.

    Raises:
        OptionError: There are no values.

    Example:
        >>> leakkit.evaluation.performance_profile([0, 50, 120, 400], [100, 300], at_most=True).tolist()
        [0.5, 0.75]
    """
    found, levels = np.array(list(values), dtype=float), pd.Index(list(thresholds), dtype=float, name="threshold")
    if not len(found):
        raise OptionError("A performance profile needs at least one value.")
    reached = found <= levels.to_numpy()[:, None] if at_most else found >= levels.to_numpy()[:, None]
    return pd.Series(reached.mean(axis=1), levels, name="share")


def assess(location: Location, pipes: Iterable[str] | str, flows: Iterable[float] | None = None) -> pd.Series:
    """Every metric of one answer, given the true leaks.

    The distance, the rank and the flow error are equations 2 to 4 in docs/methods/metrics.md.

    Args:
        location: The result of `locate`.
        pipes, flows: The pipes that leak, and the flow of each (m³/s) if it is known. Several leaks are paired with
            the pipes of the best combination so that the distances add up to the least.

    Returns:
        The metrics of docs/guides/evaluation.md by name, with lengths in m. One that the method does not give is NaN.

    Raises:
        OptionError: An ID is not that of a pipe, or there is not one flow for each pipe.

    Example:
        >>> metrics = leakkit.evaluation.assess(leakkit.locate(net, scada, since="2024-01-02"), "123", [0.04])
    """
    net, table, area = location.net, location.candidates, location.search_area
    true = net.find("pipe", pipes)
    sizes = np.full(len(true), np.nan) if flows is None else np.array(list(flows), dtype=float)
    if len(sizes) != len(true):
        raise OptionError(f"flows must have a value for each of the {len(true)} pipes; got {len(sizes)}.")
    best, best_flows = (location.best,), (table["flow"].iloc[0],)
    if location.combinations is not None:
        best, best_flows = location.combinations.iloc[0][["pipes", "flows"]]
    metrics: dict[str, Any] = {"best": tuple(best), "leak_probability": location.leak_probability}
    if area is not None:
        metrics |= {"area_pipes": len(area.pipes), "area_length": area.length}
    if len(true):
        names, guessed = net.link_ids[true], net.find("pipe", best)
        metres = _finite_distances(net, true)[:, guessed]
        paired = _pair_leaks_with_answers(metres)
        marks = table["score"] if table["probability"].isna().all() else table["probability"]
        scores = table["score"].reindex(net.pipe_ids).fillna(-np.inf)
        metrics |= {
            "distance": metres[paired].mean(),
            "farthest": metres[paired].max(),
            "pipes_away": _pipe_counts(net, true)[:, guessed][paired].max(),
            "rank": int((scores >= scores[names].min()).sum()),
            "focus": focus(marks.reindex(net.pipe_ids), names),
            "covered": None if area is None else names.isin(area.pipes).all(),
            "flow_error": np.sum(best_flows) / sizes.sum() - 1 if sizes.sum() else None,
        }
    return _metrics_row(metrics)


def worst_metrics(net: Network, pipes: Iterable[str]) -> pd.Series:
    """The metrics of a method that failed: as bad as the worst answer."""
    true = net.find("pipe", pipes)
    if not len(true):
        return _metrics_row({"best": ()})
    is_pipe = net.model.links.is_pipe
    metres, counts = (
        _finite_distances(net, true)[:, is_pipe].max(axis=1),
        _pipe_counts(net, true)[:, is_pipe].max(axis=1),
    )
    worst = {"distance": metres.mean(), "farthest": metres.max(), "pipes_away": counts.max()}
    return _metrics_row({"best": (), **worst, "rank": len(net.pipe_ids), "focus": 0, "covered": False})


def _metrics_row(metrics: dict[str, Any]) -> pd.Series:
    numbers = {name: np.nan if metrics.get(name) is None else float(metrics[name]) for name in METRICS}
    return pd.Series({"best": metrics["best"], **numbers}, dtype=object)


def _finite_distances(net: Network, links: Array) -> Array:
    """Distances from `links` to every link. Without a path it is the network's length, so that means stay finite."""
    metres = graph.link_distances(net.model, links, through_valves=True)
    return np.where(np.isinf(metres), net.model.links.length.sum(), metres)


def _pipe_counts(net: Network, links: Array) -> Array:
    model = replace(net.model, links=replace(net.model.links, length=net.model.links.is_pipe.astype(float)))
    return graph.link_distances(model, links, through_valves=True).round()


def _pair_leaks_with_answers(metres: Array) -> tuple[Array, Array]:
    """The pairs with the least total distance. A true leak that is left over takes its nearest answer."""
    guess = metres.argmin(axis=1)
    rows, columns = linear_sum_assignment(metres)
    guess[rows] = columns
    return np.arange(len(metres)), guess
