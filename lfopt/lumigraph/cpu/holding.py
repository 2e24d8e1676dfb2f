"""From a lattice's survey to what is held for a round. See `RenderingError.hold`."""

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.backend import Held, Lattice
from lfopt.lumigraph.weights import (
    GAIN_LIMIT,
    LARGEST_OFFSET,
    LEAST_WEIGHT,
    MEDIAN_STRIDE,
    RIM,
    TILE,
    TILE_SUMS,
    TILE_TAPS,
    pixels_each,
    tile_grid,
)


def hold(
    lattice: Lattice, inverse_depth: np.ndarray, seen: np.ndarray, sums: np.ndarray, cutouts: bool, exposure: bool
) -> Held:
    alpha = (lattice.target.texels[:-1, :-1] >> 24).astype(np.uint8)
    covered = np.flatnonzero((inverse_depth > 0) & (alpha > 0))
    gains, offsets = np.ones((len(sums), 3)), np.zeros((*sums.shape[:2], 3))
    if exposure:
        gains, offsets = _exposure(sums.reshape(len(sums), *tile_grid(lattice.target.camera), TILE_SUMS))
    weights = _weights(inverse_depth, alpha, covered, seen.take(covered), cutouts) * pixels_each(lattice)
    fallback = np.zeros_like(inverse_depth) if cutouts or not len(covered) else _filled(inverse_depth, covered)
    return Held(weights, fallback, gains, offsets, float(weights.sum()))


def _filled(inverse_depth: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """With the median of the `covered` pixels in the gaps, as the renderer fills them."""
    return np.where(inverse_depth > 0, inverse_depth, np.median(inverse_depth.flat[covered[::MEDIAN_STRIDE]]))


def _weights(
    inverse_depth: np.ndarray, alpha: np.ndarray, covered: np.ndarray, seen: np.ndarray, cutouts: bool
) -> np.ndarray:
    """From 0 to 1, by how well the sources see the `covered` pixels; and for a rim that a silhouette may move into."""
    weights = np.zeros(alpha.shape, np.float32)
    if cutouts:  # a silhouette needs no source
        weights[ndimage.maximum_filter((inverse_depth > 0) | (alpha > 0), 2 * RIM + 1)] = 1
        weights.flat[covered] = np.maximum(seen.clip(0, 1), alpha.flat[covered] < 255)
    else:
        weights.flat[covered] = seen.clip(0, 1)
        if not inverse_depth.all():
            weights = np.where(inverse_depth > 0, weights, ndimage.maximum_filter(weights, 2 * RIM + 1))
        weights *= alpha / np.float32(255)
    return weights * (weights > LEAST_WEIGHT)


def _exposure(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A gain for each source, and smooth offsets for what that leaves: vignetting, sheen and the photographer's shadow.

    A surface that is a little brighter in one view would otherwise slide along its own texture, and end in ridges.
    """
    totals = sums.sum((1, 2), dtype=float) + 1
    gains = (totals[:, 1:4] / totals[:, 4:]).clip(1 / GAIN_LIMIT, GAIN_LIMIT)
    for axis in (1, 2):
        sums = ndimage.correlate1d(sums, np.array(TILE_TAPS), axis, mode="constant")
    offsets = (sums[..., 1:4] - gains[:, None, None] * sums[..., 4:]) / (sums[..., :1] + TILE)
    return gains, np.round(2 * offsets.clip(-LARGEST_OFFSET, LARGEST_OFFSET)).reshape(len(gains), -1, 3) / 2
