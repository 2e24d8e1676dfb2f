"""The input of wand calibration: a table with a row for each bead in each image."""

from pathlib import Path

import numpy as np

from lfopt.calibration.tables import IMAGE_HEADINGS, U_HEADINGS, V_HEADINGS, read_table
from lfopt.errors import InputError

_WAND_COLUMNS = {
    "image": IMAGE_HEADINGS,
    "position": ("position", "distance", "s", "offset"),
    "u": U_HEADINGS,
    "v": V_HEADINGS,
}


def read_wand(path: Path | str) -> tuple[np.ndarray, np.ndarray]:
    """The `pixels` and `positions` for `calibrate_wand`, from a table of image, position, u and v."""
    table = read_table(Path(path))
    image, position, *pixel = table.columns(_WAND_COLUMNS)
    positions, beads = np.unique(table.numbers([position])[:, 0], return_inverse=True)
    images = {name: index for index, name in enumerate(dict.fromkeys(row[image] for row in table.rows))}
    if len(positions) > len(table.rows) / 2 and len(images) > 1:
        raise InputError(f"{path}: most positions occur only once. The columns must be image, position, u and v.")
    pixels, seen = np.full((len(images), len(positions), 2), np.nan), set()
    for row, line, bead, at in zip(
        table.rows, table.lines, beads, table.numbers(pixel, allow_missing=True), strict=True
    ):
        if not row[image]:
            raise InputError(f"{path}, line {line}: the image is missing. Name it in every row.")
        if (row[image], bead) in seen:
            raise InputError(
                f"{path}, line {line}: image {row[image]} has the bead at {row[position]} twice. Keep one."
            )
        seen.add((row[image], bead))
        pixels[images[row[image]], bead] = at
    return pixels, positions
