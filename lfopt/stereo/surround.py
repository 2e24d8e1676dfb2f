"""Finds the pixels that show empty space: transparent ones, or a black surround."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.scene import View
from lfopt.stereo.filters import window_minima
from lfopt.stereo.masks import OPAQUE, painted_over
from lfopt.stereo.posed_image import PosedImage

BLACK = 20  # the most that the brightest channel of a surround may be, on 0..255
BLACK_BORDER_SHARE = 0.6  # of the median view's border, which must be black; the object may touch the rest
BLACK_NOISE = 6  # grey levels above the surround's own that still count as empty, for noise
UNKNOWN = 64  # an alpha between those that stereo takes for empty and for opaque
RIM = 2  # pixels round an object on black that are not taken for empty, since its silhouette may be as dark


@dataclass(frozen=True)
class Surround:
    """Transparent pixels are empty if `cutouts`; those no brighter than `black`, if that is set."""

    cutouts: bool
    black: float | None

    @classmethod
    def of(cls, images: Sequence[PosedImage], cutouts: bool) -> "Surround":
        """A surround is black where the views are dark along the border, and not dark throughout."""
        rims = [_brightest(np.concatenate([s.rgba[0], s.rgba[-1], s.rgba[:, 0], s.rgba[:, -1]])) for s in images]
        if cutouts or np.median([np.mean(rim <= BLACK) for rim in rims]) < BLACK_BORDER_SHARE:
            return cls(cutouts, None)
        lit = np.median([np.mean(_brightest(image.rgba[::4, ::4]) > 2 * BLACK) for image in images])
        return cls(False, float(np.median(np.concatenate(rims))) + BLACK_NOISE if lit > 0.01 else None)

    @property
    def is_empty(self) -> bool:
        return self.cutouts or self.black is not None

    def read(self, view: View, pixels: int) -> PosedImage:
        """A view at no more than about that many pixels. If the surround `is_empty`, it alone is transparent."""
        image = PosedImage.of(view).within(pixels)
        if self.black is None:
            return image
        # A masked pixel is empty if its surroundings are. On the object it is neither empty nor matched.
        colours, masked = painted_over(image).rgba.copy(), image.rgba[..., 3] < OPAQUE
        darkness = np.maximum(np.maximum(colours[..., 0], colours[..., 1]), colours[..., 2]) <= self.black
        empty = window_minima(darkness, 2 * RIM + 1)
        colours[..., 3] = np.where(masked, np.uint8(UNKNOWN), np.uint8(255)) * ~empty
        return PosedImage(image.camera, colours)


def _brightest(rgba: np.ndarray) -> np.ndarray:
    """The brightest channel. Masked pixels say nothing of the surround, so they count as white."""
    return np.where(rgba[..., 3] > 127, np.maximum(np.maximum(rgba[..., 0], rgba[..., 1]), rgba[..., 2]), 255)
