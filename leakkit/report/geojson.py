"""GeoJSON for QGIS and web maps, and the conversion to longitude and latitude."""

import json
import warnings
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.errors import LeakkitWarning, OptionError
from leakkit.network import Network
from leakkit.report.content import Features
from leakkit.report.plan import Plan, surveyed
from leakkit.report.style import short

_VERSION = 1
_DEGREE_DIGITS = 8  # about a millimetre
_BEYOND = 3.0  # degrees by which a network may lie outside its system's area, as utilities stretch a zone


def on_earth(net: Network, crs: str | int) -> Plan:
    """The network in WGS 84 longitude and latitude, from coordinates in the system `crs`."""
    import pyproj

    plan, option = surveyed(net), f"--crs (crs=) {crs}"
    try:
        system = pyproj.CRS.from_user_input(crs)
        if not (system.is_projected or system.is_geographic):
            raise OptionError(f"{option} is {system.name}, which does not give positions on a map.")
        convert = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
    except (pyproj.exceptions.ProjError, UnicodeError):
        raise OptionError(f"{option} is not a known coordinate system. Name the model's, as EPSG:32636.") from None
    if np.isnan(plan.nodes).all():
        raise OptionError(f"{option}: {net.name} has no coordinates to convert.")
    points = np.r_[plan.nodes, plan.points]
    known = np.isfinite(points)
    east, north = (np.array(one) for one in convert(points.real[known].tolist(), points.imag[known].tolist()))
    if not (possible := (np.abs(east) <= 180) & (np.abs(north) <= 90)).all():
        wrong = points[known][possible.argmin()]
        where = f"{net.name} has a point at {wrong.real:.10g}, {wrong.imag:.10g}"
        raise OptionError(f"{option}: {where}, which is nowhere on Earth in {system.name}.")
    _warn_if_far(system, float(np.median(east)), float(np.median(north)), f"{option} puts {net.name}")
    points[known] = east + 1j * north
    return Plan(points[: len(plan.nodes)], points[len(plan.nodes) :], plan.first)


def _warn_if_far(system: Any, east: float, north: float, what: str) -> None:
    if (area := system.area_of_use) is None:
        return
    width = (area.east - area.west) % 360 or 360
    if (east - area.west + _BEYOND) % 360 > width + 2 * _BEYOND or not -_BEYOND <= north - area.south <= (
        area.north - area.south + _BEYOND
    ):
        where = f"at latitude {north:.2f} and longitude {east:.2f}, outside the area of {system.name}"
        warnings.warn(f"{what} {where}. Check the code.", LeakkitWarning, stacklevel=2)


def collection(net: Network, features: Features, crs: str | int | None) -> str:
    """A feature a line. What has no coordinates has no geometry: a computed layout is no place to dig."""
    plan = surveyed(net) if crs is None else on_earth(net, crs)
    about = {"version": _VERSION, "network": short(net.name), "coordinates": "model" if crs is None else "WGS 84"}
    rows = features.rows.replace([np.inf, -np.inf], np.nan).astype(object)
    lines = []
    for place, row in zip(features.places, rows.where(rows.notna(), None).to_dict("records"), strict=True):
        link = place - len(plan.nodes)
        points = plan.centres[place : place + 1] if link < 0 or features.as_points else plan.path(link)
        is_known = np.isfinite(points).all() and (link < 0 or np.isfinite(plan.path(link)).all())
        geometry = _geometry(points if crs is None else points.round(_DEGREE_DIGITS)) if is_known else None
        lines.append(_json({"type": "Feature", "properties": row, "geometry": geometry}))
    head = f'{{"type": "FeatureCollection", "leakkit": {_json(about)}, "features": [\n'
    return head + ",\n".join(lines) + "\n]}\n"


def _geometry(points: Array) -> dict[str, Any]:
    pairs = [[point.real, point.imag] for point in points.tolist()]
    return {"type": "LineString", "coordinates": pairs} if pairs[1:] else {"type": "Point", "coordinates": pairs[0]}


def _json(content: Any) -> str:
    return json.dumps(content, allow_nan=False, default=lambda time: time.isoformat())
