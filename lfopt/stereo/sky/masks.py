"""Where each view shows the sky."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from lfopt.scene import Camera
from lfopt.stereo.posed_image import resampled


@dataclass(frozen=True, eq=False)
class Sky:
    """A mask for every view of a capture, at a bit for each pixel.

    Attributes:
        up: The unit vector to the zenith.
        shapes: The height and the width of each mask, [V, 2].
        bits: All masks one after another, each in whole bytes.
    """

    up: np.ndarray
    shapes: np.ndarray
    bits: np.ndarray

    @classmethod
    def of(cls, up: np.ndarray, masks: Sequence[np.ndarray]) -> "Sky":
        return cls(up, np.array([mask.shape for mask in masks]), np.concatenate([np.packbits(mask) for mask in masks]))

    @cached_property
    def starts(self) -> list[int]:
        """Each mask's first byte, and then the end of the last."""
        return [0, *accumulate((height * width + 7) // 8 for height, width in self.shapes.tolist())]

    def mask(self, view: int, whole: Camera, part: Camera) -> np.ndarray:
        """The sky [H, W] in `part`, which is the view's `whole` camera at another size, or a lattice of it."""
        height, width = self.shapes[view].tolist()
        mask = np.unpackbits(self.bits[self.starts[view] : self.starts[view + 1]], count=height * width)
        return resampled(mask.view(bool).reshape(height, width), whole.resized(width, height), part)
