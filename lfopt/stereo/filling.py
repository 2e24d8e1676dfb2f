"""Guesses the inverse depths that a sweep could not measure: in a map's holes, and beyond its border.

A guess follows the map's typical slant. Level guesses would differ from view to view, and turn the rim of a table or a
wall into a stack of sheets.
"""

import numpy as np
from scipy import ndimage

SLOPE_STEP = 4  # pixels to either side over which a slope is measured
LARGEST_BEND = 0.5  # pixels of parallax; a stretch that bends more crosses an edge, and has no slope
REACH = 2.0  # no guess is more than this many times as near or as far as all that is known


def typical_slant(inverse_depth: np.ndarray, known: np.ndarray, parallax: float) -> tuple[float, float]:
    """The median change from row to row, and from column to column."""

    def slope(values: np.ndarray, valid: np.ndarray) -> float:
        measured = np.where(valid, values, np.nan)[::SLOPE_STEP, ::SLOPE_STEP]
        before, middle, after = measured[:-2], measured[1:-1], measured[2:]
        straight = np.abs(before + after - 2 * middle) * parallax < LARGEST_BEND
        return float(np.median((after - before)[straight])) / (2 * SLOPE_STEP) if straight.any() else 0.0

    return slope(inverse_depth, known), slope(inverse_depth.T, known.T)


def filled(inverse_depth: np.ndarray, known: np.ndarray, slant: tuple[float, float]) -> np.ndarray:
    """The map with guesses for all but its `known` pixels, of which it must have some."""
    ramp, measured = _ramp(known.shape, slant), inverse_depth[known]
    guesses = interpolate(inverse_depth - ramp, known) + ramp
    return guesses.clip(measured.min() / REACH, measured.max() * REACH)


def extended(inverse_depth: np.ndarray, margin: int, slant: tuple[float, float]) -> np.ndarray:
    """The map with `margin` more pixels on every side. Empty space, which is 0, stays empty."""
    level = np.pad(inverse_depth, margin, "edge")
    rise = _ramp(level.shape, slant)
    rise -= np.pad(rise[margin : len(rise) - margin, margin : rise.shape[1] - margin], margin, "edge")
    return (level + rise).clip(level / REACH, level * REACH)


def _ramp(shape: tuple[int, ...], slant: tuple[float, float]) -> np.ndarray:
    down, across = (slope * np.arange(size, dtype=np.float32) for size, slope in zip(shape, slant, strict=True))
    return down[:, None] + across


def interpolate(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Fills in smoothly between the `known` values, by averaging down a pyramid and blending back up."""
    if known.all():
        return values
    height, width = values.shape

    def halved(layer: np.ndarray) -> np.ndarray:
        even = np.pad(layer.astype(np.float32), ((0, height % 2), (0, width % 2)))
        return even[::2, ::2] + even[::2, 1::2] + even[1::2, ::2] + even[1::2, 1::2]

    counts = halved(known)
    coarse = interpolate(halved(values * known) / np.maximum(counts, 1), counts > 0)
    smooth = ndimage.uniform_filter(coarse.repeat(2, 0).repeat(2, 1)[:height, :width], 3, mode="nearest")
    return np.where(known, values, smooth)
