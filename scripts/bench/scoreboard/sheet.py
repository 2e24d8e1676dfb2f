"""One picture of all the meshes, since PSNR forgives rubble that the eye does not."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lfopt.report.colours import EMPTY
from lfopt.report.pictures import shaded_picture
from lfopt.scene import Camera, Mesh

TILE_WIDTH, TILE_HEIGHT = 480, 360
SUPERSAMPLING = 2
COLUMNS = 3
BAND, GAP = 28, 8  # pixels over a panel for its caption, and between panels


def panel(photo: np.ndarray, mesh: Mesh, camera: Camera) -> Image.Image:
    """A photograph, and the bare mesh from the same camera."""
    scale = min(TILE_WIDTH / camera.width, TILE_HEIGHT / camera.height)
    width, height = round(scale * camera.width), round(scale * camera.height)
    shaded = shaded_picture(mesh, camera.resized(SUPERSAMPLING * width, SUPERSAMPLING * height))
    pair = Image.new("RGB", (2 * width, height))
    pair.paste(Image.fromarray(photo).resize((width, height), Image.Resampling.HAMMING), (0, 0))
    pair.paste(Image.fromarray(shaded).reduce(SUPERSAMPLING), (width, 0))
    return pair


def write_sheet(panels: Mapping[str, Path], path: Path) -> None:
    """`panels` are files by their captions."""
    width, height = 2 * TILE_WIDTH + GAP, BAND + TILE_HEIGHT + GAP
    sheet = Image.new("RGB", (min(COLUMNS, len(panels)) * width, -(-len(panels) // COLUMNS) * height), EMPTY)
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    for index, (caption, file) in enumerate(panels.items()):
        left, top = index % COLUMNS * width, index // COLUMNS * height
        draw.text((left + GAP, top + BAND / 2), caption, "white", font, "lm")
        with Image.open(file) as picture:
            sheet.paste(picture, (left, top + BAND))
    sheet.save(path)
