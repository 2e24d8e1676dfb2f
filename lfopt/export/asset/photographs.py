"""Photographs as image files, on one scale of grades from the smallest to the best.

Lowering the quality costs the rendering less than shrinking to the same bytes does, until blocks take over. So a grade
is the encoder's quality down to `LOWEST_QUALITY`, and below that it shrinks the picture.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from PIL import Image

from lfopt.export.stills import fitted_size
from lfopt.lumigraph.holes import fill_holes
from lfopt.scene import Camera, View
from lfopt.threads import thread_map

BEST_GRADE = 95  # its errors are those of JPEG at 97; the rendering loses a tenth of a decibel at most
LOWEST_QUALITY = 25
HALVING = 28  # grades in which the side halves; so the bytes fall as fast as they do with the quality
SMALLEST_SIDE = 32  # pixels of the largest photograph at the lowest grade
SAMPLED_PHOTOGRAPHS = 5  # that stand for all while the grade is chosen
SAMPLED_GRADES = 14  # the step between the grades that are tried; bytes and errors are interpolated between them
# The fastest setting gives up a third of a decibel. Colour at full resolution is worth its bytes in a blend.
AVIF = {"codec": "aom", "speed": 9, "subsampling": "4:4:4", "max_threads": 1, "advanced": {"tune": "psnr"}}


@dataclass(frozen=True, eq=False)
class Photograph:
    """An image file of the size of its `camera`."""

    camera: Camera
    content: bytes
    mime_type: str


def flattened(rgba: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """A copy whose colours are smooth wherever they are not `needed` [H, W], which costs almost no bytes."""
    colours = rgba[..., :3].astype(np.float32)
    fill_holes(colours, needed.astype(np.float32))
    return np.dstack([np.rint(colours).astype(np.uint8), rgba[..., 3]])


def decoded(content: bytes | memoryview) -> np.ndarray:
    """uint8 [H, W, 3 or 4]."""
    return np.asarray(Image.open(io.BytesIO(content)))


class Encoder:
    """Encodes `views` with at most `side` pixels on a side, and predicts from a sample what a grade does."""

    def __init__(self, views: Sequence[View], side: float) -> None:
        self._side = min(side, max(max(view.camera.width, view.camera.height) for view in views))
        self.lowest = LOWEST_QUALITY - max(0, int(HALVING * math.log2(self._side / SMALLEST_SIDE)))
        count = min(len(views), SAMPLED_PHOTOGRAPHS)
        self._sample = [views[(2 * at + 1) * len(views) // (2 * count)] for at in range(count)]
        self._tried = cache(self._try)

    def all_encoded(self, views: Sequence[View], grade: int) -> list[Photograph]:
        return thread_map(lambda view: self._encoded(view, grade), views)

    def _encoded(self, view: View, grade: int) -> Photograph:
        side = self._side * min(1, 2 ** ((grade - LOWEST_QUALITY) / HALVING))
        camera = view.camera.resized(*fitted_size(view.camera.width, view.camera.height, side))
        rgba = view.rgba()
        opaque = rgba[..., 3].min() == 255
        pixels = rgba[..., :3] if opaque else flattened(rgba, rgba[..., 3] > 0)
        image = _resized(pixels, (camera.width, camera.height), Image.Resampling.LANCZOS)
        kind, file = "avif" if _writes_avif() else "webp", io.BytesIO()
        image.save(file, kind, quality=max(grade, LOWEST_QUALITY), **(AVIF if kind == "avif" else {"exact": True}))
        return Photograph(camera, file.getvalue(), f"image/{kind}")

    def grade_at(self, rate: float) -> int:
        """The best grade that takes `rate` bytes for a pixel of the originals, or else the lowest."""
        return int(self._interpolated(rate)[0])

    def error_at(self, rate: float) -> float:
        """The mean squared error that is left at that rate; infinite if no grade takes so few bytes."""
        return self._interpolated(rate)[1]

    def _interpolated(self, rate: float) -> tuple[float, float]:
        grades = [*range(BEST_GRADE, self.lowest, -SAMPLED_GRADES), self.lowest]
        for finer, grade in pairwise([BEST_GRADE, *grades]):
            (high, high_error), (low, low_error) = self._tried(finer), self._tried(grade)
            if low <= rate:
                share = math.log(rate / low) / math.log(high / low) if high > rate else 0.0
                return grade + share * (finer - grade), low_error ** (1 - share) * high_error**share
        return self.lowest, math.inf

    def _try(self, grade: int) -> tuple[float, float]:
        """The bytes and the squared error for a pixel."""
        sums = np.sum(thread_map(lambda view: self._bytes_and_error(view, grade), self._sample), axis=0)
        rate, error = sums / pixel_count(self._sample)
        return rate, error

    def _bytes_and_error(self, view: View, grade: int) -> tuple[int, float]:
        content, size = self._encoded(view, grade).content, (view.camera.width, view.camera.height)
        shown = np.asarray(_resized(decoded(content), size, Image.Resampling.BILINEAR).convert("RGBA"))
        errors = _premultiplied(shown) - _premultiplied(view.rgba())
        return len(content), float(np.einsum("yxc,yxc->", errors, errors, dtype=float)) / 3


def pixel_count(views: Sequence[View]) -> int:
    return sum(view.camera.width * view.camera.height for view in views)


def _premultiplied(rgba: np.ndarray) -> np.ndarray:
    return rgba[..., :3] * (rgba[..., 3:] / np.float32(255))


def _resized(pixels: np.ndarray, size: tuple[int, int], kind: Image.Resampling) -> Image.Image:
    """Channel by channel, since Pillow would else turn what is transparent black."""
    image = Image.fromarray(pixels)
    return image if image.size == size else Image.merge(image.mode, [it.resize(size, kind) for it in image.split()])


@cache
def _writes_avif() -> bool:
    """Pillow's wheels do, but some builds lack the format or this encoder."""
    try:
        Image.new("RGB", (8, 8)).save(io.BytesIO(), "avif", **AVIF)
    except (KeyError, OSError, ValueError):
        return False
    return True
