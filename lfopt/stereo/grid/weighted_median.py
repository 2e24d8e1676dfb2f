"""A median of depths that is guided by colour.

Matching blurs a small step in depth into a ramp that spreads over the farther surface. The median of the neighbours
that look like a pixel makes it a step again, at the image's edge.
"""

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.threads import for_ranges

f32 = np.float32

RADIUS = 3  # pixels; trades the width of the ramps that are mended against time
WINDOW = 2 * RADIUS + 1
LIKENESS = 2.0  # grey levels of mean difference at which a neighbour's weight falls to 1/e


@inlined
def _median(values: np.ndarray, weights: np.ndarray) -> f32:
    """The least value that has half the weight at or below it. Counting vectorises, where sorting does not."""
    half, median = f32(0), values[0]
    for i in range(len(values)):
        half, median = half + weights[i] / f32(2), max(median, values[i])
    for candidate in values:
        if candidate < median:
            below = f32(0)
            for i in range(len(values)):
                below += weights[i] * f32(values[i] <= candidate)
            if below >= half:
                median = candidate
    return median


@kernel
def _filter_rows(
    top: int, bottom: int, padded: np.ndarray, guide: np.ndarray, weight_of: np.ndarray, filtered: np.ndarray
) -> None:
    values, weights = np.empty(WINDOW * WINDOW, f32), np.empty(WINDOW * WINDOW, f32)
    for row in range(top, bottom):
        for column in range(filtered.shape[1]):
            for down in range(WINDOW):
                for across in range(WINDOW):
                    difference = 0
                    for channel in range(3):
                        own = guide[row + RADIUS, column + RADIUS, channel]
                        difference += abs(guide[row + down, column + across, channel] - own)
                    values[down * WINDOW + across] = padded[row + down, column + across]
                    weights[down * WINDOW + across] = weight_of[difference]
            filtered[row, column] = _median(values, weights)


def likeness_weights() -> np.ndarray:
    """A neighbour's weight for each sum of the three colours' differences."""
    # The floor keeps the weights clear of subnormal numbers, which are slow.
    return np.exp(-np.arange(3 * 255 + 1) / (3 * LIKENESS)).clip(1e-9).astype(f32)


def weighted_median(depths: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The float32 `depths` [H, W], each the median of its window under weights of likeness in the uint8 `image`."""
    guide = np.pad(image[..., :3].astype(np.int16), ((RADIUS, RADIUS), (RADIUS, RADIUS), (0, 0)), "edge")
    filtered = np.empty(depths.shape, f32)
    for_ranges(_filter_rows, len(depths), np.pad(depths, RADIUS, "edge"), guide, likeness_weights(), filtered)
    return filtered
