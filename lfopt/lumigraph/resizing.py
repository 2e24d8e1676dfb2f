"""A photograph at another size."""

import numpy as np
from PIL import Image


def resized(rgba: np.ndarray, size: tuple[int, int], enlarge: bool) -> np.ndarray:
    """uint8 [H, W, 4] with straight alpha at a `size` of (width, height). To `enlarge`, it is read bicubically."""
    kind = Image.Resampling.BICUBIC if enlarge else Image.Resampling.HAMMING
    # Pillow weighs colours by alpha while it resizes, which an opaque image can be spared.
    mode = "RGBX" if rgba[..., 3].min() == 255 else "RGBA"
    return np.array(Image.frombytes(mode, (rgba.shape[1], rgba.shape[0]), rgba.tobytes()).resize(size, kind))
