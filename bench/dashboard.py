"""The dashboard in Chromium, with all the Intel lab's temperatures in its archive.

The archive is filled directly, and one node runs. It needs the extra `test`, and Chromium.
"""

import argparse
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from threading import Event, Thread
from urllib.request import urlopen

import psutil
from playwright.sync_api import Page, sync_playwright

from anyk.client.mesh_folder import MeshFolder
from anyk.collector.archive.database import Archive
from anyk.common.data.packets import Reading
from bench.harness import print_table
from bench.replay import intel_readings

_ANYK = sys.executable, "-m", "anyk"


def fill(mesh: Path, data: Path) -> int:
    """In order of time, a few minutes of each mote at once, as a follower would."""
    counts: dict[str, int] = {}
    waiting: dict[str, list[Reading]] = {}
    with (
        closing(Archive(mesh / "archive.sqlite", MeshFolder(mesh))) as archive,
        archive.transaction(),
    ):
        for _, mote, line in intel_readings(data, math.inf):
            taken = datetime.fromisoformat(" ".join(line.decode().split()[:2]))
            time_us = round(taken.replace(tzinfo=UTC).timestamp() * 1e6)
            counts[mote] = counts.get(mote, 0) + 1
            batch = waiting.setdefault(mote, [])
            batch.append(Reading(mote, 1, counts[mote], time_us, None, line))
            if len(batch) == 20:
                archive.add_readings(waiting.pop(mote))
        for batch in waiting.values():
            archive.add_readings(batch)
    return sum(counts.values())


@contextmanager
def serving(mesh: Path) -> Iterator[tuple[str, psutil.Process]]:
    subprocess.run([*_ANYK, "up", mesh, "1"], check=True, capture_output=True)
    process = subprocess.Popen([*_ANYK, "dashboard", mesh, "--no-browser"])
    try:
        while not (address := mesh / "archive.sqlite.url").exists():
            if process.poll() is not None:
                sys.exit("the dashboard did not start")
            time.sleep(0.1)
        yield address.read_text().strip(), psutil.Process(process.pid)
    finally:
        process.terminate()
        process.wait()
        subprocess.run([*_ANYK, "down", mesh], check=True, capture_output=True)


@contextmanager
def probing(url: str) -> Iterator[list[float]]:
    """The times in ms that another route takes meanwhile."""
    times_ms, is_done = list[float](), Event()

    def probe() -> None:
        while not is_done.wait(0.1):
            began = time.perf_counter()
            with urlopen(f"{url}api/readings") as answer:
                answer.read()
            times_ms.append(1000 * (time.perf_counter() - began))

    (thread := Thread(target=probe)).start()
    try:
        yield times_ms
    finally:
        is_done.set()
        thread.join()


def drag(page: Page) -> None:
    """Over a tenth of the chart."""
    page.locator("#chart").scroll_into_view_if_needed()
    box = page.locator("#chart").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.6, box["y"] + 100)
    page.mouse.up()


def measure(page: Page, url: str) -> list[tuple[str, str]]:
    rows = []

    def timed(what: str, action: Callable[[], object], ready: str = "[aria-busy=false]") -> None:
        began = time.perf_counter()
        action()
        page.locator(f"#chart{ready} canvas[aria-label^='column 5']").wait_for(timeout=120_000)
        rows.append((what, f"{time.perf_counter() - began:.1f} s"))

    with probing(url) as times_ms:
        timed("A first visit: the first lines", lambda: page.goto(url), ready="")
        timed("The rest", lambda: None)
    middle, worst = statistics.median(times_ms), max(times_ms)
    rows.append(("`/api/readings` meanwhile: median, worst", f"{middle:.0f} ms, {worst:.0f} ms"))
    timed("A later visit", page.reload)
    rows.append(("Lines drawn", str(page.locator("#chart-legend button").count())))
    timed("Zoom to a tenth", lambda: drag(page))
    timed("To a tenth of that", lambda: drag(page))
    timed("Back to all", page.get_by_role("button", name="All", exact=True).click)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with data.txt.gz and mote_locs.txt")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        mesh, layout = Path(folder, "mesh"), ("--positions", data / "mote_locs.txt")
        init = *_ANYK, "init", mesh, *layout, "--radius", "10", "--any", "18"
        subprocess.run(init, check=True, capture_output=True)
        rows = [("Readings", f"{fill(mesh, data):,}")]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        with serving(mesh) as (url, process):
            rows += measure(browser.new_page(viewport={"width": 1400, "height": 1000}), url)
            rows.append(("The collector's memory", f"{process.memory_info().rss / 1e6:.0f} MB"))
    print_table(("", "Measured"), rows)


if __name__ == "__main__":
    main()
