"""Makes the picture at the top of the README from a run of the demo.

lfopt demo --out runs/demo
python scripts/examples/readme_picture.py runs/demo
"""

import argparse
import io
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

import lfopt
from lfopt.report.colours import EMPTY
from lfopt.report.pictures import shaded_picture

LARGEST_FILE = 300_000
GAP, BAND = 6, 84  # pixels between the panels, and under them for the labels
SUPERSAMPLING = 2


def labelled(picture: Image.Image, title: str, note: str) -> Image.Image:
    panel = Image.new("RGB", (picture.width, picture.height + BAND), EMPTY)
    panel.paste(picture, (0, 0))
    draw = ImageDraw.Draw(panel)
    for text, size, place, colour in ((title, 27, 0.33, "white"), (note, 22, 0.72, "#b9c0cc")):
        draw.text((picture.width / 2, picture.height + place * BAND), text, colour, ImageFont.load_default(size), "mm")
    return panel


def readme_picture(folder: Path) -> Image.Image:
    """The first held-out view through a plane and through the proxy, and the proxy itself."""
    run = lfopt.open_run(folder)
    scores = run.metrics["views"][0]
    name, kind = scores["name"], "held-out" if scores["held_out"] else "fitted"
    camera = run.field.view(name).camera
    fine = camera.resized(SUPERSAMPLING * camera.width, SUPERSAMPLING * camera.height)
    mesh = Image.fromarray(shaded_picture(run.mesh, fine)).reduce(SUPERSAMPLING)
    flat, after = (Image.open(run.picture(name, stage)) for stage in ("flat", "after"))
    gain = f"{scores['psnr_after']:.1f} dB ({scores['psnr_before']:.1f} dB at LM's start)"
    panels = [
        labelled(flat, "Before: a flat plane", f"{kind} view, {scores['psnr_flat']:.1f} dB"),
        labelled(after, "After: the fitted proxy", gain),
        labelled(mesh, "The proxy", f"{run.metrics['vertices']:,} vertices"),
    ]
    sheet = Image.new("RGB", (len(panels) * (camera.width + GAP) - GAP, camera.height + BAND), EMPTY)
    for index, panel in enumerate(panels):
        sheet.paste(panel, (index * (camera.width + GAP), 0))
    return sheet


def best_jpeg(picture: Image.Image) -> bytes:
    """The highest quality that stays under `LARGEST_FILE`."""
    for quality in range(94, 0, -2):
        file = io.BytesIO()
        picture.save(file, "JPEG", quality=quality, subsampling=0, optimize=True, progressive=True)
        if file.tell() < LARGEST_FILE:
            return file.getvalue()
    raise SystemExit(f"A picture of {picture.size} pixels does not fit in {LARGEST_FILE:,} bytes. Use the demo's run.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path, help="the folder that `lfopt demo` wrote")
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[2] / "docs" / "demo.jpg")
    arguments = parser.parse_args()
    arguments.out.write_bytes(best_jpeg(readme_picture(arguments.run)))
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    main()
