"""Where each node and link lies. Points are complex numbers, x + iy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leakkit._types import Array
from leakkit.network import Network
from leakkit.report import layout

_METRES_A_DEGREE = 111_200  # of latitude, on a sphere of the Earth's mean radius
# The rest are our estimates of what makes a readable map.
_OUTLIER_DIAGONALS = 10  # diagonals of the box that holds all but the outer 2% of the nodes on each side
_MARGIN_SHARE, _MARGIN_LINKS = 0.15, 1.8  # around a close-up: a share of its size, plus a number of median links
_SCALE_TOLERANCE, _SCALE_AGREEMENT = 0.1, 0.7  # for a scale bar, 70% of the pipes must be drawn to scale within 10%


@dataclass(frozen=True, eq=False)
class Geometry:
    """Link `i` runs through `points[offsets[i] : offsets[i + 1]]`, from its start node to its end node."""

    nodes: Array
    points: Array
    offsets: Array
    note: str = ""
    x_scale: float = 1.0  # the factor on the file's x

    def path(self, link: int) -> Array:
        return self.points[self.offsets[link] : self.offsets[link + 1]]

    @cached_property
    def _chainage(self) -> Array:
        """The distance to each of `points`, along all links laid end to end."""
        steps = np.nan_to_num(np.abs(np.diff(self.points)))
        steps[self.offsets[1:-1] - 1] = 0
        return np.r_[0, np.cumsum(steps)]

    @cached_property
    def lengths(self) -> Array:
        """Of the links as drawn."""
        return self._chainage[self.offsets[1:] - 1] - self._chainage[self.offsets[:-1]]

    @cached_property
    def centres(self) -> Array:
        """By place: a node, or the point half-way along a link."""
        half = self._chainage[self.offsets[:-1]] + self.lengths / 2
        at = np.clip(np.searchsorted(self._chainage, half) - 1, self.offsets[:-1], self.offsets[1:] - 2)
        share = (half - self._chainage[at]) / np.maximum(self._chainage[at + 1] - self._chainage[at], 1e-300)
        return np.r_[self.nodes, self.points[at] + share.clip(0, 1) * (self.points[at + 1] - self.points[at])]

    def extent(self) -> Array:
        """Left, bottom, right and top, without the odd node that was left at 0, 0 or mistyped."""
        low, high = np.quantile([self.nodes.real, self.nodes.imag], [0.02, 0.98], axis=1, method="nearest")
        reach = _OUTLIER_DIAGONALS * np.hypot(*(high - low)) or np.inf
        return _box(self.points[np.abs(self.points - complex(*(low + high) / 2)) <= reach])

    def extent_around(self, places: Array) -> Array:
        """The extent of `places`, with enough of the streets around them to find one's way."""
        links = places[places >= len(self.nodes)] - len(self.nodes)
        box = _box(np.concatenate([self.centres[places], *map(self.path, links)]))
        margin = _MARGIN_SHARE * (box[2:] - box[:2]).max() + _MARGIN_LINKS * self.median_length
        wider, whole = box + margin * np.array([-1, -1, 1, 1]), self.extent()
        return whole if (wider[2:] - wider[:2] > whole[2:] - whole[:2]).all() else wider

    @cached_property
    def median_length(self) -> float:
        return float(np.median(self.lengths[self.lengths > 0])) if (self.lengths > 0).any() else 1.0


def from_file(net: Network) -> Geometry:
    """The coordinates of the file, with NaN where it has none. Nodes that all lie on one spot have none."""
    nodes = net.model.nodes.xy @ np.array([1, 1j])
    known = np.isfinite(nodes)
    known &= len(np.unique(nodes[known])) > 1
    return _with_links(net, np.where(known, nodes, np.nan), net.model.links.vertices)


def for_drawing(net: Network) -> Geometry:
    """A position for every element, at the same scale in x and y."""
    geometry = from_file(net)
    missing = int(np.isnan(geometry.nodes).sum())
    if missing > len(geometry.nodes) / 2:
        lack = "no coordinates" if missing == len(geometry.nodes) else "coordinates for too few nodes"
        note = f"The network file has {lack}, so this layout is computed. It shows what joins what, not where."
        return _with_links(net, layout.compute(net.model), {}, note)
    if missing:
        note = f"Nodes without coordinates ({missing:,} of {len(geometry.nodes):,}) are drawn beside their neighbours."
        geometry = _with_links(net, layout.fill_missing(net.model, geometry.nodes), net.model.links.vertices, note)
    if _is_in_degrees(net, geometry):
        x_scale = np.cos(np.radians(np.median(geometry.nodes.imag)))
        nodes, points = (x_scale * one.real + 1j * one.imag for one in (geometry.nodes, geometry.points))
        return Geometry(nodes, points, geometry.offsets, geometry.note, float(x_scale))
    return geometry


def metres_per_unit(net: Network, geometry: Geometry) -> float | None:
    """The scale of the drawing, if the lengths of the pipes agree on one."""
    ratios = _length_ratios(net, geometry)
    if len(ratios) < 3 or np.isnan(from_file(net).nodes).mean() > 0.5:
        return None
    scale = float(np.median(ratios))
    return scale if (np.abs(ratios / scale - 1) < _SCALE_TOLERANCE).mean() > _SCALE_AGREEMENT else None


def _is_in_degrees(net: Network, geometry: Geometry) -> bool:
    """Whether a unit is about a degree long. One of longitude is 0.3 of one of latitude at 72° north or south."""
    ratios, nodes = _length_ratios(net, geometry), geometry.nodes
    in_range = np.abs(nodes.real).max() <= 360 and np.abs(nodes.imag).max() < 89
    return bool(in_range and len(ratios) and 0.3 < np.median(ratios) / _METRES_A_DEGREE < 2)


def _length_ratios(net: Network, geometry: Geometry) -> Array:
    used = net.model.links.is_pipe & (geometry.lengths > 0)
    return net.model.links.length[used] / geometry.lengths[used]


def _with_links(net: Network, nodes: Array, vertices: dict[int, Array], note: str = "") -> Geometry:
    links = net.model.links
    counts = np.full(len(links.id), 2)
    counts[list(vertices)] += np.array([len(one) for one in vertices.values()], dtype=int)
    offsets = np.r_[0, np.cumsum(counts)]
    points = np.empty(offsets[-1], dtype=complex)
    points[offsets[:-1]], points[offsets[1:] - 1] = nodes[links.start], nodes[links.end]
    for link, bends in vertices.items():
        points[offsets[link] + 1 : offsets[link + 1] - 1] = bends @ np.array([1, 1j])
    return Geometry(nodes, points, offsets, note)


def _box(points: Array) -> Array:
    return np.array([points.real.min(), points.imag.min(), points.real.max(), points.imag.max()])
