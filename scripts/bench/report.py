"""What the report costs, and how well its live viewer agrees with the library's renderer.

python scripts/bench report DATA [hci-cotton llff-fern ...] [--iterations N]

It needs the test extra, and Chromium on the PATH.
"""

import argparse
import base64
import io
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

import lfopt
from lfopt.api.result import report_html
from lfopt.metrics.image import psnr

DATA_SETS = ("hci-cotton", "llff-fern", "nerf-lego")
HOLDOUT = 8


def viewer_psnr(result: lfopt.Result, html: str) -> float:
    """The viewer's first picture against the renderer's, at the viewer's size."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        path = Path(folder) / "report.html"
        path.write_text(html, encoding="utf-8")
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"])
        page = browser.new_page()
        page.set_default_timeout(180_000)
        page.goto(path.as_uri())
        page.wait_for_selector("#viewer[data-state=ready]")
        view = result.field.views[int(page.input_value("[name=view]"))]
        uri = page.eval_on_selector("canvas", "canvas => canvas.toDataURL()")
    drawn = Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).convert("RGB")
    rendered = Image.fromarray(np.rint(result.render(view.camera, view.name)).clip(0, 255).astype(np.uint8))
    return psnr(np.asarray(drawn), np.asarray(rendered.resize(drawn.size, Image.Resampling.HAMMING)))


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
