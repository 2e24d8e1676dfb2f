"""PSNR and SSIM of pictures on 0..255, with an optional weight for each pixel. With no weight at all, both are NaN."""

import math
from collections.abc import Iterable

import numpy as np

from lfopt import simd
from lfopt.jit import kernel
from lfopt.simd import LANES

PEAK = 255  # white in 8 bits
SAME_PHOTOGRAPH = 35.0  # dB; two decoders of one file agree far better, and two scenes far worse
HIGHEST_PSNR = 100.0  # dB; stands for equal pictures, since JSON has no infinity
# The constants of Wang, Bovik, Sheikh and Simoncelli (2004): the window in pixels, then C₁ and C₂.
SSIM_SIGMA = 1.5
SSIM_RADIUS = 5
SSIM_MEAN_FLOOR = (0.01 * PEAK) ** 2
SSIM_VARIANCE_FLOOR = (0.03 * PEAK) ** 2
BAND_ROWS = 64  # few enough for a band to stay in the cache
MID_GREY = 128  # subtracted from the pictures, so that float32 keeps the variances' digits
# The Y of ITU-R BT.601 on 16..235, from red, green and blue on 0..255, as MATLAB's rgb2ycbcr has it.
LUMA_WEIGHTS = np.array([65.481, 128.553, 24.966], np.float32) / PEAK
LUMA_BLACK = 16


def luma(picture: np.ndarray) -> np.ndarray:
    """The unrounded Y [height, width, 1] of a picture [height, width, 3], which the light-field papers score."""
    red, green, blue = (picture[..., channel : channel + 1] * weight for channel, weight in enumerate(LUMA_WEIGHTS))
    return red + green + blue + LUMA_BLACK


def psnr(first: np.ndarray, second: np.ndarray, weight: np.ndarray | None = None) -> float:
    """The peak signal-to-noise ratio in dB of two pictures [height, width, channels]."""
    bands = [slice(top, top + BAND_ROWS) for top in range(0, len(first), BAND_ROWS)]
    squares = (np.square(np.subtract(first[rows], second[rows], dtype=np.float32)) for rows in bands)
    error = _weighted_mean(squares, weight)
    return min(10 * math.log10(PEAK**2 / error), HIGHEST_PSNR) if error else HIGHEST_PSNR


def ssim(first: np.ndarray, second: np.ndarray, weight: np.ndarray | None = None) -> float:
    """The mean structural similarity of two pictures [height, width, channels], over the windows that fit inside."""
    height, width = first.shape[:2]
    radius = min(SSIM_RADIUS, (min(height, width) - 1) // 2)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / SSIM_SIGMA) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    # What lies under transparent pixels must not reach into their neighbours' windows.
    shares = None if weight is None else (weight / np.float32(weight.max() or 1)).astype(np.float32)
    bands = [slice(top, top + BAND_ROWS + 2 * radius) for top in range(0, height - 2 * radius, BAND_ROWS)]
    maps = (_similarity(first[rows], second[rows], None if shares is None else shares[rows], taps) for rows in bands)
    return _weighted_mean(maps, None if weight is None else weight[radius : height - radius, radius : width - radius])


def _similarity(first: np.ndarray, second: np.ndarray, shares: np.ndarray | None, taps: np.ndarray) -> np.ndarray:
    """Of each channel, in the windows that fit inside."""
    height, width, channels = first.shape
    border, length = len(taps) - 1, width * channels
    pair = np.zeros((2, height, length + LANES * (1 + channels)), np.float32)  # with room for the last vectors
    pair[0, :, :length], pair[1, :, :length] = first.reshape(height, -1), second.reshape(height, -1)
    if shares is not None:
        pair[..., :length] *= _for_each_channel(shares, channels).reshape(height, -1)
    pair -= MID_GREY
    similarity = np.empty((height - border, pair.shape[2]), np.float32)
    _compare_windows(pair, taps, channels, length, np.zeros((4, pair.shape[2]), np.float32), similarity)
    return similarity[:, : length - border * channels].reshape(height - border, width - border, channels)


@kernel
def _compare_windows(
    pair: np.ndarray, taps: np.ndarray, channels: int, length: int, moments: np.ndarray, similarity: np.ndarray
) -> None:
    """Blurs down into the four rows of `moments`, and then across them. Rows hold `length` interleaved values."""
    stride, size = pair.shape[2], pair.shape[1] * pair.shape[2]
    for row in range(len(similarity)):
        for first in range(0, length, LANES):
            mean_x = mean_y = squares = product = simd.broadcast(0)
            for tap in range(len(taps)):
                at = (row + tap) * stride + first
                x, y = simd.load(pair, at), simd.load(pair, size + at)
                tapped_x, tapped_y = x * taps[tap], y * taps[tap]
                mean_x, mean_y = mean_x + tapped_x, mean_y + tapped_y
                squares, product = squares + tapped_x * x + tapped_y * y, product + tapped_x * y
            simd.store(moments, first, mean_x)
            simd.store(moments, stride + first, mean_y)
            simd.store(moments, 2 * stride + first, squares)
            simd.store(moments, 3 * stride + first, product)
        for first in range(0, length, LANES):
            mean_x = mean_y = squares = product = simd.broadcast(0)
            for tap in range(len(taps)):
                at, share = first + tap * channels, taps[tap]
                mean_x, mean_y = (
                    mean_x + simd.load(moments, at) * share,
                    mean_y + simd.load(moments, stride + at) * share,
                )
                squares = squares + simd.load(moments, 2 * stride + at) * share
                product = product + simd.load(moments, 3 * stride + at) * share
            covariance, variances = product - mean_x * mean_y, squares - mean_x * mean_x - mean_y * mean_y
            mean_x, mean_y = mean_x + MID_GREY, mean_y + MID_GREY
            above = (2 * mean_x * mean_y + SSIM_MEAN_FLOOR) * (2 * covariance + SSIM_VARIANCE_FLOOR)
            below = (mean_x * mean_x + mean_y * mean_y + SSIM_MEAN_FLOOR) * (variances + SSIM_VARIANCE_FLOOR)
            simd.store(similarity, row * stride + first, above / below)


def _for_each_channel(plane: np.ndarray, channels: int) -> np.ndarray:
    """[H, W, channels]. Broadcasting along so short an axis would be slower."""
    return np.stack([plane] * channels, -1)


def _weighted_mean(bands: Iterable[np.ndarray], weight: np.ndarray | None) -> float:
    """Of values [rows, W, channels], which come `BAND_ROWS` rows at a time."""
    summed = total = 0.0
    for index, values in enumerate(bands):
        if weight is None:
            total += values.size
        else:
            weights = weight[index * BAND_ROWS : (index + 1) * BAND_ROWS].astype(np.float32)
            total += values.shape[2] * float(weights.sum(1).sum(dtype=np.float64))
            values = values * _for_each_channel(weights, values.shape[2])
        summed += float(values.reshape(len(values), -1).sum(1).sum(dtype=np.float64))
    return summed / total if total else math.nan
