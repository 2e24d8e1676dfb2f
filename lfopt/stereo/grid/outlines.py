"""Puts the outlines of a grid's depth map where the objects end.

A pixel that an object only touches still moves with the object's edge, so matching gives it to the object, and every
outline comes out too fat. Here the background behind such a pixel is read from the views that see round the object. If
the pixel's colour is more the background's than the object's, it goes to the background.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

GAMMA = 2.2  # colours mix in linear light
JUMP = 0.8  # pixels of parallax that make an outline
CLEAR = 1.3  # pixels from the outline at which each side has its own colour
LEAST_SHARE = 0.35  # of the object in a pixel's colour; under a half, since objects darken towards their limbs
NOISE = 1.0  # grey levels


def _read(image: np.ndarray, places: np.ndarray, order: int = 1) -> np.ndarray:
    """Values at (row, column) places [N, 2]."""
    if image.ndim == 3:
        return np.stack([_read(image[..., channel], places) for channel in range(3)], -1)
    return ndimage.map_coordinates(image, places.T, np.float32, order=order, mode="nearest")


def trim_outlines(
    depths: np.ndarray, image: np.ndarray, images: Sequence[np.ndarray], at_infinity: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """The inverse `depths` of `image`, trimmed. `at_infinity` and `rates` are the `shifts` of the other `images`."""
    farthest = ndimage.minimum_filter(depths, footprint=ndimage.generate_binary_structure(2, 1))
    outline = (depths - farthest) * np.abs(rates).max() > JUMP
    places, front, back = np.argwhere(outline), depths[outline], ndimage.minimum_filter(depths, 3)[outline]

    occluders = ndimage.maximum_filter(depths, 3)
    behind = np.full((len(images), len(places), 3), np.nan, np.float32)
    for source, (other, offset, rate) in enumerate(zip(images, at_infinity[:, ::-1], rates[:, ::-1], strict=True)):
        free = _read(occluders, places - (front - back)[:, None] * rate, order=0) < (front + back) / 2
        behind[source, free] = _read(other, places[free] + offset + back[free, None] * rate)

    inward = np.stack([ndimage.gaussian_filter(depths, 1.0, order=order)[outline] for order in ((1, 0), (0, 1))], 1)
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-30)
    foreground, background = _read(image, places + CLEAR * inward), _read(image, places - CLEAR * inward)
    seen = ~np.isnan(behind[..., 0]).all(0)
    background[seen] = np.nanmedian(behind[:, seen], axis=0)

    own, contrast = image[outline][:, :3].astype(np.float32), foreground**GAMMA - background**GAMMA
    share = ((own**GAMMA - background**GAMMA) * contrast).sum(1) / np.maximum((contrast**2).sum(1), 1e-9)
    distinct = np.abs(foreground - background).max(1) > NOISE
    trimmed = depths.copy()
    trimmed[outline] = np.where(distinct & (share < LEAST_SHARE), back, front)
    return trimmed
