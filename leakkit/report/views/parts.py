"""Pieces that several views share."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.network import Network
from leakkit.network.sensors import LINK_KINDS
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Layer, Map, Series, Table

_MAX_TABLE_ROWS = 1000  # a budget for the size of the page
_LINE_WIDTHS = (6.0, 3.0)  # pixels, of the top class and the bottom one
_SKEWED_QUANTILES = (0.4, 0.7, 0.87, 0.96)  # class bounds that leave ever fewer elements towards the top; our choice
_HEADINGS = {"deviation": "Its standard deviation", "std": "Standard deviation", "p05": "5%", "p95": "95%"}
_FLOW_KINDS = ("flow", "demand", "leak", "total")


def link_places(net: Network, links: Iterable[str]) -> Array:
    return len(net.node_ids) + net.find("link", links)


def sensor_places(net: Network, labels: Iterable[str]) -> Array:
    """The places of sensors with labels such as "pressure:n1"."""
    parts = [label.partition(":") for label in labels]
    places = [link_places(net, [name]) if kind in LINK_KINDS else net.find("node", [name]) for kind, _, name in parts]
    return np.array(places, dtype=int).ravel()


def kind_of(label: str) -> str:
    return label.partition(":")[0]


def element_of(label: str) -> str:
    return label.partition(":")[2]


def unit_of(kind: str) -> tuple[float, str]:
    """The factor from SI to the unit in which a kind of reading is shown, and that unit."""
    return (1e3, "L/s") if kind in _FLOW_KINDS else (1, "" if kind in ("status", "setting") else "m")


def axis_label(kind: str) -> str:
    unit = unit_of(kind)[1]
    return f"{kind.capitalize()} ({unit})" if unit else kind.capitalize()


def sensor_layers(
    net: Network, labels: Sequence[str], adjective: str = "", colour: str = style.BLUE, size: float = 9
) -> list[Layer]:
    layers = []
    groups: tuple[tuple[str, Any, tuple[str, ...]], ...] = (
        ("pressure sensor", "circle", ("pressure", "head")),
        ("flow meter", "diamond", ("flow",)),
        ("level sensor", "triangle", ("level",)),
    )
    for name, shape, kinds in groups:
        places = sensor_places(net, [label for label in labels if kind_of(label) in kinds])
        layers.append(Layer(f"{adjective} {name}".strip().capitalize(), places, shape, colour, size))
    return layers


def sensor_tips(net: Network, labels: Sequence[str], adjective: str = "") -> dict[int, str]:
    tips: dict[int, list[str]] = {}
    for label, place in zip(labels, sensor_places(net, labels), strict=True):
        tips.setdefault(place, []).append(f"{adjective} {kind_of(label)} sensor".strip().capitalize())
    return {place: "\n".join(lines) for place, lines in tips.items()}


def merged_tips(*tips: dict[int, str]) -> dict[int, str]:
    return {place: "\n".join(one[place] for one in tips if place in one) for some in tips for place in some}


def sensor_count(labels: Iterable[str]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in Counter(map(kind_of, labels)).items()) or "none"


def source_layer(net: Network) -> Layer:
    return Layer("Tank or reservoir", np.arange(net.n_junctions, len(net.node_ids)), "square", style.GREY, 12)


def class_layers(places: Array, values: Any, least: Sequence[float], labels: Sequence[str], shape: Any) -> list[Layer]:
    """A layer for each of up to five classes, from the top down. `least` is where each begins."""
    values = np.asarray(values, dtype=float)
    grade = np.where(np.isnan(values), -1, (values[:, None] < np.array(least)).sum(axis=1))
    dot = float(np.clip(200 / max(len(places), 1) ** 0.5, 3, 10))  # pixels; more dots must be smaller
    sizes = np.linspace(*_LINE_WIDTHS, len(least)).tolist() if shape == "line" else [dot] * len(least)
    looks = enumerate(zip(labels, style.shades(len(least)), sizes, strict=True))
    return [Layer(label, places[grade == at], shape, colour, size) for at, (label, colour, size) in looks]


def value_layers(places: Array, values: Any, unit: str, shape: Any, *, is_skewed: bool = False) -> list[Layer]:
    """Classes with round bounds: evenly spaced between all but the outer 2% of the values, or at quantiles."""
    values = np.asarray(values, dtype=float)
    if not len(known := values[np.isfinite(values)]):
        return []
    low, high = np.quantile(known, [0.02, 0.98])
    bounds = style.round_values(low + 1e-6 * (high - low), high, 4)[::-1].tolist()
    if is_skewed:
        bounds = sorted({float(f"{one:.1g}") for one in np.quantile(known, _SKEWED_QUANTILES)}, reverse=True)
    texts, unit = [f"{bound:z,.6g}" for bound in bounds], _suffix(unit)
    between = [f"{below} to {above}{unit}" for above, below in pairwise(texts)]
    labels = [f"{texts[0]}{unit} or more", *between, f"Under {texts[-1]}{unit}"]
    layers = class_layers(places, values, [*bounds, -np.inf], labels, shape)
    # Every pipe has a colour here, so the lines must leave room for one another.
    return [replace(layer, size=0.7 * layer.size) for layer in layers] if shape == "line" else layers


def value_map(net: Network, title: str, places: Array, values: Any, unit: str, is_skewed: bool = False) -> Map:
    """Nodes or links, coloured by their values."""
    shape, values = "line" if (places >= len(net.node_ids)).any() else "dot", np.asarray(values, dtype=float)
    tips = {at: f"{value:z,.5g}{_suffix(unit)}" for at, value in zip(places, values, strict=True) if pd.notna(value)}
    return Map(
        net, title, [source_layer(net), *value_layers(places, values, unit, shape, is_skewed=is_skewed)], tips=tips
    )


def _suffix(unit: str) -> str:
    return f" {unit}" if unit.strip("%") else unit


def lines(x: Any, table: pd.DataFrame) -> list[Series]:
    """A line for each column, or their range where there are too many to tell apart."""
    if table.shape[1] > len(style.SERIES):
        return band_and_median(
            x, table.min(axis=1), table.median(axis=1), table.max(axis=1), f"Range of all {table.shape[1]:,}"
        )
    columns = zip(table.items(), style.SERIES, strict=False)
    return [Series(str(name), x, values, "line", colour) for (name, values), colour in columns]


def band_and_median(x: Any, low: Any, median: Any, high: Any, label: str) -> list[Series]:
    return [Series(label, x, high, "band", style.SKY, low=low), Series("Median", x, median, "line", style.BLUE)]


def bars_and_dots(pair: dict[str, pd.Series], unit: str) -> list[Series]:
    """A row for each sensor, with the first values as bars and the second as dots."""
    looks: Any = zip(pair.items(), ("bars", "dots"), (style.SKY, style.INK), strict=True)
    return [
        Series(name, one, range(len(one)), mark, colour, tips=[f"{text} {unit}" for text in formatting.numbers(one)])
        for (name, one), mark, colour in looks
    ]


def distribution(title: str, x_label: str, values: Any, y_label: str = "Scenarios") -> Chart:
    return Chart(title, x_label, y_label, histogram("", values, bin_edges(values), style.BLUE))


def histogram(label: str, values: Any, edges: Array, colour: str) -> list[Series]:
    """A shaded area and its outline."""
    values = np.asarray(values, dtype=float)
    x, y = np.repeat(edges, 2), np.pad(np.repeat(np.histogram(values[np.isfinite(values)], edges)[0], 2), 1)
    return [Series(label, x, y, "band", colour, low=np.zeros(len(y))), Series("", x, y, "line", colour)]


def bin_edges(values: Any) -> Array:
    """Equal bins by the square-root rule, from 5 to 40 of them."""
    values = np.asarray(values, dtype=float).ravel()
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = 0.0 if high - low > 1e-9 * max(abs(low), abs(high)) else 0.5
    return np.linspace(low - margin, high + margin, int(np.clip(len(values) ** 0.5, 5, 40)) + 1)


def by_kind(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The rows of a table by sensor, pressures first."""
    return sorted(table.groupby(kind_of), key=lambda pair: pair[0] != "pressure")


