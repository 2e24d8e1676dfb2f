"""Photographs as image files, on one scale of grades from the smallest to the best.

Lowering the quality costs the rendering less than shrinking to the same bytes does, until blocks take over. So a grade
is the encoder's quality down to `LOWEST_QUALITY`, and below that it shrinks the picture.
"""

import io
import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from PIL import Image

from lfopt.export.stills import fitted_size
from lfopt.formats.images import colours_of
from lfopt.lumigraph.holes import fill_holes
from lfopt.scene import Camera, View
from lfopt.stereo.posed_image import pixel_count
from lfopt.threads import thread_map

Options = dict[str, Any]

# The best grade is the first of these that does no harm. The eye cannot tell them apart, but the score of a scene that
# is rendered almost exactly can.
FINE, FINER, LOSSLESS = 95, 98, 100
LEAST_ERROR = 0.01  # grey levels squared; stands for none, since errors are interpolated by their logarithms
LOWEST_QUALITY = 25
HALVING = 28  # grades in which the side halves; so the bytes fall as fast as they do with the quality
SMALLEST_SIDE = 32  # pixels of the largest photograph at the lowest grade
SAMPLED_PHOTOGRAPHS = 5  # that stand for all while the grade is chosen
SAMPLED_GRADES = 14  # the step between the grades that are tried; bytes and errors are interpolated between them
MOSTLY_OPAQUE = 200  # the mean alpha above which a photograph has a mask at most, and is no cut-out
FULL_ENOUGH = 0.97  # of a file's size; the rest would add a few hundredths of a decibel
LEAST_GROWTH = 0.03  # the share by which a grade adds to the photographs' bytes, or a little less
# The fastest setting gives up a third of a decibel. Colour at full resolution is worth its bytes in a blend.
AVIF: Options = {
    "codec": "aom",
    "speed": 9,
    "subsampling": "4:4:4",
    "max_threads": 1,
    "advanced": {"tune": "psnr"},
}
JPEG: Options = {"subsampling": 0}
WEBP: Options = {"exact": True}
QUICK_WEBP = WEBP | {"method": 0}
LOSSLESS_WEBP = WEBP | {"lossless": True, "method": 1, "quality": 25}  # here the last two set the effort


@dataclass(frozen=True, eq=False)
class Photograph:
    """An image file of the size of its `camera`."""

    camera: Camera
    content: bytes
    mime_type: str


