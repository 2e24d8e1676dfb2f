"""All photos in grey at one size, packed for kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfopt.scene import Camera
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map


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

    def photo(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """One view's `values` and `opaque`, each [H, W]."""
        first, width, height = self.layout[view]
        ours = slice(first, first + width * height)
        return self.values[ours].reshape(height, width), self.opaque[ours].reshape(height, width)


def pyramid_level(cameras: Sequence[Camera], images: Sequence[PosedImage], scale: float) -> PyramidLevel:
    """From `images` that have `scale` times the size of the `cameras`."""
    full = np.array([(camera.width, camera.height) for camera in cameras])
    sizes = np.array([(image.camera.width, image.camera.height) for image in images])
    starts = np.concatenate([[0], np.cumsum(sizes.prod(1))])
    values, opaque = np.empty(starts[-1], np.float32), np.empty(starts[-1], bool)
    level = PyramidLevel(float(scale), values, opaque, np.column_stack([starts[:-1], sizes]), sizes / full)

    def fill(view: int) -> None:
        grey, shown = level.photo(view)
        grey[:], shown[:] = _smooth_grey(images[view].rgba), images[view].rgba[..., 3] > 127

    thread_map(fill, range(len(images)))
    return level


def _smooth_grey(rgba: np.ndarray) -> np.ndarray:
    """On 0..255, blurred by (1, 2, 1) along both axes. Without that, bilinear reads favour whole-pixel shifts."""
    sums = np.pad(rgba[..., 0].astype(np.uint16) + rgba[..., 1] + rgba[..., 2], 1, mode="edge")
    sums = sums[:-2] + 2 * sums[1:-1] + sums[2:]
    return (sums[:, :-2] + 2 * sums[:, 1:-1] + sums[:, 2:]) * np.float32(1 / 48)
