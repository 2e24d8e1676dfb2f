"""All photos in grey at one size, packed for kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lfopt.proxy.poses.facets import grey
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

BLUR = 0.7  # pixels; without it, bilinear interpolation favours whole-pixel shifts


class PyramidLevel(NamedTuple):
    """C photos at `scale` times their size.

    Attributes:
        values, opaque: The rows of all photos, one after the other.
        layout: Each photo's first index, width and height, [C, 3].
        zooms: Each photo's exact scales along x and y, [C, 2].
    """

    scale: float
    values: np.ndarray
    opaque: np.ndarray
    layout: np.ndarray
    zooms: np.ndarray


def pyramid_level(images: Sequence[PosedImage], scale: float) -> PyramidLevel:
    smaller = thread_map(lambda image: image.scaled(scale), images)
    full, sizes = (np.array([(each.camera.width, each.camera.height) for each in level]) for level in (images, smaller))
    starts = np.concatenate([[0], np.cumsum(sizes.prod(1))])
    values, opaque = np.empty(starts[-1], np.float32), np.empty(starts[-1], bool)

    def fill(view: int) -> None:
        ours = slice(starts[view], starts[view + 1])
        values[ours] = ndimage.gaussian_filter(grey(smaller[view]), BLUR).ravel()
        opaque[ours] = smaller[view].rgba[..., 3].ravel() > 127

    thread_map(fill, range(len(images)))
    return PyramidLevel(float(scale), values, opaque, np.column_stack([starts[:-1], sizes]), sizes / full)
