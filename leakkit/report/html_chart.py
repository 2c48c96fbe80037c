"""A chart as SVG. Positions are percentages, so it fits any width with no script and its text keeps its size."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.report import style
from leakkit.report.content import Chart, Series
from leakkit.report.markup import Markup, tag

_PIXEL_COLUMNS = 1000  # about a chart's width in pixels; a long series keeps its lowest and highest point in each
_ROW_PIXELS, _CHART_PIXELS = 17, 220  # the height of a named row, and of a chart without such rows
_MAX_TICKS = 6  # as many as fit side by side on a phone
_NEW_PERIOD = {"%H:%M": ("00:00", "%d %b"), "%b": ("Jan", "%Y")}  # a tick that begins a day or a year names that
_TIME_STEPS = {
    "%H:%M": ("1min", "5min", "15min", "30min", "1h", "2h", "3h", "6h", "12h"),
    "%d %b": ("1D", "2D", "3D", "7D", "14D"),
    "%b": ("MS", "2MS", "QS", "2QS"),
    "%Y": ("YS", "2YS", "5YS", "20YS", "100YS"),
}
Scale = Callable[[Any], Array]


def chart_html(chart: Chart) -> Markup:
    series = [one for one in chart.series if len(one.x)]
    xs = [_numeric(one.x) for one in series] + [np.zeros(1) for one in series if one.style == "bars"]
    ys = [_numeric(values) for one in series for values in (one.y, one.low) if values is not None]
    x_span, y_span = _axis_range(xs), (len(chart.rows) - 0.5, -0.5) if chart.rows else _axis_range(ys)
    x_scale, y_scale = _scale(*x_span), _scale(*y_span[::-1])
    is_time = any(isinstance(one.x, pd.DatetimeIndex) for one in series)
    x_ticks = _time_ticks(*x_span) if is_time else _ticks(*x_span, xs)
    y_ticks = dict(enumerate(chart.rows)) if chart.rows else _ticks(*y_span, ys)
    grid = []
    for value, text in x_ticks.items():
        x = _percent(x_scale(value))
        grid += [tag("line", x1=x, x2=x, y2="100%"), tag("text", text, x=x, y="100%", dy=16, class_="x")]
    for value, text in y_ticks.items():
        y = _percent(y_scale(value))
        grid += [tag("line", y1=y, y2=y, x2="100%"), tag("text", text, x=-6, y=y, dy=4, class_="y")]
    marks = (mark for one in series for mark in _marks(one, x_scale, y_scale))
    height = _ROW_PIXELS * (len(chart.rows) + 1) if chart.rows else _CHART_PIXELS
    margin = f"padding-left:min(45%,{1.5 + 0.9 * max(map(len, y_ticks.values()), default=0):.0f}ch)"
    plot = tag("svg", tag("g", grid, class_="grid"), marks, height=height, role="img", aria_label=chart.title)
    return tag(
        "section",
        tag("h2", chart.title),
        tag("p", chart.caption, class_="caption") if chart.caption else "",
        tag("ul", (tag("li", _swatch(one), one.label) for one in series if one.label), class_="legend"),
        tag("div", chart.y_label, class_="axis"),
        tag("div", plot, tag("div", chart.x_label, class_="axis x"), class_="plot", style=margin),
        class_="chart",
    )


def _marks(series: Series, x_scale: Scale, y_scale: Scale) -> Iterator[Markup]:
    x, colour = x_scale(series.x), series.colour
    y = np.zeros(len(x)) if series.y is None else y_scale(series.y)
    if series.style in ("line", "dashed", "band"):
        if series.style == "band":
            low = y_scale(series.low)
            kept = np.isfinite(y + low)
            edges = [*_thinned(x[kept], y[kept]).T, *_thinned(x[kept], low[kept]).T[::-1]]
            path = tag("path", d=_path(np.array(edges).reshape(-1, 2).T), fill=colour, class_="band")
        else:
            path = tag("path", d=_path(_thinned(x, y)), stroke=colour, class_=series.style)
        yield tag("svg", path, viewBox="0 0 100 100", preserveAspectRatio="none")
        return
    for at in np.flatnonzero(np.isfinite(x + y)).tolist():
        tip, here, level = tag("title", series.tips[at]) if len(series.tips) else "", _percent(x[at]), _percent(y[at])
        if series.style == "rules":
            yield tag("line", tip, x1=here, x2=here, y2="100%", stroke=colour, class_="rules")
        elif series.style == "bars":
            yield tag("line", tip, x1=_percent(x_scale(0)), x2=here, y1=level, y2=level, stroke=colour, class_="bars")
        else:
            yield tag("circle", tip, cx=here, cy=level, **_circle(series))


def _circle(series: Series) -> dict[str, Any]:
    return {"r": 3.5, "fill": series.colour} if series.style == "dots" else {"r": 6.5, "stroke": series.colour}


def _swatch(series: Series) -> Markup:
    if series.style in ("dots", "rings"):
        mark = tag("circle", **_circle(series))
    elif series.style == "band":
        mark = tag("path", d="M-11-6H11V6H-11", fill=series.colour, class_="band")
    else:
        line = "M0-8V8" if series.style == "rules" else "M-11 0H11"
        mark = tag("path", d=line, stroke=series.colour, class_=series.style)
    return tag("svg", mark, viewBox="-12 -8 24 16", aria_hidden="true")


def _thinned(x: Array, y: Array) -> Array:
    """The points that decide what a line looks like: no peak is lost, and no gap wider than a column."""
    if len(x) <= 2 * _PIXEL_COLUMNS:
        return np.array([x, y])
    column = (x * _PIXEL_COLUMNS / 100).astype(int)
    starts = np.flatnonzero(np.diff(column, prepend=-1))
    kept = np.unique([np.lexsort((sign * y, column))[starts] for sign in (1, -1)])
    return np.array([x[kept], y[kept]])


def _path(points: Array) -> str:
    known = np.asarray(np.isfinite(points).all(axis=0))
    starts = (known & ~np.r_[False, known[:-1]])[known]
    # "h0" makes a point that stands alone visible.
    steps = zip(starts, *points[:, known], strict=True)
    return "".join(f"M{x:.2f} {y:.2f}h0" if start else f"L{x:.2f} {y:.2f}" for start, x, y in steps)


def _numeric(values: Any) -> Array:
    """Times become seconds on the wall clock."""
    if isinstance(values, pd.DatetimeIndex):
        return (values.tz_localize(None) - pd.Timestamp(0)).total_seconds().to_numpy()
    return np.asarray(values, dtype=float)


def _axis_range(parts: list[Array]) -> tuple[float, float]:
    """The range of an axis: 3% wider than the values on each side, or a tenth of a lone value, but at most an hour."""
    values = np.concatenate([[], *parts])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = 0.03 * (high - low) if high - low > 1e-9 * abs(high) else min(abs(high) / 10, 3600) or 1.0
    return low - margin, high + margin


def _scale(start: float, end: float) -> Scale:
    return lambda values: 100 * (_numeric(values) - start) / (end - start)


def _percent(value: Any) -> str:
    return f"{value:.2f}%"


def _ticks(low: float, high: float, parts: list[Array]) -> dict[Any, str]:
    ticks = style.round_values(low, high, _MAX_TICKS)
    if all((part == part.round()).all() for part in parts):  # counts
        ticks = ticks[np.isclose(ticks, ticks.round())]
    return {tick: f"{tick:z,.10g}" for tick in ticks}


def _time_ticks(low: float, high: float) -> dict[Any, str]:
    start, end = pd.to_datetime([low, high], unit="s").round("s")
    for form, steps in _TIME_STEPS.items():
        for step in steps:
            first = start.ceil(step) if form == "%H:%M" else start.ceil("D")
            ticks = pd.date_range(first, periods=_MAX_TICKS, freq=step, unit="s")
            if ticks[-1].to_datetime64() > end.to_datetime64():
                ticks = ticks[ticks <= end]
                begins, larger = _NEW_PERIOD.get(form, ("", form))
                texts = np.where(ticks.strftime(form) == begins, ticks.strftime(larger), ticks.strftime(form)).tolist()
                return dict(zip(_numeric(ticks), texts, strict=True))
    return {}
