"""A median of depths that is guided by colour.

Matching blurs a small step in depth into a ramp that spreads over the farther surface. The median of the neighbours
that look like a pixel makes it a step again, at the image's edge.
"""

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel
from lfopt.simd import LANES, Lanes
from lfopt.threads import for_ranges

f32 = np.float32

RADIUS = 3  # pixels; trades the width of the ramps that are mended against time
WINDOW = 2 * RADIUS + 1
HUGE = 1e30  # more than any inverse depth
LIKENESS = 2.0  # grey levels of mean difference at which a neighbour's weight falls to 1/e


@inlined
def _median(values: np.ndarray, weights: np.ndarray, half: Lanes) -> Lanes:
    """In each lane of `values` [K, 32], the least that has half the weight at or below it."""
    median = simd.broadcast(HUGE)
    for index in range(len(values)):
        candidate, above = simd.load(values, index * LANES), simd.broadcast(0.0)
        for i in range(len(values)):
            above = above + simd.load(weights, i * LANES) * simd.greater(simd.load(values, i * LANES), candidate)
        median = simd.minimum(median, candidate + HUGE * simd.greater(above, half))
    return median


@kernel
def _filter_rows(
    top: int, bottom: int, padded: np.ndarray, guide: np.ndarray, weight_of: np.ndarray, filtered: np.ndarray,
    values: np.ndarray, weights: np.ndarray,
) -> None:  # fmt: skip
    """The width of `filtered` is a multiple of 32, and `guide` [3, H, W] is padded like the depths."""
    width = padded.shape[1]
    for row in range(top, bottom):
        for column in range(0, filtered.shape[1], LANES):
            centre, total = (row + RADIUS) * width + column + RADIUS, simd.broadcast(0.0)
            for index in range(WINDOW * WINDOW):
                at, difference = (row + index // WINDOW) * width + column + index % WINDOW, simd.broadcast(0.0)
                for channel in range(3):
                    colours = guide[channel]
                    difference = difference + simd.absolute(simd.load(colours, at) - simd.load(colours, centre))
                weight = simd.bits_as_floats(simd.gather(weight_of, 0, simd.truncated(difference)))
                simd.store(values, index * LANES, simd.load(padded, at))
                simd.store(weights, index * LANES, weight)
                total = total + weight
            simd.store(filtered, row * filtered.shape[1] + column, _median(values, weights, total * 0.5))


def likeness_weights() -> np.ndarray:
    """A neighbour's weight for each sum of the three colours' differences."""
    # The floor keeps the weights clear of subnormal numbers, which are slow.
    return np.exp(-np.arange(3 * 255 + 1) / (3 * LIKENESS)).clip(1e-9).astype(f32)


def weighted_median(depths: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The float32 `depths` [H, W], each the median of its window under weights of likeness in the uint8 `image`."""
    height, width = depths.shape
    margins = (RADIUS, RADIUS), (RADIUS, RADIUS + -width % LANES)
    guide = np.pad(image[..., :3].transpose(2, 0, 1).astype(f32, order="C"), ((0, 0), *margins), "edge")
    padded, filtered = np.pad(depths, margins, "edge"), np.empty((height, width + -width % LANES), f32)

    def filter_rows(top: int, bottom: int) -> None:
        values, weights = np.empty((2, WINDOW * WINDOW, LANES), f32)
        _filter_rows(top, bottom, padded, guide, likeness_weights(), filtered, values, weights)

    for_ranges(filter_rows, height)
    return np.ascontiguousarray(filtered[:, :width])
