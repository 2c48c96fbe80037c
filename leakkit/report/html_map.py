"""A map as HTML: panels, a legend, and the data from which assets/map.js draws."""

import json
from typing import Any

import numpy as np

from leakkit._text import visible
from leakkit._types import Array
from leakkit.report import style
from leakkit.report.background import Background
from leakkit.report.content import Layer, Map
from leakkit.report.geometry import for_drawing, metres_per_unit
from leakkit.report.markup import Markup, tag

_GRID_STEPS = 500  # along a median link; points are rounded to this grid, as short integers keep the file small
# Outlines within -1 to 1, with y upwards. Other shapes are round.
SHAPES = {
    "square": [(-0.85, -0.85), (0.85, -0.85), (0.85, 0.85), (-0.85, 0.85)],
    "diamond": [(0, -1.15), (1.15, 0), (0, 1.15), (-1.15, 0)],
    "triangle": [(-1.1, -0.85), (1.1, -0.85), (0, 1.1)],
    "cross": [
        ((corner * 1j**turn).real, (corner * 1j**turn).imag)
        for turn in range(4)
        for corner in (0.42 + 0j, 1.1 + 0.68j, 0.68 + 1.1j)
    ],
}


def map_html(figure: Map, background: Background | None = None) -> Markup:
    data, note = _data(figure, background)
    panels = [_panel("whole", "Whole network", figure)]
    if len(figure.close_up):
        panels.append(_panel("close", figure.close_up_title, figure))
    entries = [tag("li", _swatch(layer), layer.label) for layer in figure.layers if len(layer.places) and layer.label]
    search = tag("input", type="search", placeholder="Find an ID", aria_label="Find a pipe or node by its ID")
    # With no "<" in it, no ID can end the script or start a comment.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return tag(
        "section",
        tag("div", tag("h2", figure.title), Markup(search.removesuffix("</input>")), class_="bar"),
        tag("p", note, class_="notice") if note else "",
        tag("div", panels, class_="panels"),
        tag("noscript", "The map needs JavaScript. Everything else is here without it."),
        tag("ul", entries, class_="legend"),
        tag("p", f"Background: {background.credit}", class_="caption") if background and background.credit else "",
        tag("p", "Drag to move. Scroll or pinch to zoom. Point at a pipe, or tap it, for its ID.", class_="hint"),
        tag("script", Markup(text), type="application/json"),
        class_="map",
    )


def _panel(name: str, title: str, figure: Map) -> Markup:
    buttons = [("in", "+", "Zoom in"), ("out", "−", "Zoom out"), ("whole", "All", "Show the whole network")]
    if name == "close":
        buttons.append(("close", title, f"Show the {title.lower()}"))
    label = f"{title}. {figure.title}. Arrow keys move; + and - zoom."
    canvas = tag("canvas", tabindex=0, role="img", aria_label=label)
    bar = (tag("button", text, type="button", data_go=go, title=hint, aria_label=hint) for go, text, hint in buttons)
    tip = tag("div", class_="tip", role="status", hidden="")
    return tag("div", canvas, tag("div", bar, class_="buttons"), tip, class_="panel", data_view=name)


def _swatch(layer: Layer) -> Markup:
    if layer.shape == "line":
        mark = tag("path", d="M-9 0H9", stroke=layer.colour, stroke_width=layer.size, stroke_linecap="round")
    elif layer.shape == "outline":
        mark = tag("rect", x=-11, y=-6, width=22, height=12, rx=6, fill=style.AREA, stroke=layer.colour)
    elif layer.shape in SHAPES:
        points = " ".join(f"{5 * x:.1f},{-5 * y:.1f}" for x, y in SHAPES[layer.shape])
        mark = tag("polygon", points=points, fill=layer.colour)
    else:
        mark = tag("circle", r=5, fill=layer.colour)
    return tag("svg", mark, viewBox="-12 -8 24 16", aria_hidden="true")


def _data(figure: Map, background: Background | None) -> tuple[dict[str, Any], str]:
    net, geometry = figure.net, for_drawing(figure.net)
    nodes, links, whole = net.model.nodes, net.model.links, geometry.extent()
    unit, corner, scale = geometry.median_length / _GRID_STEPS, complex(*whole[:2]), metres_per_unit(net, geometry)

    def grid(points: Array) -> list[int]:
        return np.rint((points - corner).view(float) / unit).astype(np.int64).tolist()

    boxes = {"whole": whole}
    if len(figure.close_up):
        boxes["close"] = geometry.extent_around(np.array(figure.close_up))
    kinds, kind_of = np.unique(np.r_[nodes.kind, np.where(links.is_pipe, "pipe", links.kind)], return_inverse=True)
    data = {
        "ids": [visible(name) for name in (*nodes.id, *links.id)],
        "kinds": [f"{kind.upper()} valve" if len(kind) == 3 else kind.capitalize() for kind in kinds],
        "kindOf": kind_of.tolist(),
        "centres": grid(geometry.centres),
        "points": grid(geometry.points),
        "counts": np.diff(geometry.offsets).tolist(),
        "metres": np.rint(links.length).astype(np.int64).tolist(),
        "millimetres": np.rint(1e3 * links.diameter).astype(np.int64).tolist(),
        "medianLength": _GRID_STEPS,
        "metresPerUnit": scale and scale * unit,
        "boxes": {name: grid(box.view(complex)) for name, box in boxes.items()},
        "layers": [vars(layer) | {"places": layer.places.tolist()} for layer in figure.layers],
        "labels": [(int(place), visible(text)) for place, text in figure.labels.items()],
        "tips": {int(place): visible(text) for place, text in figure.tips.items()},
        "shapes": SHAPES,
        "colours": {"pipe": style.PIPE, "area": style.AREA, "ink": style.INK, "pointed": style.SKY},
    }
    if background:
        frame = ((background.frame - [corner, 0, 0]) / unit).view(float).tolist()
        data["background"] = {"source": background.source, "frame": frame, "isTiled": background.origin is not None}
    return data, geometry.note
