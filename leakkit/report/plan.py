"""Where each node and link lies. Points are complex numbers, x + iy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leakkit._types import Array
from leakkit.network import Network
from leakkit.report import layout

_METRES_A_DEGREE = 111_200


@dataclass(frozen=True, eq=False)
class Plan:
    """Link `i` runs through `points[first[i] : first[i + 1]]`, from its start node to its end node."""

    nodes: Array
    points: Array
    first: Array
    note: str = ""

    def path(self, link: int) -> Array:
        return self.points[self.first[link] : self.first[link + 1]]

    @cached_property
    def _along(self) -> Array:
        steps = np.nan_to_num(np.abs(np.diff(self.points)))
        steps[self.first[1:-1] - 1] = 0
        return np.r_[0, np.cumsum(steps)]

    @cached_property
    def lengths(self) -> Array:
        """Of the links as drawn."""
        return self._along[self.first[1:] - 1] - self._along[self.first[:-1]]

    @cached_property
    def centres(self) -> Array:
        """By place: a node, or the point half-way along a link."""
        half = self._along[self.first[:-1]] + self.lengths / 2
        at = np.clip(np.searchsorted(self._along, half) - 1, self.first[:-1], self.first[1:] - 2)
        share = (half - self._along[at]) / np.maximum(self._along[at + 1] - self._along[at], 1e-300)
        return np.r_[self.nodes, self.points[at] + share.clip(0, 1) * (self.points[at + 1] - self.points[at])]

    def whole(self) -> Array:
        """Left, bottom, right and top, without the odd node that was left at 0, 0 or mistyped."""
        low, high = np.quantile([self.nodes.real, self.nodes.imag], [0.02, 0.98], axis=1, method="nearest")
        reach = 10 * np.hypot(*(high - low)) or np.inf
        return _box(self.points[np.abs(self.points - complex(*(low + high) / 2)) <= reach])

    def around(self, places: Array) -> Array:
        """The same for `places`, with enough of the streets around them to find one's way."""
        links = places[places >= len(self.nodes)] - len(self.nodes)
        box = _box(np.concatenate([self.centres[places], *map(self.path, links)]))
        margin = 0.15 * (box[2:] - box[:2]).max() + 1.8 * self.usual_length
        wider, whole = box + margin * np.array([-1, -1, 1, 1]), self.whole()
        return whole if (wider[2:] - wider[:2] > whole[2:] - whole[:2]).all() else wider

    @cached_property
    def usual_length(self) -> float:
        return float(np.median(self.lengths[self.lengths > 0])) if (self.lengths > 0).any() else 1.0


def surveyed(net: Network) -> Plan:
    """The coordinates of the file, with NaN where it has none. Nodes that all lie on one spot have none."""
    nodes = net.model.nodes.xy @ np.array([1, 1j])
    known = np.isfinite(nodes)
    return _joined(net, np.where(known & (len(np.unique(nodes[known])) > 1), nodes, np.nan), net.model.links.vertices)


def drawn(net: Network) -> Plan:
    """A plan in which everything has a position, and a circle is round."""
    plan = surveyed(net)
    missing = int(np.isnan(plan.nodes).sum())
    if missing > len(plan.nodes) / 2:
        lack = "no coordinates" if missing == len(plan.nodes) else "coordinates for too few nodes"
        note = f"The network file has {lack}, so this layout is computed. It shows what joins what, not where."
        return _joined(net, layout.computed(net.model), {}, note)
    if missing:
        note = f"Nodes without coordinates ({missing:,} of {len(plan.nodes):,}) are drawn beside their neighbours."
        plan = _joined(net, layout.filled(net.model, plan.nodes), net.model.links.vertices, note)
    if _is_in_degrees(net, plan):
        narrow = np.cos(np.radians(np.median(plan.nodes.imag)))
        nodes, points = (narrow * one.real + 1j * one.imag for one in (plan.nodes, plan.points))
        return Plan(nodes, points, plan.first, plan.note)
    return plan


def metres_per_unit(net: Network, plan: Plan) -> float | None:
    """The scale of the plan, if the lengths of the pipes agree on one."""
    ratios = _ratios(net, plan)
    if len(ratios) < 3 or np.isnan(surveyed(net).nodes).mean() > 0.5:
        return None
    scale = float(np.median(ratios))
    return scale if (np.abs(ratios / scale - 1) < 0.1).mean() > 0.7 else None


def _is_in_degrees(net: Network, plan: Plan) -> bool:
    ratios, in_range = _ratios(net, plan), np.abs(plan.nodes.real).max() <= 360 and np.abs(plan.nodes.imag).max() < 89
    return bool(in_range and len(ratios) and 0.3 < np.median(ratios) / _METRES_A_DEGREE < 2)


def _ratios(net: Network, plan: Plan) -> Array:
    used = net.model.links.is_pipe & (plan.lengths > 0)
    return net.model.links.length[used] / plan.lengths[used]


def _joined(net: Network, nodes: Array, vertices: dict[int, Array], note: str = "") -> Plan:
    links = net.model.links
    counts = np.full(len(links.id), 2)
    counts[list(vertices)] += np.array([len(one) for one in vertices.values()], dtype=int)
    first = np.r_[0, np.cumsum(counts)]
    points = np.empty(first[-1], dtype=complex)
    points[first[:-1]], points[first[1:] - 1] = nodes[links.start], nodes[links.end]
    for link, bends in vertices.items():
        points[first[link] + 1 : first[link + 1] - 1] = bends @ np.array([1, 1j])
    return Plan(nodes, points, first, note)


def _box(points: Array) -> Array:
    return np.array([points.real.min(), points.imag.min(), points.real.max(), points.imag.max()])
