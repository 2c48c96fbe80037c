"""Streets under a map: an image that the page holds, or tiles that the browser loads."""

import base64
import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from leakkit._types import Array, PathLike
from leakkit.errors import OptionError
from leakkit.network import Network
from leakkit.report.geojson import in_degrees
from leakkit.report.geometry import for_drawing, from_file

_TYPES = {"PNG": "png", "JPEG": "jpeg", "GIF": "gif", "WEBP": "webp"}  # that browsers show
_MAX_IMAGE_BYTES = 30_000_000  # a budget for the size of the page
_HOST = re.compile(r"(?:[a-z0-9.-]+|\[[0-9a-f:]+\])(?::\d+)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Background:
    """`source` is an image as a data URI, or the address of tiles, which come from `origin`.

    `frame` places it in the drawing: the top left corner, and the ways to the top right and the bottom left one. For
    tiles these are the corners of the whole world in the Web Mercator projection.
    """

    source: str
    frame: Array
    origin: str | None
    credit: str


def read_background(
    net: Network | None, source: PathLike | None, crs: str | int | None, credit: str | None
) -> Background | None:
    if source is None:
        return None
    option = f"--background (background=) {source}"
    if net is None or np.isnan(from_file(net).nodes).mean() > 0.5:
        raise OptionError(f"{option}: a background needs a map of a network that has coordinates.")
    if isinstance(source, str) and re.match(r"https?://", source):
        return _tiles(net, source, crs, credit, option)
    return _image(net, Path(os.fspath(source)), credit or "", option)


def _image(net: Network, path: Path, credit: str, option: str) -> Background:
    from PIL import Image

    try:
        if path.stat().st_size > _MAX_IMAGE_BYTES:
            raise OptionError(f"{option}: the image has over {_MAX_IMAGE_BYTES // 10**6} MB. Crop it to the district.")
        with Image.open(path, formats=list(_TYPES)) as image:
            size, kind = image.size, _TYPES.get(image.format or "", "jpeg")
        content = base64.b64encode(path.read_bytes()).decode()
    except (Image.UnidentifiedImageError, Image.DecompressionBombError):
        raise OptionError(f"{option}: this is no PNG, JPEG, GIF or WebP image that a browser can show.") from None
    except (OSError, ValueError) as cause:
        raise OptionError(f"{option}: cannot be read ({getattr(cause, 'strerror', None) or cause}).") from None
    across, down, centre = _world_file(path, option)
    corner, across, down = centre - (across + down) / 2, across * size[0], down * size[1]
    nodes = from_file(net).nodes
    shares = np.linalg.solve(_matrix([across, down]), _matrix(nodes[np.isfinite(nodes)] - corner))
    if not ((shares >= 0) & (shares <= 1)).all(axis=0).any():
        raise OptionError(f"{option}: no node lies on the image. Its world file must be in the model's coordinates.")
    return Background(f"data:image/{kind};base64,{content}", _as_drawn(net, [corner, across, down]), None, credit)


def _world_file(image: Path, option: str) -> tuple[complex, complex, complex]:
    """The step to the next pixel across and down, and the centre of the first."""
    ending = image.suffix
    endings = [f"{ending[:2]}{ending[-1:]}w", f"{ending}w", ".wld"] if ending else [".wld"]
    paths = [image.with_suffix(case(one)) for one in endings for case in (str.lower, str.upper)]
    if (path := next((one for one in paths if one.is_file()), None)) is None:
        raise OptionError(f"{option}: the image needs a world file beside it, such as {paths[0].name}.")
    try:
        numbers = np.array(path.read_text(encoding="utf-8-sig").replace(",", ".").split(), dtype=float)
    except (OSError, ValueError):
        numbers = np.zeros(0)
    if len(numbers) != 6 or not np.isfinite(numbers).all() or not np.linalg.det(numbers[:4].reshape(2, 2)):
        raise OptionError(f"{path}: a world file must hold six numbers that place the image, one on each line.")
    across, down, centre = numbers.view(complex)
    return across, down, centre


def _tiles(net: Network, address: str, crs: str | int | None, credit: str | None, option: str) -> Background:
    try:
        scheme, host = urlsplit(address)[:2]
    except ValueError:
        host = ""
    if not _HOST.fullmatch(host) or not all(part in address for part in ("{z}", "{x}", "{y}")):
        raise OptionError(f"{option}: tiles need an address such as https://tiles.example/{{z}}/{{x}}/{{y}}.png.")
    if crs is None:
        raise OptionError(f"{option}: tiles need the model's coordinate system. Give --crs (crs=).")
    # Over a town, one map projection is an affine map of another to within a few metres.
    known = (nodes := from_file(net).nodes)[np.isfinite(nodes)]
    middle = complex(np.median(known.real), np.median(known.imag))
    reach = np.median(np.abs(known - middle)) or np.abs(known - middle).max()
    east, north = _matrix(in_degrees(net, middle + reach * np.array([0, 1, -1, 1j, -1j]), crs))
    world = east / 360 + 0.5 + 1j * (0.5 - np.arcsinh(np.tan(np.radians(north))) / (2 * np.pi))
    ways = np.linalg.inv(_matrix((world[1::2] - world[2::2]) / (2 * reach)))
    across, down = ways[0] + 1j * ways[1]
    frame = [middle - world[0].real * across - world[0].imag * down, across, down]
    return Background(address, _as_drawn(net, frame), f"{scheme}://{host}", credit or host)


def _as_drawn(net: Network, points: list[complex]) -> Array:
    return np.real(points) * for_drawing(net).x_scale + 1j * np.imag(points)


def _matrix(points: Array | list[complex]) -> Array:
    return np.array([np.real(points), np.imag(points)])
