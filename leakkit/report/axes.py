"""Maps and charts on matplotlib axes."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from leakkit._text import visible
from leakkit._types import Array
from leakkit.report import style
from leakkit.report.content import Chart, Figure, Layer, Map, Series
from leakkit.report.plan import Plan, drawn

_POINTS = 0.7  # a pixel of the page
_MARKERS = {"dot": "o", "circle": "o", "square": "s", "diamond": "D", "triangle": "^", "cross": "X"}


def draw(figure: Figure, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        height = 5.5 if isinstance(figure, Map) else max(4.0, 1.2 + 0.17 * len(figure.rows))
        ax = pyplot.subplots(figsize=(8, height), layout="constrained")[1]
    ax.set_title(_plain(textwrap.fill(figure.title, 60)), loc="left")
    if isinstance(figure, Map):
        _map(figure, ax)
    else:
        _chart(figure, ax)
    return ax


def _map(figure: Map, ax: Axes) -> None:
    plan = drawn(figure.net)
    ax.add_collection(_lines(plan, np.arange(len(plan.first) - 1), style.PIPE, 1.0, zorder=1))
    layers = [layer for layer in figure.layers if len(layer.places)]
    handles = [_layer(plan, layer, ax) for layer in reversed(layers)][::-1]
    is_close = figure.is_close and len(figure.close_up) > 0
    box = plan.around(np.array(figure.close_up)) if is_close else plan.whole()
    margin = 0.03 * (box[2:] - box[:2]).max()
    ax.set(xlim=(box[0] - margin, box[2] + margin), ylim=(box[1] - margin, box[3] + margin), xticks=[], yticks=[])
    ax.set_aspect("equal")
    ax.set_frame_on(is_close)
    ax.set_xlabel(plan.note, fontsize="small", wrap=True)
    _labels(figure, plan, 0.07 * (box[2:] - box[:2]).max(), ax)
    _legend(ax, handles, [layer.label for layer in layers], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _layer(plan: Plan, layer: Layer, ax: Axes) -> Any:
    links = layer.places - len(plan.nodes)
    if layer.shape == "outline":
        ax.add_collection(_lines(plan, links, layer.colour, layer.size + 2, zorder=0.5))
        ax.add_collection(_lines(plan, links, style.AREA, layer.size, zorder=0.6))
        return Patch(facecolor=style.AREA, edgecolor=layer.colour)
    if layer.shape == "line":
        return ax.add_collection(_lines(plan, links, layer.colour, layer.size, zorder=2))
    points, edge = plan.centres[layer.places], 0 if layer.shape == "dot" else 0.6
    look: dict[str, Any] = {"marker": _MARKERS[layer.shape], "edgecolors": "white", "linewidths": edge, "zorder": 3}
    return ax.scatter(points.real, points.imag, (_POINTS * layer.size) ** 2, layer.colour, **look)


def _lines(plan: Plan, links: Array, colour: str, pixels: float, zorder: float) -> LineCollection:
    paths = [plan.path(link).view(float).reshape(-1, 2) for link in links]
    return LineCollection(paths, colors=colour, linewidths=_POINTS * pixels, capstyle="round", zorder=zorder)


def _labels(figure: Map, plan: Plan, room: float, ax: Axes) -> None:
    """In order, and only where no earlier one is in the way."""
    taken, halo = np.zeros(0, dtype=complex), [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for place, text in figure.labels.items():
        point = plan.centres[place]
        if not ((np.abs((taken - point).real) < 2 * room) & (np.abs((taken - point).imag) < room / 2)).any():
            taken = np.r_[taken, point]
            where = (point.real, point.imag)
            ax.annotate(_plain(text), where, (6, 5), textcoords="offset points", fontsize=8, path_effects=halo)


def _chart(chart: Chart, ax: Axes) -> None:
    series = [one for one in chart.series if len(one.x)]
    handles = [_series(one, ax) for one in series]
    ax.set(xlabel=_plain(chart.x_label), ylabel=_plain(textwrap.fill(chart.y_label, 40)), axisbelow=True)
    ax.grid(color="#e3e7eb")
    if chart.rows:
        ax.set_yticks(range(len(chart.rows)), [_plain(row) for row in chart.rows], fontsize="small")
        ax.set_ylim(len(chart.rows) - 0.5, -0.5)
    if any(isinstance(one.x, pd.DatetimeIndex) for one in series):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif all(np.asarray(one.x).dtype.kind == "i" for one in series):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    _legend(ax, handles, [one.label for one in series])


def _series(series: Series, ax: Axes) -> Any:
    x = series.x.tz_localize(None).to_numpy() if isinstance(series.x, pd.DatetimeIndex) else np.asarray(series.x)
    if series.style == "rules":
        return [ax.axvline(one, color=series.colour, linewidth=1) for one in x][-1]
    y = np.asarray(series.y, dtype=float)
    if series.style == "band":
        return ax.fill_between(x, np.asarray(series.low, dtype=float), y, color=series.colour, alpha=0.35, linewidth=0)
    if series.style == "bars":
        return ax.barh(y, x, 0.6, color=series.colour)
    looks: dict[str, dict[str, Any]] = {
        "line": {"marker": "." if len(x) == 1 else ""},
        "dashed": {"linestyle": "--"},
        "dots": {"linestyle": "", "marker": "o", "markersize": 4},
        "rings": {"linestyle": "", "marker": "o", "markersize": 10, "fillstyle": "none"},
    }
    return ax.plot(x, y, color=series.colour, **looks[series.style])[0]


def _legend(ax: Axes, handles: list[Any], labels: list[str], **where: Any) -> None:
    if named := [(handle, label) for handle, label in zip(handles, labels, strict=True) if label]:
        legend = ax.legend([handle for handle, _ in named], ["-"] * len(named), fontsize="small", **where)
        # Set afterwards, as matplotlib may drop a label that starts with an underscore.
        for text, (_, label) in zip(legend.get_texts(), named, strict=True):
            text.set_text(_plain(label))


def _plain(text: str) -> str:
    """Between two dollar signs matplotlib would read a formula."""
    return visible(text).replace("$", r"\$")
