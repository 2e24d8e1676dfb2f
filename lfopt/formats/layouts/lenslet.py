"""One picture that interleaves the views of a grid, as Lytro's ESLF exports and the Stanford Lytro archive do.

The pixel (row, column) under every lenslet belongs to the view (row, column). The lenslets must be square and aligned
with the pixels, so a sensor's raw picture needs its maker's decoder first.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.layouts.dark_views import LEAST_BRIGHTNESS
from lfopt.formats.layouts.packed_grid import cell_name, held_views, packed_grid
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.options import ReadOptions
from lfopt.scene import LightField

SIDES_TRIED = range(3, 33)  # pixels a lenslet; Lytro's have about 14
LEAST_PERIODIC = 0.003  # a variance of logarithms: values differ by 5 % with their place under a lenslet
_MOST_OF_IT = 0.6  # of the best period's explained variance; just above the half that a divisor can reach
_FEWEST_LENSLETS = 16  # along each side; fewer repeats cannot show a period
_SAMPLED_LINES = 400  # of the picture, along each axis; enough to average the scene away
_JPEG_BLOCK = 8  # pixels; compression leaves this period in any picture


def read_lenslets(path: Path, picture: np.ndarray, side: int, options: ReadOptions) -> LightField:
    """The grid of views in `picture`, from the file at `path`, under lenslets of `side` pixels."""
    height, width = picture.shape[0] // side, picture.shape[1] // side
    check_limit(path, side * side, MAX_VIEWS, "views")
    if min(width, height) < 2:
        raise InputError(f"{path}: the picture is too small for lenslets of {side} pixels. Correct `lenslet=...`.")
    lenslets = picture[: height * side, : width * side].reshape(height, side, width, side, 3)
    margin = _dark_margin(lenslets[::4, :, ::4].mean(axis=(0, 2, 4)))
    kept = range(margin, side - margin)
    places = {cell_name((row, column)): (row, column) for row in kept for column in kept}
    cells = {name: (row - margin, column - margin) for name, (row, column) in places.items()}
    readers = held_views({name: lenslets[:, row, :, column] for name, (row, column) in places.items()})
    field = packed_grid("lenslet", path, cells, (width, height), readers, options)

    notes = []
    if options.lenslet is None:
        notes.append(f"Took {path.name} for lenslets of {side} × {side} pixels. Give another side with `lenslet=...`.")
    if margin:
        notes.append(f"Used the inner {len(kept)} × {len(kept)} of the {side} × {side} views; the outer ones are dark.")
    return replace(field, warnings=(*field.warnings, *notes))


def lenslet_side(picture: np.ndarray, is_jpeg: bool) -> int | None:
    """The period, along both axes, of the brightness, or else of the steps between neighbouring pixels."""
    samples = [
        lines[:: len(lines) // _SAMPLED_LINES | 1].sum(axis=2, dtype=np.float32)
        for lines in (picture, picture.swapaxes(0, 1))
    ]
    sides = [side for side in SIDES_TRIED if min(picture.shape[:2]) >= _FEWEST_LENSLETS * side]
    for signals in (samples, [np.abs(np.diff(sample, axis=1)) for sample in samples]):
        profiles = [signal.mean(axis=0) for signal in signals]
        explained = {side: min(_explained(profile, side) for profile in profiles) for side in sides}
        if (most := max(explained.values(), default=0)) > LEAST_PERIODIC:
            # A multiple of the period explains a little more, and a divisor at most half.
            side = next(side for side, share in explained.items() if share >= _MOST_OF_IT * most)
            return None if is_jpeg and side % _JPEG_BLOCK == 0 else side
    return None


def _explained(profile: np.ndarray, side: int) -> float:
    """The variance of a profile's logarithm that the place within a period explains, beyond chance."""
    periods = np.log(profile[: len(profile) // side * side].reshape(-1, side) + 1e-3 * profile.mean() + 1e-9)
    periods -= periods.mean(axis=1, keepdims=True)
    by_place = periods.mean(axis=0)
    return float(by_place.var() - (periods - by_place).var() / (len(periods) - 1))


def _dark_margin(brightness: np.ndarray) -> int:
    """How many outer rows and columns of views to leave out, so that all others are lit. At least 2 × 2 stay."""
    side = len(brightness)
    for margin in range(side // 2):
        if brightness[margin : side - margin, margin : side - margin].min() >= LEAST_BRIGHTNESS * brightness.max():
            return margin
    return side // 2 - 1
