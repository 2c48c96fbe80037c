"""Results as pages, maps, plots and GeoJSON."""

from typing import TYPE_CHECKING, Any

from leakkit import _files
from leakkit._types import PathLike
from leakkit.errors import OptionError
from leakkit.report import geojson, html_page
from leakkit.report.background import read_background
from leakkit.report.views import page_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["write_geojson", "write_report"]


def write_report(
    result: Any,
    path: PathLike,
    *,
    crs: str | int | None = None,
    background: PathLike | None = None,
    credit: str | None = None,
) -> None:
    """Write `result` as one HTML file that opens offline.

    Args:
        result, path: Any of leakkit's results, and the file to write.
        crs: The model's coordinate system, such as "EPSG:32636". Tables then give latitude and longitude.
        background: A street map to lie under the network. An image with a world file beside it is embedded in the
            page. Tiles, given as ``https://tiles.example/{z}/{x}/{y}.png``, need `crs`, and are loaded each time the
            page is opened.
        credit: The owner of the background map, to be named under it.

    Raises:
        OptionError: `result` is none of leakkit's, `crs` or `background` does not fit the coordinates, or the file
            cannot be written.

    Example:
        >>> leakkit.write_report(leakkit.solve(net), "report.html")
    """
    page = page_of(result)
    wgs84 = None if crs is None or page.net is None else geojson.to_wgs84(page.net, crs)
    _files.write_text(path, html_page.report_html(page, wgs84, read_background(page.net, background, crs, credit)))


def write_geojson(result: Any, path: PathLike, *, crs: str | int | None = None) -> None:
    """Write the pipes or sensors of `result` as GeoJSON, in L/s and m.

    Args:
        result, path: A network or the result of `locate`, `plan`, `monitor`, `place` or `calibrate`, and the file.
        crs: The system of the model's coordinates, which are then converted to longitude and latitude.

    Raises:
        OptionError: `result` is of another kind, `crs` does not fit the coordinates, or the file cannot be written.

    Example:
        >>> leakkit.write_geojson(net, "pipes.geojson")
    """
    page = page_of(result)
    if page.net is None or page.features is None:
        raise OptionError(f"A {type(result).__name__} has no pipes or sensors to write as GeoJSON.")
    _files.write_text(path, geojson.collection(page.net, page.features, crs))


def plot(result: Any, what: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    from leakkit.report import axes

    page = page_of(result)
    figures = {**page.figures, **page.extra}
    name = next(iter(figures), "") if what is None else str(what)
    if name in figures:
        return axes.draw(figures[name], ax)
    known = f"A {type(result).__name__} can plot {', '.join(map(repr, figures)) or 'nothing'}"
    if page.figure_named is None:
        raise OptionError(f"{known}; got {what!r}.{' Give axes as ax=.' if hasattr(what, 'plot') else ''}")
    try:
        figure = page.figure_named(name)
    except OptionError as error:
        raise OptionError(f"{error} {known} too.", error.ids) from None
    return axes.draw(figure, ax)


def notebook_html(result: Any) -> str:
    return html_page.notebook_html(page_of(result))
