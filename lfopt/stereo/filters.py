"""Filters of pictures. They give what `scipy.ndimage` gives, several times as fast, as they work on whole rows."""

import numpy as np

from lfopt.jit import kernel

f32 = np.float32


@kernel
def _correlate(padded: np.ndarray, down: np.ndarray, across: np.ndarray, line: np.ndarray, sums: np.ndarray) -> None:
    """Adds to `sums`, which begin at 0, as does the scratch `line`."""
    for row in range(len(sums)):
        for tap in range(len(down)):
            weight, source = down[tap], padded[row + tap]
            for column in range(len(line)):
                line[column] += weight * source[column]
        for tap in range(len(across)):
            weight, source, target = across[tap], line[tap:], sums[row]
            for column in range(len(target)):
                target[column] += weight * source[column]
        for column in range(len(line)):
            line[column] = 0


def correlated(values: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """float32 [H, W]: the `values`, mirrored at their border, under an odd number of taps along each axis."""
    padded = np.pad(np.ascontiguousarray(values, f32), [(len(down) // 2,), (len(across) // 2,)], "symmetric")
    sums = np.zeros(values.shape, f32)
    _correlate(padded, down.astype(f32), across.astype(f32), np.zeros(padded.shape[1], f32), sums)
    return sums


def gaussian_taps(sigma: float, reach: float = 4.0) -> np.ndarray:
    """They end at `reach` standard deviations."""
    radius = int(reach * sigma + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-radius, radius + 1) / sigma))
    return taps / taps.sum()


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return correlated(values, gaussian_taps(sigma), gaussian_taps(sigma))


def blurred_gradient(values: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives down and across, by those of a Gaussian."""
    taps = gaussian_taps(sigma)
    slopes = taps * (np.arange(len(taps)) - len(taps) // 2) / sigma**2
    return correlated(values, slopes, taps), correlated(values, taps, slopes)


def window_means(values: np.ndarray, size: int) -> np.ndarray:
    return correlated(values, np.full(size, 1 / size), np.full(size, 1 / size))


def window_minima(values: np.ndarray, size: int) -> np.ndarray:
    """Of `values` [..., H, W], in a square of an odd `size` round each."""
    return _window_extremes(values, size, np.minimum)


def window_maxima(values: np.ndarray, size: int) -> np.ndarray:
    """See `window_minima`."""
    return _window_extremes(values, size, np.maximum)


def _window_extremes(values: np.ndarray, size: int, extreme: np.ufunc) -> np.ndarray:
    """Each pass joins two windows, and so up to doubles their width."""
    values, covered = np.pad(values, [(0,)] * (values.ndim - 2) + [(size // 2,)] * 2, "edge"), 1
    while step := min(covered, size - covered):
        values = extreme(values[..., step:, :], values[..., :-step, :])
        values, covered = extreme(values[..., step:], values[..., :-step]), covered + step
    return values


def small_medians(values: np.ndarray) -> np.ndarray:
    """Of `values` [H, W], in the 3 × 3 round each."""

    def ranked(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> tuple[np.ndarray, ...]:
        low, high = np.minimum(first, second), np.maximum(first, second)
        return np.minimum(low, third), np.maximum(low, np.minimum(high, third)), np.maximum(high, third)

    padded = np.pad(values, 1, "edge")
    lows, middles, highs = (
        ranked(each[:, :-2], each[:, 1:-1], each[:, 2:]) for each in ranked(padded[:-2], padded[1:-1], padded[2:])
    )
    return ranked(lows[2], middles[1], highs[0])[1]


def difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The absolute difference of unsigned integers, without widening them."""
    return np.maximum(first, second) - np.minimum(first, second)


def colour_steps(rgba: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest difference of a uint8 colour to the next pixel, across [H, W − 1] and down [H − 1, W]."""
    colours = np.ascontiguousarray(rgba[..., :3].transpose(2, 0, 1))
    return difference(colours[..., 1:], colours[..., :-1]).max(0), difference(colours[:, 1:], colours[:, :-1]).max(0)
