"""The fine texture of an image, without its shading."""

import numpy as np

from lfopt.jit import kernel

f32 = np.float32


@kernel
def _detail(padded: np.ndarray, radius: int, limit: f32, detail: np.ndarray) -> None:
    height, width = detail.shape
    total = np.empty(width, f32)
    for row in range(height):
        sums, centre = detail[row], padded[row + radius, radius:]
        sums[:], total[:] = 0, 0
        for down in range(2 * radius + 1):
            for across in range(2 * radius + 1):
                other = padded[row + down, across:]
                for i in range(width):
                    difference = centre[i] - other[i]
                    weight = f32(1) / (f32(1) + difference * difference / (limit * limit))
                    sums[i] += weight * difference
                    total[i] += weight
        for i in range(width):
            sums[i] /= f32((2 * radius + 1) ** 2)


def detail_layer(channel: np.ndarray, radius: int, limit: float) -> np.ndarray:
    """Each pixel less its neighbours of like value: those that differ by well over `limit` hardly count.

    Highlights that slide over a surface drop out, as with any high-pass filter, but strong edges cast no halo.
    """
    detail = np.empty(channel.shape, f32)
    _detail(np.pad(channel.astype(f32), radius, "edge"), radius, f32(limit), detail)
    return detail
