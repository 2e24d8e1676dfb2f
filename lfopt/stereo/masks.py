"""Keeps the pixels that a mask hides out of matching."""

import numpy as np
from scipy import ndimage

from lfopt.stereo.posed_image import PosedImage

OPAQUE = 128  # the alpha from which a pixel is matched
REACH = 2  # pixels round a position that bicubic sampling reads


def hidden_pixels(image: PosedImage) -> np.ndarray:
    """Where a sample of the image would mix in what is masked, [H, W]."""
    masked = image.rgba[..., 3] < OPAQUE
    return ndimage.maximum_filter(masked, 2 * REACH + 1) if masked.any() else masked


def painted_over(image: PosedImage) -> PosedImage:
    """With each masked pixel in the colour of the nearest other, so that no filter carries a distractor's beyond it."""
    masked = image.rgba[..., 3] < OPAQUE
    if not masked.any():
        return image
    rgba = np.zeros_like(image.rgba)
    if not masked.all():
        rgba = image.rgba[tuple(ndimage.distance_transform_edt(masked, return_distances=False, return_indices=True))]
    rgba[..., 3] = image.rgba[..., 3]
    return PosedImage(image.camera, rgba)
