"""What the report costs, and how well its live viewer agrees with the library's renderer.

python scripts/bench report DATA [hci-cotton llff-fern ...] [--iterations N]

It needs the test extra, and Chromium on the PATH.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import lfopt
from lfopt.api.result import report_html
from lfopt.metrics.image import psnr
from scripts.bench.web import chromium, screenshot

DATA_SETS = ("hci-cotton", "llff-fern", "nerf-lego")
HOLDOUT = 8


def viewer_psnr(result: lfopt.Result, html: str) -> float:
    """The viewer's first view against the renderer's."""
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        path = Path(folder) / "report.html"
        path.write_text(html, encoding="utf-8")
        page = browser.new_page()
        page.set_default_timeout(180_000)
        page.goto(path.as_uri())
        view = result.field.view(json.loads(page.input_value("[name=view]")))
        drawn = screenshot(page, view.camera)
    return psnr(drawn, result.render(view.camera, view.name, background=(0, 0, 0) if result.field.cutouts else None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("names", nargs="*", default=DATA_SETS)
    parser.add_argument("--iterations", type=int, help="shortens the fits, which are not what is measured")
    arguments = parser.parse_args()
    print("| Data set | Views | Vertices | Seconds | CPU seconds | MB | Viewer against renderer, dB |")
    print("|---|---|---|---|---|---|---|")
    for name in arguments.names:
        result = lfopt.optimize(arguments.data / name, holdout=HOLDOUT, iterations=arguments.iterations)
        vertices = result.metrics["vertices"]  # a run is scored with or without a report
        wall, cpu = time.perf_counter(), time.process_time()
        html = report_html(result)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        camera = result.field.views[0].camera
        print(
            f"| {name} | {len(result.field.views)} of {camera.width} × {camera.height} | {vertices:,} | {wall:.1f} "
            f"| {cpu:.1f} | {len(html.encode()) / 1e6:.1f} | {viewer_psnr(result, html):.1f} |",
            flush=True,
        )
