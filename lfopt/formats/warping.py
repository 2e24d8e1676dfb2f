"""Resamples a picture through a smooth map, such as a lens's."""

from collections.abc import Callable

import numpy as np
from PIL import Image

CELLS = 32  # along each side of the result; within one, the map is taken as bilinear


def warped(picture: Image.Image, size: tuple[int, int], source: Callable[[np.ndarray], np.ndarray]) -> Image.Image:
    """`source` tells where positions [..., 2] of the result lie in the `picture`. Where it gives NaN, that is black."""
    x, y = (np.unique(np.linspace(0, side, CELLS + 1).astype(int)) for side in size)
    places = source(np.stack(np.meshgrid(x, y), -1).astype(float))
    quads = np.stack([places[:-1, :-1], places[1:, :-1], places[1:, 1:], places[:-1, 1:]], axis=2)
    low, high = np.reshape(picture.getbbox(alpha_only=False) or (0, 0, 0, 0), (2, 2))  # most of a mask is black
    wanted = np.argwhere(((quads.max(2) > low - 1) & (quads.min(2) < high + 1)).all(2))
    cells = [((x[j], y[i], x[j + 1], y[i + 1]), quads[i, j].ravel().tolist()) for i, j in wanted]
    return picture.transform(size, Image.Transform.MESH, cells, Image.Resampling.BILINEAR)