def flattened(rgba: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """A copy whose colours are smooth wherever they are not `needed` [H, W], which costs almost no bytes."""
    if needed.all():
        return rgba.copy()
    colours = colours_of(rgba).astype(np.float32)
    fill_holes(colours, needed.astype(np.float32))
    return np.dstack([np.rint(colours).astype(np.uint8), rgba[..., 3]])


def decoded(content: bytes | memoryview) -> np.ndarray:
    """uint8 [H, W, 3 or 4]."""
    return np.asarray(Image.open(io.BytesIO(content)))


class Encoder:
    """Encodes `views` with at most `side` pixels on a side, and predicts from a sample what a grade does.

    A `quick` one takes a tenth to a third of the time, and half as many bytes again for the same error. No more
    bytes are spent once the mean squared error is `harmless`.
    """

    def __init__(self, views: Sequence[View], side: float, quick: bool = False, harmless: float = math.inf) -> None:
        self._quick = quick
        self._side = min(side, max(max(view.camera.width, view.camera.height) for view in views))
        self._lowest = LOWEST_QUALITY - max(0, int(HALVING * math.log2(self._side / SMALLEST_SIDE)))
        count = min(len(views), SAMPLED_PHOTOGRAPHS)
        self._sample = [views[(2 * at + 1) * len(views) // (2 * count)] for at in range(count)]
        self._tried, self._samples = cache(self._try), dict[int, dict[View, Photograph]]()
        harmless_grades = (
            grade for grade in (FINE, FINER) if math.isinf(harmless) or self._tried(grade)[1] <= harmless
        )
        self._best = next(harmless_grades, LOSSLESS)

    def within(
        self, size: float, views: Sequence[View], length: Callable[[Sequence[Photograph]], int]
    ) -> list[Photograph]:
        """The best photographs of `views` with which a file's `length` is at most `size`, or else the smallest.

        Where they are of two grades, the first views have the better.
        """
        if math.isinf(size):
            return self._all_encoded(views, self._best)
        rest = length([Photograph(view.camera, b"", "") for view in views])
        rate, step = (size - rest) / pixel_count(views), 0
        grade = self._best if self._rate(self._best) <= rate else int(self._interpolated(rate)[0])
        fitting, too_large = list[Photograph](), list[Photograph]()
        while True:
            photographs = self._all_encoded(views, grade)
            found = length(photographs)
            fitting, too_large = (photographs, too_large) if found <= size else (fitting, photographs)
            if fitting and too_large:
                break
            if grade == (self._best if fitting else self._lowest) or FULL_ENOUGH * size <= found <= size:
                return photographs
            # To just beyond the size, so that the two grades can be mixed.
            step += math.ceil(abs(math.log(max(size - rest, 1) / (found - rest))) / LEAST_GROWTH) + 1
            grade = min(max(grade + (step if fitting else -step), self._lowest), self._best)

        def mixed(count: int) -> list[Photograph]:
            return [*too_large[:count], *fitting[count:]]

        return mixed(bisect_right(range(1, len(views)), size, key=lambda count: length(mixed(count))))

    def _all_encoded(self, views: Sequence[View], grade: int) -> list[Photograph]:
        known = self._samples.get(grade, {})
        return thread_map(lambda view: known.get(view) or self._encoded(view, grade), views)

    def _sampled(self, grade: int) -> dict[View, Photograph]:
        if grade not in self._samples:
            self._samples[grade] = dict(zip(self._sample, self._all_encoded(self._sample, grade), strict=True))
        return self._samples[grade]

    def _rate(self, grade: int) -> float:
        """The bytes for a pixel."""
        return sum(len(each.content) for each in self._sampled(grade).values()) / pixel_count(self._sample)

    def _encoded(self, view: View, grade: int) -> Photograph:
        side = self._side * min(1, 2 ** ((grade - LOWEST_QUALITY) / HALVING))
        camera = view.camera.resized(*fitted_size(view.camera.width, view.camera.height, side))
        rgba = view.rgba()
        opaque = rgba[..., 3].min() == 255
        pixels = colours_of(rgba) if opaque else flattened(rgba, rgba[..., 3] > 0)
        image = _resized(pixels, (camera.width, camera.height), Image.Resampling.LANCZOS)
        # AVIF is quick enough where most is empty, and WebP's coarse colour would fringe a cut-out.
        if self._quick and rgba[::8, ::8, 3].mean() > MOSTLY_OPAQUE:
            kind, options = ("jpeg", JPEG) if opaque else ("webp", QUICK_WEBP)
        elif grade == LOSSLESS:
            kind, options = "webp", LOSSLESS_WEBP
        else:
            kind, options = ("avif", AVIF) if _writes_avif() else ("webp", WEBP)
        image.save(file := io.BytesIO(), kind, **{"quality": max(grade, LOWEST_QUALITY)} | options)
        return Photograph(camera, file.getvalue(), f"image/{kind}")

    def error_at(self, rate: float) -> float:
        """The mean squared error that is left at `rate` bytes a pixel; infinite if no grade takes so few bytes."""
        return self._interpolated(rate)[1]

    def _interpolated(self, rate: float) -> tuple[float, float]:
        """The best grade within that rate, or else the lowest, and its error."""
        grades = [grade for grade in (LOSSLESS, FINER) if grade <= self._best]
        grades += [*range(FINE, self._lowest, -SAMPLED_GRADES), self._lowest]
        for finer, grade in pairwise([self._best, *grades]):
            (high, high_error), (low, low_error) = self._tried(finer), self._tried(grade)
            if low <= rate:
                share = math.log(rate / low) / math.log(high / low) if high > rate else 0.0
                return grade + share * (finer - grade), low_error ** (1 - share) * high_error**share
        return self._lowest, math.inf

    def _try(self, grade: int) -> tuple[float, float]:
        """The bytes and the squared error for a pixel."""
        errors = thread_map(lambda pair: _squared_error(*pair), self._sampled(grade).items())
        return self._rate(grade), max(sum(errors) / pixel_count(self._sample), LEAST_ERROR)


def _squared_error(view: View, photograph: Photograph) -> float:
    size = view.camera.width, view.camera.height
    shown = np.asarray(_resized(decoded(photograph.content), size, Image.Resampling.BILINEAR).convert("RGBA"))
    errors = _premultiplied(shown) - _premultiplied(view.rgba())
    return float(np.einsum("yxc,yxc->", errors, errors, dtype=float)) / 3


def _premultiplied(rgba: np.ndarray) -> np.ndarray:
    return rgba[..., :3] * (rgba[..., 3:] / np.float32(255))


def _resized(pixels: np.ndarray, size: tuple[int, int], kind: Image.Resampling) -> Image.Image:
    image = Image.fromarray(pixels)
    if image.mode == "RGB" or image.size == size:
        return image.resize(size, kind)
    # Channel by channel, since Pillow would else turn what is transparent black.
    return Image.merge(image.mode, [channel.resize(size, kind) for channel in image.split()])


@cache
def _writes_avif() -> bool:
    """Pillow's wheels do, but some builds lack the format or this encoder."""
    try:
        Image.new("RGB", (8, 8)).save(io.BytesIO(), "avif", **AVIF)
    except (KeyError, OSError, ValueError):
        return False
    return True
