"""Photos in memory, at the size that a step works on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.lumigraph.resizing import resized
from lfopt.scene import Camera, View


@dataclass(frozen=True, eq=False)
class PosedImage:
    """A camera with its uint8 [H, W, 4] pixels."""

    camera: Camera
    rgba: np.ndarray

    @classmethod
    def of(cls, view: View) -> "PosedImage":
        return cls(view.camera, view.rgba())

    def scaled(self, scale: float) -> "PosedImage":
        if scale == 1:
            return self
        size = max(2, round(self.camera.width * scale)), max(2, round(self.camera.height * scale))
        return PosedImage(self.camera.resized(*size), resized(self.rgba, size, enlarge=scale > 1))

    def within(self, pixels: int) -> "PosedImage":
        """Reduced to about that many pixels, if it has more."""
        return self.scaled(min(1, np.sqrt(pixels / (self.camera.width * self.camera.height))))

    def lattice(self, stride: int, left: int = 0, top: int = 0) -> "PosedImage":
        """Every `stride`th pixel as it is, from the column `left` and the row `top`."""
        words = np.ascontiguousarray(self.rgba).view(np.uint32)  # which are copied four times as fast as bytes
        rgba = np.array(words[top::stride, left::stride]).view(np.uint8)
        x, y = (0.5 - (first + 0.5) / stride for first in (left, top))
        K = np.array([[1 / stride, 0, x], [0, 1 / stride, y], [0, 0, 1]]) @ self.camera.K
        return PosedImage(replace(self.camera, K=K, width=rgba.shape[1], height=rgba.shape[0]), rgba)


Pyramid = Sequence[list[PosedImage]]
"""All views at their full size, at half of it, and so on."""


def pixel_count(images: Iterable[PosedImage | View]) -> int:
    return sum(image.camera.width * image.camera.height for image in images)


def shown_pixels(images: Iterable[PosedImage]) -> int:
    """About how many pixels of them all are not transparent."""
    return 16 * sum(int(np.count_nonzero(image.rgba[::4, ::4, 3])) for image in images)


def resampled(values: np.ndarray, given: Camera, wanted: Camera) -> np.ndarray:
    """The `values` of the `given` camera's pixel that each of the `wanted` one's lies in. Both have one pose."""
    warp = given.K @ np.linalg.inv(wanted.K)
    rows, columns = (
        (warp[axis, axis] * (np.arange(size) + 0.5) + warp[axis, 2]).astype(int).clip(0, limit - 1)
        for axis, size, limit in ((1, wanted.height, given.height), (0, wanted.width, given.width))
    )
    return values.take(rows, 0).take(columns, 1)
