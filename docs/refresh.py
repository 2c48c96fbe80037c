"""Remake what the manual shows of leakkit at work: the tutorials' output, the pictures and the notebooks' output.

    python -m docs.refresh [NAME...]   # from the checkout, with leakkit and Chromium on the path

NAME is that of a tutorial or a notebook, without its suffix. The measured tables come from benchmarks/rerun.py.
"""

import io
import shutil
import sys
import textwrap
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from PIL import Image
from playwright.sync_api import sync_playwright

from tests.notebooks import NOTEBOOKS, executed
from tests.tutorials import TUTORIALS, follow

# The picture that is made of the report in each of the tutorials' folders.
PICTURES = {
    "result": "locate",
    "job": "plan",
    "ranking": "zones",
    "alarms": "detect",
    "calibration": "calibrate",
    "leaks": "monitor",
    "loggers": "place",
}
WIDTH, COLUMNS = 900, 95  # of a picture in pixels, and of a line of output


def refresh_tutorial(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with TemporaryDirectory() as folder:
        for output in reversed(list(follow(page, folder))):
            lines, shown = wrapped(output.printed), output.shown.splitlines()
            if shown[-1] == "...":
                lines[len(shown) - 1 :] = ["..."]
            text = text[: output.span[0]] + "".join(f"{line.rstrip()}\n" for line in lines) + text[output.span[1] :]
        for report in Path(folder).glob("*/report.html"):
            photograph(report, Path(__file__).with_name("pictures") / f"{PICTURES[report.parent.name]}.png")
    page.write_text(text, encoding="utf-8", newline="\n")


def wrapped(printed: str) -> list[str]:
    """Sentences are broken, as a terminal would break them. The rows of tables are indented, and stay whole."""
    lines = printed.splitlines()
    return [part for line in lines for part in ([line] if line[:1] in ("", " ") else textwrap.wrap(line, COLUMNS))]


def photograph(report: Path, path: Path) -> None:
    """The top of a report, down to the end of its first map or plot."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 1600})
        page.goto(report.as_uri())
        page.add_style_tag(content="canvas { height: 22rem }")
        page.wait_for_timeout(500)
        figures = page.locator("section:has(.legend)")
        last = figures.nth(1) if path.stem == "zones" else figures.first  # the worst zone's night flow is second
        bottom = last.evaluate("section => section.getBoundingClientRect().bottom")
        shot = page.screenshot(clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + 5})
    Image.open(io.BytesIO(shot)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def refresh_notebook(path: Path) -> None:
    with TemporaryDirectory() as folder:
        nbformat.write(executed(path, folder), path)


if __name__ == "__main__":
    for source in TUTORIALS + NOTEBOOKS:
        if source.stem in sys.argv[1:] or not sys.argv[1:]:
            print(source.name, flush=True)
            (refresh_tutorial if source in TUTORIALS else refresh_notebook)(source)
