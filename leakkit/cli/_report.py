"""The report and the GeoJSON file that a command writes under --out."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.network import Network

PAGE = "report.html"
Crs = Annotated[
    str | None,
    Option(
        "--crs",
        metavar="CODE",
        help="The model's coordinate system, as EPSG:32636. Files under --out then give longitude and latitude.",
    ),
]


def check_crs(crs: str | None, net: "Network", out: Path | None) -> None:
    """Call it before the work, so that a wrong code costs no wait."""
    if crs is None:
        return
    from leakkit.report.geojson import to_wgs84

    if out is None:
        raise OptionError("--crs converts the files under --out. Give --out too.")
    to_wgs84(net, crs)


def save(result: Any, out: Path, geojson: str | None = None, crs: str | None = None) -> None:
    from leakkit import report

    if geojson is not None:
        report.write_geojson(result, out / geojson, crs=crs)
    report.write_report(result, out / PAGE, crs=crs)
