"""Lens distortion, and its removal from photographs."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lfopt.formats.images import bilinear_taps, mixing_matrix, premultiplied, straight, weighted

OUTSIDE_ALPHA = 0.1  # not 0, so that a point beyond every photograph takes a border's colour rather than black
_BAND_ROWS = 32  # of the image, mapped at a time so that the temporaries stay in cache
_NEWTON_STEPS, _LARGEST_MISS = 12, 0.01  # in inverting a lens, and the pixels by which that may be off
_map_lock = threading.Lock()


@dataclass(frozen=True)
class Lens:
    """OpenCV's distortion models.

    Attributes:
        radial: The coefficients of r², r⁴, ... in the factor on the radius.
        divisor: Those of the polynomial that divides this factor, in the rational model.
        tangential: p1 and p2.
        fisheye: Whether the radius is first replaced by the ray's angle from the axis.
        tangential_growth: The coefficients of r², r⁴, ... in a factor on the tangential terms, as in Metashape.
        shear: How far x then moves for each unit of y: the skew of the pixels, over the focal length along x.
    """

    radial: tuple[float, ...] = ()
    divisor: tuple[float, ...] = ()
    tangential: tuple[float, float] = (0.0, 0.0)
    fisheye: bool = False
    tangential_growth: tuple[float, ...] = ()
    shear: float = 0.0

    @property
    def distorts(self) -> bool:
        """Whether the lens differs from a pinhole."""
        return self.fisheye or any((*self.radial, *self.divisor, *self.tangential, self.shear))

    def distort(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the ray (x, y, 1) lands on the plane z = 1."""
        if self.fisheye:
            radius = np.maximum(np.hypot(x, y), 1e-12)
            shrink = np.arctan(radius) / radius
            x, y = x * shrink, y * shrink
        squared = x * x + y * y
        factor = _series(self.radial, squared) / _series(self.divisor, squared)
        p1, p2 = (p * _series(self.tangential_growth, squared) for p in self.tangential)
        x, y = (
            x * factor + 2 * p1 * x * y + p2 * (squared + 2 * x * x),
            y * factor + 2 * p2 * x * y + p1 * (squared + 2 * y * y),
        )
        return (x + self.shear * y if self.shear else x), y

    def distort_pixels(self, pixels: np.ndarray, K: np.ndarray) -> np.ndarray:
        """Where the pixel positions [..., 2] of the pinhole camera `K`, without skew, lie in the photograph."""
        focal, centre = np.diag(K)[:2], K[:2, 2]
        rays = (pixels - centre) / focal
        return np.stack(self.distort(rays[..., 0], rays[..., 1]), -1) * focal + centre

    def undistort_pixels(self, pixels: np.ndarray, K: np.ndarray) -> np.ndarray:
        """The inverse of `distort_pixels`, by Newton's method. NaN where the lens's model has none."""
        found, nudges = pixels.astype(float), 0.01 * np.eye(2)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                at = self.distort_pixels(found, K)
                (a, c), (b, d) = (
                    np.moveaxis(self.distort_pixels(found + each, K) - at, -1, 0) / 0.01 for each in nudges
                )
                x, y = np.moveaxis(pixels - at, -1, 0)
                found += np.stack([d * x - b * y, a * y - c * x], -1) / (a * d - b * c)[..., None]
            misses = np.abs(self.distort_pixels(found, K) - pixels).max(-1, keepdims=True)
            return np.where(misses < _LARGEST_MISS, found, np.nan)


def _series(coefficients: tuple[float, ...], squared: np.ndarray) -> np.ndarray | float:
    total: np.ndarray | float = 0.0
    for coefficient in reversed(coefficients):
        total = (total + coefficient) * squared
    return 1 + total


def undistort(image: np.ndarray, lens: Lens, K: np.ndarray, outside_alpha: float = OUTSIDE_ALPHA) -> np.ndarray:
    """What a pinhole camera with the same `K` sees. Pixels from outside the photograph repeat its border."""
    height, width, channels = image.shape
    with _map_lock:  # threads that read views of one camera wait for one map rather than each making it
        sampling, inside = _sampling(lens, K[0, 0], K[1, 1], K[0, 2], K[1, 2], width, height)
    result = straight(sampling @ premultiplied(image).reshape(-1, channels), image.dtype).reshape(image.shape)
    return result if outside_alpha == 1 or inside.all() else weighted(result, np.where(inside, 1, outside_alpha))


@lru_cache(maxsize=1)
def _sampling(
    lens: Lens, fx: float, fy: float, cx: float, cy: float, width: int, height: int
) -> tuple[Any, np.ndarray]:
    """Bilinear sampling as a sparse matrix from photograph to result, and which pixels come from inside it."""
    taps = np.empty((height, width, 4), np.int32)
    weights = np.empty((height, width, 4), np.float32)
    inside = np.empty((height, width), bool)
    ray_x, ray_y = (np.arange(width) + 0.5 - cx) / fx, (np.arange(height)[:, None] + 0.5 - cy) / fy
    for start in range(0, height, _BAND_ROWS):
        band = slice(start, start + _BAND_ROWS)
        with np.errstate(all="ignore"):
            x, y = lens.distort(ray_x, ray_y[band])
            x, y = x * fx + cx, y * fy + cy
        inside[band] = (x >= 0) & (x <= width) & (y >= 0) & (y <= height)
        # Unlike clip, fmin and fmax also remove NaN.
        x, y = np.fmin(np.fmax(x - 0.5, 0), width - 1), np.fmin(np.fmax(y - 0.5, 0), height - 1)
        taps[band], weights[band] = bilinear_taps(width, x, y)
    return mixing_matrix(taps.reshape(-1, 4), weights.reshape(-1, 4), inside.size), inside
