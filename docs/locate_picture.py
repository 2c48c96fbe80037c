"""Remake docs/pictures/locate.png: the top of the report that `leakkit demo` writes. It needs Chromium.

python docs/locate_picture.py
"""

import io
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH = 900

with TemporaryDirectory() as folder, sync_playwright() as playwright:
    subprocess.run([sys.executable, "-m", "leakkit", "demo", "--out", folder], check=True)
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": WIDTH, "height": 900})
    page.goto(Path(folder, "report.html").as_uri())
    page.add_style_tag(content="canvas { height: 22rem }")
    page.wait_for_timeout(500)
    bottom = page.locator("#map .legend").evaluate("legend => legend.getBoundingClientRect().bottom")
    shot = page.screenshot(clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + 5})
picture = Image.open(io.BytesIO(shot)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
picture.save(Path(__file__).with_name("locate.png"), optimize=True)
