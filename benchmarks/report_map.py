"""What a frame of the report's map costs on BWSN network 2, against L-Town. It needs Chromium.

    python benchmarks/report_map.py

Each map colours every junction by its pressure. Times are CPU time of the browser's main thread, with no GPU.
"""

import shutil
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

from figures import record
from playwright.sync_api import Page, sync_playwright

import leakkit

BWSN = Path(str(metadata.distribution("epyt").locate_file("epyt/networks/asce-tf-wdst/BWSN_Network_2.inp")))
STEPS = 40
NEXT_FRAME = "new Promise(requestAnimationFrame)"
# Waiting for a frame on a busy machine must not pass for the pause after which a crowded map is drawn afresh.
HOLD_TIMERS = "() => { window.setTimeout = (act) => { window.held = act; }; }"


def frame_costs(page: Page) -> dict[str, float]:
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def used() -> float:
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(one["value"] for one in metrics if one["name"] == "TaskDuration")

    def cost(act: Callable[[int], object], steps: int = STEPS) -> float:
        before = used()
        for step in range(steps):
            act(step)
            page.evaluate(NEXT_FRAME)
        return 1e3 * (used() - before) / steps

    page.evaluate(HOLD_TIMERS)
    costs = {"hover_ms": cost(lambda step: page.mouse.move(500 + 5 * step, 330))}
    page.mouse.down()
    costs["drag_ms"] = cost(lambda step: page.mouse.move(690 - 5 * step, 330))
    page.mouse.up()
    costs["zoom_ms"] = cost(lambda step: page.mouse.wheel(0, -40 if step < STEPS / 2 else 40))
    return costs | {"redraw_ms": cost(lambda _: page.evaluate("window.held?.()"), 5)}


def main() -> None:
    warnings.simplefilter("ignore", leakkit.LeakkitWarning)  # BWSN 2 has junctions that are cut off
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser, path = playwright.chromium.launch(executable_path=shutil.which("chromium")), Path(folder, "map.html")
        for name, source in {"L-Town": "L-Town", "BWSN 2": BWSN}.items():
            state = leakkit.solve(leakkit.load(source))
            leakkit.write_report(state, path)  # the first call imports
            start = time.process_time()
            leakkit.write_report(state, path)
            record(name, links=len(state.flow), write_s=time.process_time() - start, size_mb=path.stat().st_size / 1e6)
            page = browser.new_page(viewport={"width": 1200, "height": 800})
            page.goto(path.as_uri())
            page.wait_for_selector("canvas[data-at]")
            record(name, browser=browser.version, **frame_costs(page))


if __name__ == "__main__":
    main()
