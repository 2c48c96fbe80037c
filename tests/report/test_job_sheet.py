"""The job sheet in print, and the streets under its map."""

import io
import re
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pyproj
import pytest
from PIL import Image

import leakkit
from tests.report.results import CRS, EAST, NORTH, SPACING, grid, grid_text, loaded, result
from tests.report.test_browser import Panel, browser, opened  # noqa: F401

CELLS = {(0, 0): (255, 0, 0), (3, 0): (0, 255, 0), (0, 3): (0, 0, 255), (2, 1): (255, 255, 0)}  # blocks of the grid


def painted(east, north):
    """An image of the points with these coordinates, in which some blocks of the grid have a colour."""
    pixels = np.zeros((*east.shape, 3), dtype=np.uint8)
    for (x, y), colour in CELLS.items():
        pixels[((east - EAST) // SPACING == x) & ((north - NORTH) // SPACING == y)] = colour
    return Image.fromarray(pixels)


def shows_the_blocks(page):
    panel = Panel(page)
    screen = Image.open(io.BytesIO(page.screenshot()))  # a script may not read a canvas that holds tiles
    for (x, y), colour in CELLS.items():
        near, far = np.array(panel.pixel(f"J{x}_{y}")), np.array(panel.pixel(f"J{x + 1}_{y + 1}"))
        for share in (0.12, 0.88):
            seen = screen.getpixel(tuple((near + share * (far - near)).astype(int).tolist()))[:3]
            if [one > 200 for one in seen] != [one > 200 for one in colour]:
                return False
    return True


def comes_to_show_the_blocks(browser, path, requests):  # noqa: F811
    page = browser.new_page()
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    shown = any(page.wait_for_timeout(200) or shows_the_blocks(page) for _ in range(50))
    page.close()
    return shown


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_the_sheet_prints_on_one_page_even_with_warnings(opened, paper):  # noqa: F811
    plan = replace(result("Plan"), warnings=("A finding contradicts the readings. " * 6,) * 3)
    with opened(plan) as page:
        assert len(plan.sequence) >= 6
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper))) == 1
        page.emulate_media(media="print")
        assert all(link in page.locator("main").inner_text() for link in plan.sequence["shut"].explode())


def test_a_turned_image_lies_where_its_world_file_says(browser, tmp_path):  # noqa: F811
    across, corner = 4 * np.exp(0.3j), EAST - 700 + (NORTH + 900) * 1j
    points = corner + across * np.arange(500) - 1j * across * np.arange(500)[:, None]
    painted(points.real, points.imag).save(tmp_path / "streets.png")
    (tmp_path / "streets.pgw").write_text("\n".join(map(str, np.array([across, -1j * across, corner]).view(float))))
    leakkit.write_report(grid(), tmp_path / "report.html", background=tmp_path / "streets.png", credit="<b>Survey")
    assert comes_to_show_the_blocks(browser, tmp_path / "report.html", requests := [])
    assert [one for one in requests if not one.startswith(("data:", "file:"))] == []
    assert "Background: &lt;b&gt;Survey" in (tmp_path / "report.html").read_text(encoding="utf-8")


class Tiles(BaseHTTPRequestHandler):
    def do_GET(self):
        zoom, x, y = map(int, re.findall(r"\d+", self.path))
        within, half = (np.arange(256) + 0.5) / 256, np.pi * 6378137
        mercator = np.meshgrid(((x + within) / 2**zoom * 2 - 1) * half, (1 - (y + within) / 2**zoom * 2) * half)
        content = io.BytesIO()
        painted(*pyproj.Transformer.from_crs("EPSG:3857", CRS, always_xy=True).transform(*mercator)).save(
            content, "png"
        )
        self.send_response(200)
        self.end_headers()
        self.wfile.write(content.getvalue())

    def log_message(self, *_):
        pass


def test_tiles_lie_under_the_right_pipes_and_only_their_host_is_asked(browser, tmp_path):  # noqa: F811
    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        host = f"http://127.0.0.1:{server.server_port}"
        leakkit.write_report(grid(), tmp_path / "report.html", crs=CRS, background=host + "/{z}/{x}/{y}.png")
        shown = comes_to_show_the_blocks(browser, tmp_path / "report.html", requests := [])
        server.shutdown()
    assert shown
    assert all(one.startswith((host, "file:")) for one in requests)
    assert f"img-src data: {host};" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("source", "world", "message"),
    [
        ("streets.png", None, "needs a world file beside it, such as streets.pgw"),
        ("streets.png", "1 0 0 -1 0", "six numbers"),
        ("streets.png", "0 0 0 0 1 1", "six numbers"),
        ("streets.png", "1 0 0 -1 7 7", "no node lies on the image"),
        ("streets.pgw", "1 0 0 -1 7 7", "no PNG"),
        ("http://127.0.0.1/{z}/{x}/{y}.png", None, "Give --crs"),
        ("http://127.0.0.1/map.png", None, "tiles need an address"),
        ('http://127.0.0.1; script-src */{z}/{x}/{y}"', None, "tiles need an address"),
    ],
)
def test_a_background_that_cannot_be_placed_is_refused(tmp_path, monkeypatch, source, world, message):
    monkeypatch.chdir(tmp_path)
    Image.new("RGB", (9, 9)).save("streets.png")
    if world:
        (tmp_path / "streets.pgw").write_text(world)
    with pytest.raises(leakkit.OptionError, match=message):
        leakkit.write_report(grid(), "report.html", background=source)
    with pytest.raises(leakkit.OptionError, match="has coordinates"):
        leakkit.write_report(loaded(grid_text(coordinates=False)), "report.html", background=source)
    assert not (tmp_path / "report.html").exists()
