"""Fills holes in an image smoothly from their surroundings, by pull-push (Gortler et al. 1996)."""

import numpy as np

from lfopt.jit import exact_kernel
from lfopt.threads import for_ranges

f32 = np.float32
SERIAL_ROWS = 64  # a level of the pyramid with no more rows than this is not worth the threads


@exact_kernel
def _pull(top: int, bottom: int, fine: np.ndarray, known: np.ndarray, coarse: np.ndarray, weights: np.ndarray) -> None:
    """Each 2 × 2 block's weighted mean and largest weight. A sum of weights would make doubtful pixels certain."""
    last_row, last_column = known.shape[0] - 1, known.shape[1] - 1
    for row in range(top, bottom):
        up, down = np.uint32(2 * row), np.uint32(min(2 * row + 1, last_row))
        for column in range(weights.shape[1]):
            left, right = np.uint32(2 * column), np.uint32(min(2 * column + 1, last_column))
            a, b, c, d = known[up, left], known[up, right], known[down, left], known[down, right]
            inside = f32((down - up + 1) * (right - left + 1) / 4)  # an odd last row must not count as a whole block
            weights[row, column], scale = inside * max(max(a, b), max(c, d)), f32(1) / (a + b + c + d + f32(1e-30))
            for channel in range(fine.shape[2]):
                upper = a * fine[up, left, channel] + b * fine[up, right, channel]
                lower = c * fine[down, left, channel] + d * fine[down, right, channel]
                coarse[row, column, channel] = (upper + lower) * scale


@exact_kernel
def _push(top: int, bottom: int, fine: np.ndarray, keep: np.ndarray, coarse: np.ndarray) -> None:
    """Mixes the bilinear enlargement of `coarse` into the pixels whose `keep` is below 1."""
    last_row, last_column = coarse.shape[0] - 1, coarse.shape[1] - 1
    for row in range(top, bottom):
        y, other_y = row >> 1, min(max((row >> 1) + 2 * (row & 1) - 1, 0), last_row)
        for column in range(keep.shape[1]):
            if keep[row, column] < 1:
                x, other_x = column >> 1, min(max((column >> 1) + 2 * (column & 1) - 1, 0), last_column)
                for channel in range(fine.shape[2]):
                    sides = coarse[y, other_x, channel] + coarse[other_y, x, channel]
                    mean = (9 * coarse[y, x, channel] + 3 * sides + coarse[other_y, other_x, channel]) / 16
                    fine[row, column, channel] = mean + keep[row, column] * (fine[row, column, channel] - mean)


def fill_holes(image: np.ndarray, known: np.ndarray, keep: np.ndarray | None = None) -> None:
    """Fills float32 `image` [H, W, C] in place. `known` [H, W], on 0..1, is a pixel's weight in filling others.

    A pixel keeps the share `keep` of its own value, which is `known` unless given.
    """
    keep = known if keep is None else keep
    if keep.size == 1 or keep.min() >= 1:
        return
    height, width = (-(-side // 2) for side in known.shape)
    coarse, weights = np.empty((height, width, image.shape[2]), f32), np.empty((height, width), f32)
    run = for_ranges if height > SERIAL_ROWS else lambda step, count, *arguments: step(0, count, *arguments)
    run(_pull, height, image, known, coarse, weights)
    fill_holes(coarse, weights)
    run(_push, len(image), image, keep, coarse)
