"""What a result has to show, apart from how it is drawn. A view fills a `Page`; HTML and matplotlib read it.

A *place* numbers nodes and links in one sequence: a node's index, or the number of nodes plus a link's index.
Values are in the units that their labels give.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from leakkit._types import Array
from leakkit.network import Network


@dataclass(frozen=True, eq=False)
class Layer:
    """Places that share a legend entry. Links are drawn whole as "line" or "outline", and otherwise at the middle."""

    label: str
    places: Array
    shape: Literal["outline", "line", "dot", "circle", "square", "diamond", "triangle", "cross"]
    colour: str
    size: float = 9.0  # pixels


@dataclass(frozen=True, eq=False)
class Map:
    """`layers` lie over the grey network, the first on top. `labels` are printed, and `tips` shown on hover."""

    net: Network
    title: str
    layers: Sequence[Layer]
    labels: Mapping[int, str] = field(default_factory=dict)
    tips: Mapping[int, str] = field(default_factory=dict)
    close_up: Sequence[int] = ()  # the places that a second panel shows
    close_up_title: str = "Search area"
    draws_close_up: bool = False  # whether matplotlib draws that panel


@dataclass(frozen=True, eq=False)
class Series:
    """`x` holds numbers or times. A "band" runs from `low` to `y`, "bars" from 0 to `x`, and "rules" have no `y`."""

    label: str
    x: Any
    y: Any
    style: Literal["line", "dashed", "band", "dots", "rings", "bars", "rules"]
    colour: str
    low: Any = None
    tips: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    """With `rows`, the y axis lists those names from the top, and `y` counts them from 0."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    rows: Sequence[str] = ()
    caption: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    """`columns` holds text by heading. A row with a place shows it on the map when chosen."""

    title: str
    columns: Mapping[str, Sequence[str]]
    places: Sequence[int] = ()
    caption: str = ""
    folded: bool = False
    opens_sections: bool = False  # whether each row leads to the page's section of its number

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))


@dataclass(frozen=True, eq=False)
class Features:
    """The rows of a GeoJSON file. Links are lines, or their middles with `as_points`."""

    rows: pd.DataFrame
    places: Array
    as_points: bool | Array = False  # for all rows, or for each


Figure = Map | Chart


@dataclass(frozen=True, eq=False)
class Section:
    """A part of a page that is repeated, such as that of each zone."""

    title: str
    warnings: Sequence[str]
    facts: Mapping[str, str]
    chart: Chart | None
    tables: Sequence[Table]
    notes: Sequence[str]


@dataclass(frozen=True, eq=False)
class Page:
    """One result, ready to be shown."""

    title: str
    answer: str
    figures: Mapping[str, Figure]  # by the name that `.plot()` takes; the first is its default, and follows the answer
    tables: Sequence[Table] = ()  # the first follows the first figure, and the others follow the charts
    facts: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()  # these and the notices stand under the answer
    notices: Sequence[str] = ()
    notes: Sequence[str] = ()  # these and the assumptions end the page
    assumptions: Sequence[str] = ()
    net: Network | None = None
    features: Features | None = None
    extra: Mapping[str, Figure] = field(default_factory=dict)  # figures that only `.plot()` draws
    figure_named: Callable[[str], Figure] | None = None  # the figure of a sensor, zone or metric, for `.plot()`
    sections: Sequence[Section] = ()  # these follow the tables
    is_job_sheet: bool = False  # if so, it prints on one page: the answer, the first figure and the open tables
