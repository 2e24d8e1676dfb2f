"""Smoothing that stops at a picture's edges."""

import numpy as np

from lfopt.jit import inlined, kernel

f32 = np.float32


@inlined
def _pull(values: np.ndarray, ours: int, theirs: int, weight: f32) -> None:
    for channel in range(values.shape[1]):
        values[ours, channel] += weight * (values[theirs, channel] - values[ours, channel])


@kernel
def diffuse(values: np.ndarray, across: np.ndarray, down: np.ndarray) -> None:
    """Gastal and Oliveira's (2011) recursive filter on `values` [H·W, C], in place.

    `across` [H, W − 1] and `down` [H − 1, W] are the shares that a pixel takes from the one beside it.
    """
    height, width = across.shape[0], down.shape[1]
    for row in range(height):
        for column in range(1, width):
            _pull(values, row * width + column, row * width + column - 1, across[row, column - 1])
        for column in range(width - 2, -1, -1):
            _pull(values, row * width + column, row * width + column + 1, across[row, column])
    for row in range(1, height):
        for column in range(width):
            _pull(values, row * width + column, (row - 1) * width + column, down[row - 1, column])
    for row in range(height - 2, -1, -1):
        for column in range(width):
            _pull(values, row * width + column, (row + 1) * width + column, down[row, column])
