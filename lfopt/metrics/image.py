"""PSNR and SSIM of pictures on 0..255, with an optional weight for each pixel. With no weight at all, both are NaN."""

import math

import numpy as np

PEAK = 255  # white in 8 bits
SAME_PHOTOGRAPH = 35.0  # dB; two decoders of one file agree far better, and two scenes far worse
HIGHEST_PSNR = 100.0  # dB; stands for equal pictures, since JSON has no infinity
# The constants of Wang, Bovik, Sheikh and Simoncelli (2004): the window in pixels, then C₁ and C₂.
SSIM_SIGMA = 1.5
SSIM_RADIUS = 5
SSIM_MEAN_FLOOR = (0.01 * PEAK) ** 2
SSIM_VARIANCE_FLOOR = (0.03 * PEAK) ** 2
BAND_ROWS = 32  # few enough for a band's moments to stay in the cache
MID_GREY = 128  # subtracted from the pictures, so that float32 keeps the variances' digits
# The Y of ITU-R BT.601 on 16..235, from red, green and blue on 0..255, as MATLAB's rgb2ycbcr has it.
LUMA_WEIGHTS = np.array([65.481, 128.553, 24.966], np.float32) / PEAK
LUMA_BLACK = 16


def luma(picture: np.ndarray) -> np.ndarray:
    """The unrounded Y [height, width, 1] of a picture [height, width, 3], which the light-field papers score."""
    return np.einsum("ijk,k->ij", picture, LUMA_WEIGHTS)[..., None] + LUMA_BLACK


def psnr(first: np.ndarray, second: np.ndarray, weight: np.ndarray | None = None) -> float:
    """The peak signal-to-noise ratio in dB of two pictures [height, width, channels]."""
    difference = np.subtract(first, second, dtype=np.float32)
    error = _weighted_mean(np.einsum("ijk,ijk->ij", difference, difference), weight) / first.shape[2]
    return min(10 * math.log10(PEAK**2 / error), HIGHEST_PSNR) if error else HIGHEST_PSNR


def ssim(first: np.ndarray, second: np.ndarray, weight: np.ndarray | None = None) -> float:
    """The mean structural similarity of two pictures [height, width, channels], over the windows that fit inside."""
    if weight is not None:  # what lies under transparent pixels must not reach into their neighbours' windows
        share = weight[..., None] / np.float32(weight.max() or 1)
        first, second = first * share, second * share
    height, width = first.shape[:2]
    radius = min(SSIM_RADIUS, (min(height, width) - 1) // 2)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / SSIM_SIGMA) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    bands = [slice(top, top + BAND_ROWS + 2 * radius) for top in range(0, height - 2 * radius, BAND_ROWS)]
    similarity = np.concatenate([_similarity(first[rows], second[rows], taps) for rows in bands])
    inner = None if weight is None else weight[radius : height - radius, radius : width - radius]
    return _weighted_mean(similarity, inner)


def _similarity(first: np.ndarray, second: np.ndarray, taps: np.ndarray) -> np.ndarray:
    x, y = (np.subtract(image.transpose(2, 0, 1), MID_GREY, dtype=np.float32, order="C") for image in (first, second))
    mean_x, mean_y, squares, product = _blurred(np.stack([x, y, x * x + y * y, x * y]), taps)
    covariance = product - mean_x * mean_y
    variances = squares - mean_x**2 - mean_y**2
    mean_x, mean_y = mean_x + MID_GREY, mean_y + MID_GREY
    luminance = (2 * mean_x * mean_y + SSIM_MEAN_FLOOR) / (mean_x**2 + mean_y**2 + SSIM_MEAN_FLOOR)
    return (luminance * (2 * covariance + SSIM_VARIANCE_FLOOR) / (variances + SSIM_VARIANCE_FLOOR)).mean(0)


def _blurred(planes: np.ndarray, taps: np.ndarray) -> np.ndarray:
    down = np.einsum("...k,k->...", np.lib.stride_tricks.sliding_window_view(planes, len(taps), -2), taps)
    # All rows as one line, which is much the quickest. The columns that mix two rows are cut off.
    across = np.correlate(down.ravel(), taps, "same").reshape(down.shape)
    return across[..., len(taps) // 2 : down.shape[-1] - len(taps) // 2]


def _weighted_mean(values: np.ndarray, weight: np.ndarray | None) -> float:
    if weight is None:
        return float(values.mean(dtype=np.float64))
    total = weight.sum(dtype=np.float64)
    return float((values * weight).sum(dtype=np.float64) / total) if total else math.nan
