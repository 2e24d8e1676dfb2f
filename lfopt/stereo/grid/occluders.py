"""A depth map as the other views of its grid see it."""

import numpy as np

from lfopt.jit import kernel
from lfopt.threads import for_ranges


@kernel
def _splat_views(
    first: int, stop: int, depths: np.ndarray, at_infinity: np.ndarray, rates: np.ndarray, nearest: np.ndarray
) -> None:
    height, width = depths.shape
    for view in range(first, stop):
        for row in range(height):
            for column in range(width):
                depth = depths[row, column]
                x = column + 0.5 + at_infinity[view, 0] + rates[view, 0] * depth
                y = row + 0.5 + at_infinity[view, 1] + rates[view, 1] * depth
                if 0 <= x < width and 0 <= y < height:
                    nearest[view, int(y), int(x)] = max(nearest[view, int(y), int(x)], depth)


def splat_depths(depths: np.ndarray, at_infinity: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The largest of the inverse `depths` [H, W] that lands on each pixel of each view [S, H, W], or else 0.

    No wall joins the two sides of an occluding contour, so what a view sees behind an object stays open.
    """
    nearest = np.zeros((len(rates), *depths.shape), np.float32)
    for_ranges(_splat_views, len(rates), depths, at_infinity, rates, nearest)
    return nearest
