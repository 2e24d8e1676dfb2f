"""Time and memory of whole default runs at ten times the pixels, the views and the vertices, and on one thread."""

import argparse
import tempfile
from pathlib import Path

from PIL import Image

import lfopt
from lfopt.formats import transforms_json
from lfopt.threads import THREADS_VARIABLE
from scripts.bench.timing import timed_run

SIDE, VIEWS, VERTICES = 400, 6, 2000
TEN_TIMES_SIDE = round(SIDE * 10**0.5)


def capture(folder: Path, side: int, views: int) -> Path:
    """The still life as files, so that casting its pictures is not timed."""
    folder.mkdir()
    field = lfopt.synthetic_field("still-life", "forward", side, views)
    for view in field.views:
        Image.fromarray(view.rgba()[..., :3]).save(folder / f"{view.name}.png")
    cameras = {f"{view.name}.png": view.camera for view in field.views}
    (folder / "transforms.json").write_text(transforms_json(cameras))
    return folder


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        small, large = capture(scratch / "small", SIDE, VIEWS), capture(scratch / "large", TEN_TIMES_SIDE, VIEWS)
        many = capture(scratch / "many", SIDE, 10 * VIEWS)
        jobs = {
            f"{SIDE}², {VIEWS} views": (small, VERTICES, {}),
            "10× the pixels": (large, VERTICES, {}),
            "10× the views": (many, VERTICES, {}),
            "10× the pixels and 10× the vertices": (large, 10 * VERTICES, {}),
            "10× the views, on one thread": (many, VERTICES, {THREADS_VARIABLE: "1"}),
        }
        timed_run(small, scratch / "run")  # warms up
        print("| Job | Vertices | Time | Memory |\n|---|---|---|---|")
        for label, (data, vertices, variables) in jobs.items():
            # Without a factor, the large photographs would be reduced to the working size.
            run = timed_run(data, scratch / "run", ["--max-vertices", str(vertices), "--downscale", "1"], variables)
            print(
                f"| {label} | {run.metrics['vertices']:,} | {run.seconds:.1f} s | {run.megabytes:.0f} MB |", flush=True
            )
