"""Draws each stage of a fit of the demo scene, for the manual's page on the method. It uses lfopt's inner parts."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import lfopt
from lfopt.lumigraph import open_backend
from lfopt.proxy import Checkpoint, FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes import choose_recipe
from lfopt.proxy.rounds import run_rounds
from lfopt.report.colours import EMPTY, depth_scale
from lfopt.report.pictures import depth_picture, magnified, shaded_picture, wireframe_picture
from lfopt.stereo.packed_maps import MEASURED

CHECKOUT = Path(__file__).resolve().parents[1]
GAP, BAND, COLUMNS = 6, 40, 3  # pixels between the panels and under them for the labels, and panels in a row


def stages(scene: Path, vertices: int) -> dict[str, np.ndarray]:
    field = lfopt.load(scene)
    inputs = Inputs.of(field, FitSettings(max_vertices=vertices), open_backend("cpu"))
    recipe, view = choose_recipe(inputs), inputs.reference
    depth_maps = recipe.start.depth_maps(lambda *_: None)
    start = recipe.start.surface(depth_maps, lambda *_: None)
    mesh = run_rounds(recipe, Checkpoint(start), lambda _: None).mesh
    depth_map = depth_maps[field.views.index(view)]
    depth = 1 / depth_map.inverse_depth()
    scale = depth_scale(depth)
    return {
        "A photograph": view.rgba()[..., :3],
        "1. Measured depth": depth_picture(depth * (depth_map.kind == MEASURED), scale),
        "2. Completed depth": depth_picture(depth, scale),
        "3. The starting surface": shaded_picture(start.mesh, view.camera),
        "4. After LM": shaded_picture(mesh, view.camera),
        "Its faces, magnified": wireframe_picture(mesh, magnified(view.camera, 2.5)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scene", type=Path, default=CHECKOUT / "lfopt" / "cli" / "demo.toml")
    parser.add_argument("--vertices", type=int, default=12_000)
    parser.add_argument("--out", type=Path, default=CHECKOUT / "docs" / "images" / "stages.jpg")
    arguments = parser.parse_args()
    panels = stages(arguments.scene, arguments.vertices)
    height, width = panels["A photograph"].shape[:2]
    sheet = Image.new("RGB", (COLUMNS * (width + GAP) - GAP, len(panels) // COLUMNS * (height + BAND)), EMPTY)
    for index, (title, picture) in enumerate(panels.items()):
        left, top = index % COLUMNS * (width + GAP), index // COLUMNS * (height + BAND)
        sheet.paste(Image.fromarray(picture).resize((width, height), Image.Resampling.NEAREST), (left, top))
        place = left + width / 2, top + height + BAND / 2
        ImageDraw.Draw(sheet).text(place, title, "white", ImageFont.load_default(24), "mm")
    sheet.save(arguments.out, quality=85, optimize=True, progressive=True)


if __name__ == "__main__":
    main()
