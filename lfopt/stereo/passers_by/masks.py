"""Hides parts of photographs from all that reads them, by their alpha."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from lfopt.formats.images import weighted
from lfopt.scene import View

LEAST_WEIGHT = 0.125  # of a pixel on a mask's rim; a fainter one loses its colour when premultiplied in 8 bits

LeftOut = Mapping[str, np.ndarray]
"""By view name, a mask of any size that spans the picture, and is true on what is left out."""


@dataclass(frozen=True, eq=False)
class _Masked:
    read: Callable[[], np.ndarray]
    mask: np.ndarray

    def __call__(self) -> np.ndarray:
        image = self.read()
        weight = 1 - coverage(self.mask, image.shape[1], image.shape[0])
        return weighted(image, weight * (weight >= LEAST_WEIGHT))


def coverage(mask: np.ndarray, width: int, height: int) -> np.ndarray:
    """The mask at another size, as float32 on 0..1. Its rim is soft, so that it leaves no seam."""
    return np.asarray(Image.fromarray(mask.astype(np.float32)).resize((width, height), Image.Resampling.BILINEAR))


def masked_views(views: Sequence[View], left_out: LeftOut) -> tuple[View, ...]:
    """Those with no mask stay the same objects."""
    return tuple(
        replace(view, read=_Masked(view.read, left_out[view.name])) if view.name in left_out else view for view in views
    )
