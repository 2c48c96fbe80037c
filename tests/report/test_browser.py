"""Reports in headless Chromium."""

import json
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest

import leakkit
from tests.report.results import FORMULA, MAKERS, MARKUP, grid, result

DESKTOP = {"viewport": {"width": 1200, "height": 800}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
COMMANDS = ("Location", "Plan", "Detection", "Placement", "Calibration", "Monitoring")
_FRAME = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
_COLOUR = """(canvas, [x, y]) => {
    const pen = new OffscreenCanvas(1, 1).getContext("2d");
    pen.drawImage(canvas, -Math.floor(x), -Math.floor(y));
    return [...pen.getImageData(0, 0, 1, 1).data];
}"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs the playwright package")
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser, tmp_path):
    """A page that must end with no error, dialogue or request."""

    @contextmanager
    def open_(found, screen=DESKTOP, *, notebook=False):
        path, trouble, page = tmp_path / "report.html", [], browser.new_page(offline=True, **screen)
        if notebook:
            path.write_text(f'<!doctype html><meta charset="utf-8">{found._repr_html_()}', encoding="utf-8")
        else:
            leakkit.write_report(found, path)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda one: trouble.append(one))
        page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))
        page.goto(path.as_uri())
        yield page
        page.close()
        assert trouble == []

    return open_


class Panel:
    """The last panel of the map, which is the one that a phone shows too."""

    def __init__(self, page):
        self.page, self.data = page, json.loads(page.locator(".map script").last.text_content())
        self.canvas, self.tip = page.locator("canvas[data-at]").last, page.locator(".tip").last
        self.canvas.scroll_into_view_if_needed()

    @property
    def view(self):
        self.page.evaluate(_FRAME)
        return json.loads(self.canvas.get_attribute("data-at"))

    def pixel(self, name):
        """Where on the screen an element lies now."""
        at, view, box = self.data["ids"].index(name), self.view, self.canvas.bounding_box()
        x, y = (np.array(self.data["centres"][2 * at : 2 * at + 2]) - [view["x"], view["y"]]) * view["scale"]
        return box["x"] + box["width"] / 2 + x, box["y"] + box["height"] / 2 - y

    def colour(self, name):
        box = self.canvas.bounding_box()
        return bytes(self.canvas.evaluate(_COLOUR, np.subtract(self.pixel(name), [box["x"], box["y"]]).tolist())[:3])


@pytest.mark.parametrize("name", [name for name in MAKERS if name in COMMANDS])
def test_a_report_fits_a_desktop_and_a_phone(opened, name):
    with opened(result(name)) as page:
        for screen in (DESKTOP, PHONE):
            page.set_viewport_size(screen["viewport"])
            assert Panel(page).canvas.bounding_box()["width"] > 300
            assert page.evaluate("document.documentElement.scrollWidth") <= screen["viewport"]["width"]
        assert "<i>grid&" in page.title()
        assert page.locator("img, i").count() == 0


@pytest.mark.parametrize(("name", "element"), [("Batch", MARKUP), ("ThresholdRatios", "J2_2")])
def test_every_map_of_a_page_is_drawn_from_its_own_data(opened, name, element):
    with opened(result(name)) as page:
        panel = Panel(page)
        assert page.locator("canvas[data-at]").count() == page.locator("canvas").count() > 1
        page.mouse.move(*panel.pixel(element))
        assert panel.tip.text_content().endswith(panel.data["tips"][str(panel.data["ids"].index(element))])


@pytest.mark.parametrize("screen", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_the_league_table_leads_to_each_zone_and_back(opened, screen):
    with opened(result("ZoneRanking"), screen) as page:
        page.get_by_role("link", name=f"2. {FORMULA}").click()
        chart = page.locator("#part-1 .plot > svg").bounding_box()
        assert 0 < chart["y"] < screen["viewport"]["height"]
        assert chart["width"] > 250
        page.locator("#part-1").get_by_role("link").click()
        assert -1 <= page.locator("#row-1").bounding_box()["y"] < screen["viewport"]["height"]
        assert page.evaluate("document.documentElement.scrollWidth") <= screen["viewport"]["width"]
        assert page.locator("img").count() == 0


def test_pipes_are_coloured_and_give_their_ids_on_hover(opened):
    with opened(result("Location")) as page:
        panel = Panel(page)
        layer = next(one for one in panel.data["layers"] if panel.data["ids"].index(MARKUP) in one["places"])
        assert panel.colour(MARKUP) == bytes.fromhex(layer["colour"][1:])
        page.mouse.move(*panel.pixel(MARKUP))
        assert re.match(re.escape(f"Pipe {MARKUP}\n200 m, 100 mm\nRank "), panel.tip.text_content())
        page.mouse.move(*panel.pixel(FORMULA))
        assert panel.tip.text_content() == f"Junction {FORMULA}\nPressure sensor"
        page.mouse.move(0, 0)
        assert panel.tip.is_hidden()
        assert page.locator("img").count() == 0


def test_the_map_zooms_about_the_pointer_and_follows_a_drag(opened):
    with opened(result("Location")) as page:
        panel = Panel(page)
        first, (x, y), colour = panel.view, panel.pixel("H2_2"), panel.colour(MARKUP)
        page.mouse.move(x, y)
        page.mouse.wheel(0, -200)
        assert panel.view["scale"] > 1.5 * first["scale"]
        assert panel.pixel("H2_2") == pytest.approx((x, y), abs=2)
        page.mouse.down()
        page.mouse.move(x - 60, y + 30, steps=3)
        page.mouse.up()
        assert panel.pixel("H2_2") == pytest.approx((x - 60, y + 30), abs=2)
        assert panel.colour(MARKUP) == colour
        page.get_by_role("button", name="Show the search area").click()
        assert panel.view == first
        panel.canvas.press("-")
        assert panel.view["scale"] < first["scale"]


def test_a_row_or_a_typed_id_shows_its_pipe(opened):
    with opened(result("Location")) as page:
        panel = Panel(page)
        page.locator("tbody tr").nth(4).click()
        assert panel.tip.text_content().startswith(f"Pipe {result('Location').candidates.index[4]}\n")
        page.get_by_role("searchbox").fill("v0_3")
        page.keyboard.press("Enter")
        assert panel.tip.text_content().startswith("Pipe V0_3\n")
        at = 2 * (len(grid().node_ids) + grid().link_ids.get_loc("V0_3"))
        assert [panel.view["x"], panel.view["y"]] == panel.data["centres"][at : at + 2]


def test_fingers_tap_and_pinch(opened):
    with opened(result("Location"), PHONE) as page:
        panel, touch = Panel(page), page.context.new_cdp_session(page)
        first, (x, y) = panel.view, panel.pixel(MARKUP)
        page.touchscreen.tap(x, y)
        assert MARKUP in panel.tip.text_content()
        for kind, reach in (("touchStart", 30), ("touchMove", 50), ("touchMove", 60), ("touchEnd", 0)):
            points = [{"x": x, "y": y + side * reach} for side in (-1, 1) if reach]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        assert panel.view["scale"] == pytest.approx(2 * first["scale"], rel=0.05)


def test_print_has_both_maps_on_few_pages_even_from_a_phone(opened):
    with opened(result("Location"), PHONE) as page:
        first, printed = Panel(page).view, page.pdf(format="A4")
        assert len(re.findall(rb"/Type /Page\b", printed)) <= 2
        widths = [int(width) for width in re.findall(rb"/Width (\d+)", printed)]
        assert sum(width >= 90 / 25.4 * 300 for width in widths) >= 2  # 300 dpi on half the width of the page
        assert Panel(page).view == first


def test_the_map_works_inside_a_notebook(opened):
    with opened(result("Location"), notebook=True) as page:
        frame = page.frame_locator("iframe")
        frame.get_by_role("searchbox").fill(MARKUP)
        page.keyboard.press("Enter")
        assert MARKUP in frame.locator(".tip").last.text_content()
