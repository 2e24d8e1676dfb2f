"""Enlarges texels as Pillow's bicubic filter does, in a fraction of its time."""

import numpy as np

from lfopt.jit import kernel
from lfopt.lumigraph.resizing import cubic_taps


@kernel
def _mix_rows(rows: np.ndarray, index: np.ndarray, weights: np.ndarray, mixed: np.ndarray) -> None:
    for row in range(len(mixed)):
        a, b, c, d = rows[index[0, row]], rows[index[1, row]], rows[index[2, row]], rows[index[3, row]]
        p, q, r, s = weights[0, row], weights[1, row], weights[2, row], weights[3, row]
        for at in range(mixed.shape[1]):
            value = np.int32(p * a[at] + q * b[at] + r * c[at] + s * d[at] + np.float32(0.5))
            mixed[row, at] = min(max(value, 0), 255)


def enlarged(texels: np.ndarray, zoom: int) -> np.ndarray:
    """Of texels as `sampling.pack` makes them. Each pass is rounded to 8 bits."""
    if zoom == 1:
        return texels
    words = texels[:-1, :-1]
    for _ in range(2):
        rows, (index, weights) = words.T.copy().view(np.uint8), cubic_taps(words.shape[1], zoom)
        mixed = np.empty((index.shape[1], rows.shape[1]), np.uint8)
        _mix_rows(rows, index.astype(np.int32), weights.astype(np.float32), mixed)
        words = mixed.view("<u4")
    if texels.min() >> 24 < 255:  # an overshoot must not make a colour brighter than its alpha allows
        channels = mixed.reshape(*words.shape, 4)
        np.minimum(channels, channels[..., 3:], out=channels)
    return np.pad(words, (0, 1), "edge")
