"""The links that have a status, and their simple controls, as tables for the kernel."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import CONTROL_KINDS, LINK_KINDS
from leakkit.epanet.model import AT_LIMIT, CLOSED, OPEN, Control, Model, power_law
from leakkit.epanet.power import HORSEPOWER, LIFT
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import tables

Segment = tuple[float, float, float]
_LEAST_SLOPE = 1e-6  # ft per ft³/s, of a valve's head-loss curve; TINY in EPANET


def minor_loss_factor(model: Model) -> float:
    """A minor loss over K·q²/d⁴, with EPANET's constant; equation 12 in docs/methods/solver.md."""
    return 0.02517 * FOOT**5 / model.units.cfs_si**2


def device_tables(model: Model, parent: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """A record for each of the model's links in `parent`, or for its half from `start` to `end`; and their curves."""
    links, nodes, devices = model.links, model.nodes, np.zeros(len(parent), tables.DEVICE)
    devices["kind"] = kind = (links.kind[parent][:, None] == np.array(LINK_KINDS)).argmax(axis=1)
    devices["parent"], devices["start"], devices["end"] = parent, start, end
    devices["factor"], devices["minor"] = minor_loss_factor(model), links.minor_loss[parent]
    held = np.where(kind == tables.PRV, links.end[parent], links.start[parent])
    devices["elevation"] = np.where((kind == tables.PRV) | (kind == tables.PSV), nodes.elevation[held], 0.0)
    is_tank = nodes.kind == "tank"
    full = np.where(is_tank & ~nodes.can_overflow, nodes.elevation + nodes.max_level - AT_LIMIT, np.inf)
    empty = np.where(is_tank, nodes.elevation + nodes.min_level + AT_LIMIT, -np.inf)
    for side, node in (("start", start), ("end", end)):
        at = np.minimum(node, len(is_tank))  # all midpoints are alike
        devices[f"{side}_full"], devices[f"{side}_empty"] = np.append(full, np.inf)[at], np.append(empty, -np.inf)[at]
    segments: list[Segment] = []
    for index in np.flatnonzero(np.isin(kind, (tables.PUMP, tables.GPV, tables.PCV))).tolist():
        fields, lines = _curve_of(model, int(parent[index]))
        for name, value in {**fields, "first": len(segments), "last": len(segments) + len(lines)}.items():
            devices[name][index] = value
        segments += lines
    return devices, np.array(segments, tables.SEGMENT)


def _curve_of(model: Model, link: int) -> tuple[dict[str, float], list[Segment]]:
    """The fields of DEVICE that describe the curve of a pump, GPV or PCV, and the segments of that curve."""
    kind, curve = model.links.kind[link], model.links.curves.get(link)
    if kind == "pcv":
        return {}, _capacity_curve(curve)
    if curve is None:
        lift = model.links.power[link] / HORSEPOWER * LIFT * FOOT * model.units.cfs_si  # × flow
        fields = {"exponent": -1.0, "factor": lift, "design_flow": model.units.cfs_si}
        return {"law": tables.CONSTANT_POWER, **fields}, []
    if kind == "gpv":
        least = _LEAST_SLOPE * FOOT / model.units.cfs_si
        return {}, [(start, intercept, max(slope, least)) for start, intercept, slope in segments_of(curve)]
    if law := power_law(curve):
        fields = dict(zip(("shutoff", "factor", "exponent"), law, strict=True))
        return {"law": tables.POWER_LAW, "design_flow": curve[len(curve) // 2, 0], **fields}, []
    return {"law": tables.CURVE, "shutoff": curve[0, 1], "design_flow": curve[[0, -1], 0].mean()}, segments_of(curve)


def segments_of(curve: Array) -> list[Segment]:
    """The straight lines between the points of a curve. A single point is joined to the origin."""
    x, y = curve.T if len(curve) > 1 else np.array([(0, 0), curve[0]]).T
    slope = np.diff(y) / np.diff(x)
    return list(zip(x[:-1].tolist(), (y[:-1] - slope * x[:-1]).tolist(), slope.tolist(), strict=True))


def _capacity_curve(curve: Array | None) -> list[Segment]:
    """A positional valve's flow coefficient as a share of the open valve's, against its opening in percent."""
    if curve is None:
        return [(0.0, 0.0, 0.01)]
    points = curve if curve[0, 0] <= 0 else np.vstack([(0, 0), curve])
    x, y = points[-1].tolist()
    slope = (1 - y) / (1 - x or 1e-30)  # past its last point EPANET aims at (1, 1), although its axes are percentages
    lines = [*(segments_of(points) if len(points) > 1 else []), (x, y - slope * x, slope)]
    return [(start, intercept / 100, slope / 100) for start, intercept, slope in lines]


def as_speed(is_pump: Any, setting: Any) -> Array:
    """The kernel's form of a setting: an open pump has speed 1, and one at speed 0 is closed."""
    return np.where(is_pump & (setting == OPEN), 1.0, np.where(is_pump & (setting == 0), CLOSED, setting))


def control_table(model: Model, controls: Iterable[Control], device_of: Array, heads: int) -> Array:
    """The simple controls of a snapshot. `heads` is the row of the first node's head."""
    records = []
    for one in controls:
        is_pump = model.links.kind[one.link] == "pump"
        setting = float(as_speed(is_pump, one.setting))
        working = tables.ACTIVE if math.isfinite(setting) and not is_pump else tables.OPEN
        status, kind = tables.CLOSED if setting == CLOSED else working, CONTROL_KINDS.index(one.kind)
        trigger = one.trigger
        if one.node >= 0 and model.nodes.kind[one.node] == "reservoir":  # EPANET compares volumes, which are all 0
            trigger = math.inf if one.kind == "below" else -math.inf
        records.append((trigger, setting, status, kind, device_of[one.link], heads + one.node, tables.ZERO))
    return np.array(records, tables.CONTROL)
