"""Makes the animation at the top of the README from a run of the demo.

lfopt demo --out runs/demo
python scripts/readme_animation.py runs/demo
"""

import argparse
import io
import tempfile
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

import lfopt
from lfopt.cli import app
from lfopt.report.colours import EMPTY

LARGEST_FILE = 1_500_000  # bytes
GAP, BAND = 6, 40  # pixels between the panels, and under them for the labels
FRAME_TIME = 70  # milliseconds
SUPERSAMPLING = 2  # of the mesh, whose edges would otherwise crawl


def spiral(run: Path, show: str, frames: int, width: int) -> list[Image.Image]:
    """The frames that `lfopt render` draws along its spiral."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "frames")
        flags = {"--out": folder, "--path": "spiral", "--show": show, "--frames": frames, "--width": width}
        app(["render", str(run), *(f"{flag}={value}" for flag, value in flags.items())], standalone_mode=False)
        return [Image.open(file).convert("RGB") for file in sorted(folder.glob("*.png"))]


def side_by_side(panels: dict[str, Image.Image]) -> Image.Image:
    """The panels in a row, each above its label."""
    width, height = next(iter(panels.values())).size
    sheet = Image.new("RGB", (len(panels) * (width + GAP) - GAP, height + BAND), EMPTY)
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(BAND // 2)
    for index, (label, panel) in enumerate(panels.items()):
        left = index * (width + GAP)
        sheet.paste(panel, (left, 0))
        draw.text((left + width / 2, height + BAND / 2), label, "white", font, "mm")
    return sheet


def best_webp(frames: list[Image.Image]) -> bytes:
    """The highest quality that stays under `LARGEST_FILE`. A GIF of that size would need far fewer frames."""
    for quality in range(80, 0, -5):
        file = io.BytesIO()
        # With kmax=1 every frame is coded whole. Patches on the frame before would leave streaks on the plain mesh.
        frames[0].save(
            file, "WEBP", save_all=True, append_images=frames[1:], duration=FRAME_TIME, quality=quality, kmax=1
        )
        if file.tell() < LARGEST_FILE:
            return file.getvalue()
    raise SystemExit(f"The animation does not fit in {LARGEST_FILE:,} bytes. Give fewer --frames or a smaller --width.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path, help="the folder that `lfopt demo` wrote")
    parser.add_argument("--frames", type=int, default=44, help="how many frames make one loop")
    parser.add_argument("--width", type=int, default=440, help="of each panel, in pixels")
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[1] / "docs/images/demo.webp")
    flags = parser.parse_args()
    vertices = len(lfopt.open_run(flags.run).mesh.vertices)
    views = spiral(flags.run, "colour", flags.frames, flags.width)
    meshes = spiral(flags.run, "shaded", flags.frames, SUPERSAMPLING * flags.width)
    frames = [
        side_by_side({"New views": view, f"The mesh, {vertices:,} vertices": mesh.resize(view.size, Image.BOX)})
        for view, mesh in zip(views, meshes, strict=True)
    ]
    flags.out.write_bytes(best_webp(frames))
    print(f"Wrote {flags.out}")


if __name__ == "__main__":
    main()