def sensor_table(title: str, table: pd.DataFrame, net: Network | None = None, *, folded: bool = False) -> Table:
    """A table of SI values and counts by sensor, in the units in which they are shown."""
    shown = table.head(_MAX_TABLE_ROWS)
    units = [unit_of(kind_of(label)) for label in shown.index]
    columns = {"Sensor": list(shown.index), "Unit": [unit for _, unit in units]}
    for name, values in shown.items():
        is_count = values.dtype.kind == "i"
        scaled = values if is_count else values * [factor for factor, _ in units]
        columns[_HEADINGS.get(name, name.capitalize())] = formatting.numbers(scaled, ",.0f" if is_count else ",.3f")
    places = [] if net is None else sensor_places(net, shown.index).tolist()
    return Table(title, columns, places, first_rows_text(len(shown), len(table)), folded)


def time_columns(table: pd.DataFrame, *names: str) -> dict[str, list[str]]:
    return {name.capitalize(): formatting.times(table[name]) for name in names}


def largest_sensors_text(shown: int, count: int) -> str:
    """The end of a sentence about a chart of sensors."""
    return f", at the {shown} of {count:,} sensors where it is largest." if shown < count else "."


def period_text(since: pd.Timestamp, until: pd.Timestamp) -> str:
    return f"{formatting.time(since)} to {formatting.time(until)}" + (f" ({since.tz})" if since.tz else "")


def first_rows_text(shown: int, count: int) -> str:
    return f"These are the first {shown:,} of {count:,}." if count > shown else ""
