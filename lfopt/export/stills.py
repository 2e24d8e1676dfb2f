"""Single pictures, made smaller."""

import numpy as np
from PIL import Image

THRIFTY_QUALITY = 85  # JPEG's, of 100; about half the bytes of the usual quality


def fitted_size(width: int, height: int, longest: float) -> tuple[int, int]:
    """The size reduced, if need be, until no side exceeds `longest`."""
    scale = min(1.0, longest / max(width, height))
    return max(1, round(width * scale)), max(1, round(height * scale))


def shrunk(image: np.ndarray, longest: float) -> np.ndarray:
    """A uint8 picture, or a float32 plane, reduced, if need be, until no side exceeds `longest`."""
    size = fitted_size(image.shape[1], image.shape[0], longest)
    if size == image.shape[1::-1]:
        return image
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling.HAMMING))
