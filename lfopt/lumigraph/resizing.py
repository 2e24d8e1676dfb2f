"""A photograph at another size."""

import numpy as np
from PIL import Image


def resized(rgba: np.ndarray, size: tuple[int, int], enlarge: bool) -> np.ndarray:
    """uint8 [H, W, 4] with straight alpha at a `size` of (width, height). To `enlarge`, it is read bicubically."""
    kind = Image.Resampling.BICUBIC if enlarge else Image.Resampling.HAMMING
    # Pillow weighs colours by alpha while it resizes, which an opaque image can be spared.
    mode = "RGBX" if rgba[..., 3].min() == 255 else "RGBA"
    return np.array(Image.frombytes(mode, (rgba.shape[1], rgba.shape[0]), rgba.tobytes()).resize(size, kind))


def cubic_taps(size: int, zoom: int) -> tuple[np.ndarray, np.ndarray]:
    """The four pixels that each new one reads, and their Catmull-Rom weights, [4, zoom·size]."""
    place = (np.arange(size * zoom) + 0.5) / zoom - 0.5
    index = np.floor(place) + np.arange(-1, 3)[:, None]
    x = np.abs(index - place)
    weights = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    weights *= (index >= 0) & (index < size)
    return index.clip(0, size - 1), weights / weights.sum(0)
