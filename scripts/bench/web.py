"""Assets in Chromium at the held-out cameras, against lfopt's own renderer, and what Khronos's validator finds in them.

python scripts/bench web runs/scoreboard/{colmap-lund-door,fox,middlebury-templeRing,phone-toy}

Each picture is a screenshot of the element on the page that `--web` writes, scored as the run's own pictures were.
A view with a twin is skipped: the run drew it without that photograph from the same place, which an asset holds.
It needs the test extra, Chromium and Node.js on the PATH, and `npm install` in tests/export/web.
"""

import argparse
import io
import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean

import numpy as np
from PIL import Image
from playwright.sync_api import Browser, Page, sync_playwright

import lfopt
from lfopt.lumigraph.renderer import laid_on
from lfopt.metrics.image import PEAK, psnr
from lfopt.report.site import site_files

VALIDATE = Path(__file__).resolve().parents[2] / "tests/export/web/validate.cjs"
SITE = "http://localhost/"  # answered by Playwright, with no socket
NO_LIMIT = "full"
WARNING = 1  # the validator's severity; errors have 0


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as driver:
        # The flag allows WebGL in software, for machines without a GPU.
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"])
        yield browser
        browser.close()


def screenshot(page: Page, camera: lfopt.Camera, background: int = 0) -> np.ndarray:
    """What the page's viewer shows from `camera`, with none of its buttons, as uint8 [H, W, 3]."""
    size = {"width": camera.width, "height": camera.height}
    page.set_viewport_size(size)
    page.add_style_tag(
        content="lfopt-viewer:defined { position: fixed; inset: 0; z-index: 9; width: 100%; height: 100%; "
        f"min-height: 0; max-height: none; border-radius: 0; background: rgb({f'{background} ' * 3}) }} "
        "::part(toolbar), ::part(hint) { display: none }"
    )
    page.wait_for_function("() => ['ready', 'error'].includes(document.querySelector('lfopt-viewer').state)")
    if message := page.eval_on_selector("lfopt-viewer", "viewer => viewer.message"):
        raise SystemExit(f"The viewer says: {message}")
    pose = {"K": camera.K.tolist(), "R": camera.R.tolist(), "t": camera.t.tolist()}
    page.eval_on_selector("lfopt-viewer", "(viewer, camera) => { viewer.camera = camera; }", pose | size)
    page.wait_for_selector("lfopt-viewer[state=ready]")
    return np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))


def held_out_scores(browser: Browser, run: lfopt.SavedRun, glb: bytes) -> tuple[float, float]:
    """The mean PSNR of lfopt's own pictures, and of the browser's. Cut-outs are scored whole, on white."""
    files, page, scores = site_files(glb, run.folder.name), browser.new_page(offline=True), []
    page.set_default_timeout(600_000)
    page.route(f"{SITE}*", lambda route: route.fulfill(**served(files, route.request.url.removeprefix(SITE))))
    page.goto(f"{SITE}index.html")
    for view in run.metrics["views"]:
        if not view["held_out"] or view["psnr_after"] is None or view.get("twins"):
            continue
        original = np.asarray(Image.open(run.picture(view["name"], "original")).convert("RGBA"))
        own, background = view["psnr_after"], run.settings.background_level(run.field) or 0
        if "psnr_whole_after" in view:
            own, background, original = view["psnr_whole_after"], PEAK, laid_on(original, PEAK)
        drawn = screenshot(page, run.field.view(view["name"]).camera, background)
        scores.append((own, psnr(drawn, original[..., :3], original[..., 3])))
    page.close()
    return fmean(own for own, _ in scores), fmean(drawn for _, drawn in scores)


def served(files: dict[str, bytes], name: str) -> dict[str, bytes | str]:
    kinds = {".html": "text/html", ".js": "text/javascript", ".glb": "model/gltf-binary"}
    return {"body": files[name], "content_type": kinds[Path(name).suffix]}


def complaints(path: Path) -> int:
    (notes,) = json.loads(subprocess.check_output(["node", VALIDATE, path]))
    return sum(note["severity"] <= WARNING for note in notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="+", type=Path, help="finished runs that held views out")
    parser.add_argument("--sizes", nargs="+", default=[NO_LIMIT, "5MB"], help=f"as --max-size, or {NO_LIMIT}")
    parser.add_argument(
        "--keep", type=Path, help="a folder for the assets, as RUN-SIZE.glb; those in it are used again"
    )
    arguments = parser.parse_args()
    print("| Run | Limit | MB | lfopt, dB | Chromium, dB | Behind | Validator's errors and warnings |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        for folder in arguments.runs:
            run = lfopt.open_run(folder)
            if not run.held_out:
                parser.error(f"{folder} held no views out.")
            for size in arguments.sizes:
                path = (arguments.keep or Path(scratch)) / f"{folder.name}-{size}.glb"
                if not path.exists():
                    lfopt.write_model(run, path, lumigraph=True, max_size=None if size == NO_LIMIT else size)
                own, drawn = held_out_scores(browser, run, path.read_bytes())
                figures = f"{path.stat().st_size / 1e6:.1f} | {own:.2f} | {drawn:.2f} | {own - drawn:.2f}"
                print(f"| {folder.name} | {size} | {figures} | {complaints(path)} |", flush=True)
