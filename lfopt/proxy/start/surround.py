"""Finds the pixels that show empty space: transparent ones, or a black surround."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lfopt.proxy.shots import Shot

BLACK = 20  # the brightest channel of a surround, on 0..255
BLACK_BORDER_SHARE = 0.6  # of the border of the median view


def _dark(shot: Shot) -> np.ndarray:
    red, green, blue, alpha = shot.rgba.transpose(2, 0, 1)
    return (np.maximum(np.maximum(red, green), blue) <= BLACK) & (alpha > 127)


def has_black_surround(shots: Sequence[Shot]) -> bool:
    """Whether the views show an object on black: dark along the border, and not dark throughout."""
    darks = [_dark(shot) for shot in shots]
    borders = [np.concatenate([dark[0], dark[-1], dark[:, 0], dark[:, -1]]).mean() for dark in darks]
    return bool(np.median(borders) > BLACK_BORDER_SHARE and np.median([dark.mean() for dark in darks]) < 0.99)


def empty_pixels(shot: Shot, cutouts: bool, black_surround: bool) -> np.ndarray:
    if cutouts:
        return shot.rgba[..., 3] < 128
    if black_surround:  # opened, so that small shadows on the object are not taken for holes
        return ndimage.minimum_filter(_dark(shot), 3, mode="nearest")
    return np.zeros(shot.rgba.shape[:2], bool)
