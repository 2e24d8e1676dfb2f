"""A photograph at another size."""

import numpy as np
from PIL import Image


def resized(rgba: np.ndarray, size: tuple[int, int], enlarge: bool) -> np.ndarray:
    """uint8 [H, W, 4] with straight alpha at a `size` of (width, height). To `enlarge`, it is read bicubically."""
    kind = Image.Resampling.BICUBIC if enlarge else Image.Resampling.HAMMING
    return np.array(weighing_picture(rgba).resize(size, kind))


def weighing_picture(rgba: np.ndarray) -> Image.Image:
    """A picture whose colours Pillow weighs by alpha while it resizes. An opaque one is spared that, as it is slow."""
    return plain_picture(rgba) if rgba[..., 3].min() == 255 else Image.fromarray(rgba)


def plain_picture(rgba: np.ndarray) -> Image.Image:
    """As CMYK, whose four channels Pillow treats alike, and does not copy."""
    return Image.frombuffer("CMYK", (rgba.shape[1], rgba.shape[0]), np.ascontiguousarray(rgba), "raw", "CMYK", 0, 1)


def cubic_taps(size: int, zoom: int) -> tuple[np.ndarray, np.ndarray]:
    """The four pixels that each new one reads, and their Catmull-Rom weights, [4, zoom·size]."""
    place = (np.arange(size * zoom) + 0.5) / zoom - 0.5
    index = np.floor(place) + np.arange(-1, 3)[:, None]
    x = np.abs(index - place)
    weights = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    weights *= (index >= 0) & (index < size)
    return index.clip(0, size - 1), weights / weights.sum(0)
