"""One mapping of levels for a whole set of 16-bit or floating-point pictures, which keeps their useful range.

A mapping for each picture would give one surface another brightness in every view.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lfopt.scene.notes import Note

FULL_SCALE = 65535  # white in 16 bits
_SENSOR_WHITES = (255, 1023, 4095, 16383, FULL_SCALE)  # of 8, 10, 12, 14 and 16 bits
_SAMPLED_PIXELS = 100_000  # of each picture; enough for percentiles, and bounds the memory
_STRAY_PERCENT = 0.05  # at either end: hot and dead pixels, and a renderer's fireflies
_NARROW = 1 / 8  # of the range; levels that span less are stretched over all of it
_FEWEST_LEVELS = 64 / FULL_SCALE  # of the range; less is a blank picture's noise
_MIDDLE_GREY = 0.18  # in linear light; photographers expose the median to this
_WELL_EXPOSED = (0.01, 0.9)  # the medians of linear light that need no change of exposure
_KNEE = 0.6  # of sRGB's range; highlights are compressed from here up
_OVERSHOOT = 1.05  # times white, since resampling lifts a few values above it


@dataclass(frozen=True)
class Tone:
    """How stored values become levels of brightness.

    Attributes:
        black: The value that becomes black.
        white: The value that becomes white.
        linear: Whether the values are linear light, to be encoded as sRGB.
        peak: For linear light, the multiple of `white` up to which highlights are compressed rather than clipped.
    """

    black: float = 0.0
    white: float = 1.0
    linear: bool = False
    peak: float = 1.0

    def apply(self, image: np.ndarray) -> np.ndarray:
        """uint16 or float `image` [height, width, 3 or 4] as uint16 over the whole range."""
        levels = ((image[..., :3].astype(np.float32) - self.black) / (self.white - self.black)).clip(0, self.peak)
        if self.linear:
            levels = _compressed(_srgb(levels), float(_srgb(np.array(self.peak))))
        mapped = np.empty(image.shape, np.uint16)
        mapped[..., :3] = levels.clip(0, 1) * FULL_SCALE + 0.5
        alpha = image[..., 3:]
        mapped[..., 3:] = alpha if image.dtype == np.uint16 else alpha.clip(0, 1) * FULL_SCALE + 0.5
        return mapped

    def describe(self) -> Note:
        if not self.linear:
            return Note(f"The pictures' values from {self.black:g} to {self.white:g} are taken as black to white.")
        highlights = f", and highlights up to {self.peak * self.white:.3g} are compressed" if self.peak > 1 else ""
        return Note(f"The pictures' linear light is shown as sRGB with white at {self.white:g}{highlights}.")


def common_tone(images: Iterable[np.ndarray], linear: bool) -> Tone | None:
    """The tone for all `images`, uint16 or float. None as soon as one shows that their type's range serves."""
    lows, medians, highs, is_float = [], [], [], False
    for image in images:
        stride = max(1, math.isqrt(image.shape[0] * image.shape[1] // _SAMPLED_PIXELS))
        sample, is_float = image[::stride, ::stride], image.dtype.kind == "f"
        colours = sample[sample[..., 3] > 0, :3] if image.shape[2] == 4 else sample
        if not (colours > 0).any():
            continue
        low, high = np.percentile(colours, [_STRAY_PERCENT, 100 - _STRAY_PERCENT], method="nearest").tolist()
        if not is_float and high > _SENSOR_WHITES[-2] and high - low > _NARROW * FULL_SCALE:
            return None
        lows.append(low)
        highs.append(high)
        medians.append(float(np.median(colours[colours > 0])))
    if not highs:
        return None
    if linear:
        return _exposure(float(np.median(medians)), max(highs))
    low, high = min(lows), max(highs)
    own_white = 1 if is_float else FULL_SCALE
    whites = (1, *_SENSOR_WHITES) if is_float else _SENSOR_WHITES
    white = next((white for white in whites if high <= white * (_OVERSHOOT if is_float else 1)), high)
    if _FEWEST_LEVELS * white < high - low < _NARROW * white:
        return Tone(low, high)
    return None if white == own_white else Tone(white=white)


def _exposure(median: float, high: float) -> Tone | None:
    """The tone of linear light. It changes by whole stops, so adding or removing a view seldom affects it."""
    well_exposed = _WELL_EXPOSED[0] <= median <= _WELL_EXPOSED[1]
    white = 1.0 if well_exposed else 2.0 ** round(math.log2(median / _MIDDLE_GREY))
    if median < _WELL_EXPOSED[0] and _MIDDLE_GREY < high <= _OVERSHOOT:
        white = 1.0  # a subject that is exposed well, on a dark ground
    peak = 2.0 ** math.ceil(math.log2(high / white)) if high > _OVERSHOOT * white else 1.0
    return None if white == peak == 1 else Tone(white=white, linear=True, peak=peak)


def _srgb(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def _compressed(levels: np.ndarray, top: float) -> np.ndarray:
    """A logarithm that leaves the knee with a slope of 1, and takes `top` to 1."""
    if top <= 1:
        return levels
    reach, bend = (top - _KNEE) / (1 - _KNEE), 1.0
    for _ in range(50):
        bend = math.log1p(bend * reach)
    above = np.maximum(levels - _KNEE, 0) / (1 - _KNEE)
    return np.minimum(levels, _KNEE) + (1 - _KNEE) / bend * np.log1p(bend * above)
