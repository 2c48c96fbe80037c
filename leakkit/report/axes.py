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
from leakkit.report.geometry import Geometry, for_drawing

_POINTS_PER_PIXEL = 0.7  # so that lines and symbols look as they do in the HTML report
_MARKERS = {"dot": "o", "circle": "o", "square": "s", "diamond": "D", "triangle": "^", "cross": "X"}


def draw(figure: Figure, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        height = 5.5 if isinstance(figure, Map) else max(4.0, 1.2 + 0.17 * len(figure.rows))
        ax = pyplot.subplots(figsize=(8, height), layout="constrained")[1]
    ax.set_title(_escaped(textwrap.fill(figure.title, 60)), loc="left")
    if isinstance(figure, Map):
        _map(figure, ax)
    else:
        _chart(figure, ax)
    return ax


def _map(figure: Map, ax: Axes) -> None:
    geometry = for_drawing(figure.net)
    ax.add_collection(_lines(geometry, np.arange(len(geometry.offsets) - 1), style.PIPE, 1.0, zorder=1))
    layers = [layer for layer in figure.layers if len(layer.places)]
    handles = [_layer(geometry, layer, ax) for layer in reversed(layers)][::-1]
    draws_close_up = figure.draws_close_up and len(figure.close_up) > 0
    box = geometry.extent_around(np.array(figure.close_up)) if draws_close_up else geometry.extent()
    margin = 0.03 * (box[2:] - box[:2]).max()
    ax.set(xlim=(box[0] - margin, box[2] + margin), ylim=(box[1] - margin, box[3] + margin), xticks=[], yticks=[])
    ax.set_aspect("equal")
    ax.set_frame_on(draws_close_up)
    ax.set_xlabel(geometry.note, fontsize="small", wrap=True)
    _labels(figure, geometry, 0.07 * (box[2:] - box[:2]).max(), ax)
    _legend(ax, handles, [layer.label for layer in layers], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _layer(geometry: Geometry, layer: Layer, ax: Axes) -> Any:
    links = layer.places - len(geometry.nodes)
    if layer.shape == "outline":
        ax.add_collection(_lines(geometry, links, layer.colour, layer.size + 2, zorder=0.5))
        ax.add_collection(_lines(geometry, links, style.AREA, layer.size, zorder=0.6))
        return Patch(facecolor=style.AREA, edgecolor=layer.colour)
    if layer.shape == "line":
        return ax.add_collection(_lines(geometry, links, layer.colour, layer.size, zorder=2))
    points, edge = geometry.centres[layer.places], 0 if layer.shape == "dot" else 0.6
    options: dict[str, Any] = {"marker": _MARKERS[layer.shape], "edgecolors": "white", "linewidths": edge, "zorder": 3}
    return ax.scatter(points.real, points.imag, (_POINTS_PER_PIXEL * layer.size) ** 2, layer.colour, **options)


def _lines(geometry: Geometry, links: Array, colour: str, pixels: float, zorder: float) -> LineCollection:
    paths = [geometry.path(link).view(float).reshape(-1, 2) for link in links]
    return LineCollection(paths, colors=colour, linewidths=_POINTS_PER_PIXEL * pixels, capstyle="round", zorder=zorder)


def _labels(figure: Map, geometry: Geometry, spacing: float, ax: Axes) -> None:
    """Write the labels in order, each only where no earlier one is in the way."""
    taken, halo = np.zeros(0, dtype=complex), [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for place, text in figure.labels.items():
        point = geometry.centres[place]
        if not ((np.abs((taken - point).real) < 2 * spacing) & (np.abs((taken - point).imag) < spacing / 2)).any():
            taken = np.r_[taken, point]
            where = (point.real, point.imag)
            ax.annotate(_escaped(text), where, (6, 5), textcoords="offset points", fontsize=8, path_effects=halo)


def _chart(chart: Chart, ax: Axes) -> None:
    series = [one for one in chart.series if len(one.x)]
    handles = [_series(one, ax) for one in series]
    ax.set(xlabel=_escaped(chart.x_label), ylabel=_escaped(textwrap.fill(chart.y_label, 40)), axisbelow=True)
    ax.grid(color="#e3e7eb")
    if chart.rows:
        ax.set_yticks(range(len(chart.rows)), [_escaped(row) for row in chart.rows], fontsize="small")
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
    options: dict[str, dict[str, Any]] = {
        "line": {"marker": "." if len(x) == 1 else ""},
        "dashed": {"linestyle": "--"},
        "dots": {"linestyle": "", "marker": "o", "markersize": 4},
        "rings": {"linestyle": "", "marker": "o", "markersize": 10, "fillstyle": "none"},
    }
    return ax.plot(x, y, color=series.colour, **options[series.style])[0]


def _legend(ax: Axes, handles: list[Any], labels: list[str], **where: Any) -> None:
    if named := [(handle, label) for handle, label in zip(handles, labels, strict=True) if label]:
        legend = ax.legend([handle for handle, _ in named], ["-"] * len(named), fontsize="small", **where)
        # Set afterwards, as matplotlib may drop a label that starts with an underscore.
        for text, (_, label) in zip(legend.get_texts(), named, strict=True):
            text.set_text(_escaped(label))


def _escaped(text: str) -> str:
    """`text` escaped, as matplotlib reads what stands between two dollar signs as a formula."""
    return visible(text).replace("$", r"\$")
