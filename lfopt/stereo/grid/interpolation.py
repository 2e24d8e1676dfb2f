"""Reads images between their pixels."""

import numpy as np
from scipy.linalg import toeplitz

from lfopt.jit import inlined, kernel, read_only

f32 = np.float32


@inlined
def cubic_weights(t: f32) -> tuple[f32, f32, f32, f32]:
    """Keys' weights. Bilinear ones would average noise away between pixels, and draw matches to half-pixel shifts."""
    s, a, b, c = f32(1) - t, f32(-0.75), f32(1.25), f32(2.25)
    return a * t * s * s, (b * t - c) * t * t + f32(1), (b * s - c) * s * s + f32(1), a * s * t * t


def kept_variance(layer: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The share of a `layer`'s variance [H, W] that is left when it is read at each of the (x, y) `shifts` [..., 2].

    Even Keys' weights halve white noise between pixels, while they keep all of a smooth layer.
    """
    kept, fractions = np.ones(shifts.shape[:-1]), np.linspace(0, 1, 33)
    weights = np.array([cubic_weights(f32(fraction)) for fraction in fractions])
    for axis, lines in enumerate((layer.T.astype(float), layer.astype(float))):
        # Half the mean squared difference at each lag is what the covariance lacks of the variance.
        lacking = [np.square(lines[lag:] - lines[:-lag]).sum() / (2 * lines.size) for lag in (1, 2, 3)]
        correlation = toeplitz([1, *(1 - np.divide(lacking, max(lines.var(), 1e-9)))])
        kept *= np.interp(shifts[..., axis] % 1, fractions, np.einsum("fi,ij,fj->f", weights, correlation, weights))
    return kept


@kernel
def _read_colours(image: np.ndarray, places: np.ndarray, colours: np.ndarray) -> None:
    height, width, _ = image.shape
    for index in range(len(places)):
        top, left = int(np.floor(places[index, 0])), int(np.floor(places[index, 1]))
        down, across = cubic_weights(f32(places[index, 0] - top)), cubic_weights(f32(places[index, 1] - left))
        for i in range(4):
            for j in range(4):
                row, column = min(max(top + i - 1, 0), height - 1), min(max(left + j - 1, 0), width - 1)
                for channel in range(3):
                    colours[index, channel] += down[i] * across[j] * f32(image[row, column, channel])


def read_colours(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The bicubic colours [N, 3] of a uint8 image at (row, column) `places` [N, 2]. Its border is repeated."""
    colours = np.zeros((len(places), 3), f32)
    _read_colours(read_only(image, np.uint8), np.ascontiguousarray(places, float), colours)
    return colours


def read_nearest(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The `values` [H, W] of the pixels nearest to (row, column) `places` [N, 2]."""
    rows, columns = np.rint(places).astype(int).clip(0, np.subtract(values.shape, 1)).T
    return values[rows, columns]
