"""Resamples a picture through a smooth map, such as a lens's."""

from collections.abc import Callable

import numpy as np
from PIL import Image

CELLS = 32  # along each side of the result; within one, the map is taken as bilinear


def warped(picture: Image.Image, size: tuple[int, int], source: Callable[[np.ndarray], np.ndarray]) -> Image.Image:
    """`source` tells where positions [..., 2] of the result lie in the `picture`. Where it gives NaN, that is black."""
    x, y = (np.unique(np.linspace(0, side, CELLS + 1).astype(int)) for side in size)
    places, cells = source(np.stack(np.meshgrid(x, y), -1).astype(float)), []
    for row, column in np.ndindex(len(y) - 1, len(x) - 1):
        corners = places[[row, row + 1, row + 1, row], [column, column, column + 1, column + 1]]
        if np.isfinite(corners).all():
            cells.append(((x[column], y[row], x[column + 1], y[row + 1]), corners.ravel().tolist()))
    return picture.transform(size, Image.Transform.MESH, cells, Image.Resampling.BILINEAR)
