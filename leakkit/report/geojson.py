"""GeoJSON for QGIS and web maps, and the conversion to longitude and latitude."""

import json
from typing import Any

import numpy as np

from leakkit._checks import warn
from leakkit._json import plain
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.network import Network
from leakkit.report.content import Features
from leakkit.report.formatting import file_name
from leakkit.report.geometry import Geometry, from_file

_VERSION = 1
_DEGREE_DIGITS = 8  # about a millimetre
_AREA_MARGIN = 3.0  # degrees by which a network may lie outside its system's area: half a UTM zone, our estimate


def to_wgs84(net: Network, crs: str | int) -> Geometry:
    """The network in WGS 84 longitude and latitude, from coordinates in the system `crs`."""
    geometry = from_file(net)
    points = in_degrees(net, np.r_[geometry.nodes, geometry.points], crs)
    return Geometry(points[: len(geometry.nodes)], points[len(geometry.nodes) :], geometry.offsets)


def in_degrees(net: Network, points: Array, crs: str | int) -> Array:
    """The same for any `points` in the coordinates of `net`."""
    import pyproj

    option, known = f"--crs (crs=) {crs}", np.isfinite(points)
    try:
        system = pyproj.CRS.from_user_input(crs)
        if not (system.is_projected or system.is_geographic):
            raise OptionError(f"{option} is {system.name}, which does not give positions on a map.")
        convert = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
    except (pyproj.exceptions.ProjError, UnicodeError):
        raise OptionError(f"{option} is not a known coordinate system. Name the model's, as EPSG:32636.") from None
    if np.isnan(from_file(net).nodes).all():
        raise OptionError(f"{option}: {net.name} has no coordinates to convert.")
    east, north = (np.array(one) for one in convert(points.real[known].tolist(), points.imag[known].tolist()))
    if not (possible := (np.abs(east) <= 180) & (np.abs(north) <= 90)).all():
        wrong = points[known][possible.argmin()]
        where = f"{net.name} has a point at {wrong.real:.10g}, {wrong.imag:.10g}"
        raise OptionError(f"{option}: {where}, which is nowhere on Earth in {system.name}.")
    _warn_if_far(system, float(np.median(east)), float(np.median(north)), f"{option} puts {net.name}")
    points = points.copy()
    points[known] = east + 1j * north
    return points


def _warn_if_far(system: Any, east: float, north: float, what: str) -> None:
    if (area := system.area_of_use) is None:
        return
    width = (area.east - area.west) % 360 or 360  # an area may span the date line
    is_aside = (east - area.west + _AREA_MARGIN) % 360 > width + 2 * _AREA_MARGIN
    if is_aside or not area.south - _AREA_MARGIN <= north <= area.north + _AREA_MARGIN:
        where = f"at latitude {north:.2f} and longitude {east:.2f}, outside the area of {system.name}"
        warn(f"{what} {where}. Check the code.")


def collection(net: Network, features: Features, crs: str | int | None) -> str:
    """GeoJSON with one feature on each line. A computed layout is never written, as a crew might dig by it."""
    geometry = from_file(net) if crs is None else to_wgs84(net, crs)
    about = {"version": _VERSION, "network": file_name(net.name), "coordinates": "model" if crs is None else "WGS 84"}
    lines = []
    as_points = np.broadcast_to(features.as_points, len(features.places))
    for place, is_point, row in zip(features.places, as_points, plain(features.rows), strict=True):
        link = place - len(geometry.nodes)
        points = geometry.centres[place : place + 1] if link < 0 or is_point else geometry.path(link)
        is_known = np.isfinite(points).all() and (link < 0 or np.isfinite(geometry.path(link)).all())
        shape = _shape(points if crs is None else points.round(_DEGREE_DIGITS)) if is_known else None
        lines.append(json.dumps({"type": "Feature", "properties": row, "geometry": shape}))
    head = f'{{"type": "FeatureCollection", "leakkit": {json.dumps(about)}, "features": [\n'
    return head + ",\n".join(lines) + "\n]}\n"


def _shape(points: Array) -> dict[str, Any]:
    pairs = [[point.real, point.imag] for point in points.tolist()]
    return {"type": "LineString", "coordinates": pairs} if pairs[1:] else {"type": "Point", "coordinates": pairs[0]}
