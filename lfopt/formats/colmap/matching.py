"""Matches the SIFT features of pairs of pictures. Only COLMAP's own process imports this.

A matrix product compares every feature with every other. For a few thousand, that is faster than COLMAP's approximate
search.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pycolmap

from lfopt.formats.colmap.fixed_features import Fixed, without_fixed
from lfopt.threads import thread_map

RATIO, FARTHEST = 0.8, 0.7 * 512  # COLMAP's limits on the distance of descriptors: over the runner-up's, and outright
# Frames this few apart surely overlap. If blur or a plain wall leaves them few matches, less clear ones are tried too.
NEAR, WEAKLY_TIED, LENIENT_RATIO = 3, 50, 0.9
FEWEST_MATCHES = 15  # COLMAP ignores a pair with fewer
# The least and most trials of RANSAC. Nearly all clear matches of frames are right, so few trials find their geometry.
_FEW_TRIALS, _MANY_TRIALS = (30, 500), (100, 2000)
_ROWS_AT_ONCE = 256  # so few rows of the product stay in the cache while they are searched

Pair = tuple[int, int]
"""The places of two pictures in the order of the capture, the earlier first."""


def match_pairs(
    stored: pycolmap.Database, ids: Sequence[int], pairs: Sequence[Pair], are_frames: bool, fixed: Fixed | None = None
) -> dict[Pair, int]:
    """Stores the matches of these pairs, unless it has them, and their geometry. Returns how many matches fit that."""
    images = {index: stored.read_image(ids[index]) for index in set(chain(*pairs))}
    cameras = {index: stored.read_camera(image.camera_id) for index, image in images.items()}
    places = {index: stored.read_keypoints(ids[index])[:, :2].astype(float) for index in images}
    descriptors = {index: stored.read_descriptors(ids[index]).data for index in images}
    keys = {(first, second): (ids[first], ids[second]) for first, second in pairs}
    known = {pair: stored.read_matches(*key) for pair, key in keys.items() if stored.exists_matches(*key)}

    def verified(pair: Pair, matches: np.ndarray, trials: tuple[int, int]) -> pycolmap.TwoViewGeometry:
        if len(matches) < FEWEST_MATCHES:
            return pycolmap.TwoViewGeometry()
        (first, second), options = pair, pycolmap.TwoViewGeometryOptions()
        options.ransac.random_seed, options.ransac.min_num_trials, options.ransac.max_num_trials = 0, *trials
        views = cameras[first], places[first], cameras[second], places[second]
        return pycolmap.estimate_two_view_geometry(*views, matches, options)

    def found(pair: Pair, ratio: float) -> np.ndarray:
        return without_fixed(match_descriptors(descriptors[pair[0]], descriptors[pair[1]], ratio), fixed, *keys[pair])

    def matched(pair: Pair) -> tuple[np.ndarray, pycolmap.TwoViewGeometry]:
        if pair in known:
            return known[pair], verified(pair, known[pair], _MANY_TRIALS)
        first, second = pair
        matches = found(pair, RATIO)
        geometry = verified(pair, matches, _FEW_TRIALS if are_frames else _MANY_TRIALS)
        if are_frames and second - first <= NEAR and len(geometry.inlier_matches) < WEAKLY_TIED:
            more = found(pair, LENIENT_RATIO)
            if len((other := verified(pair, more, _MANY_TRIALS)).inlier_matches) > len(geometry.inlier_matches):
                return more, other
        return matches, geometry

    counts = {}
    for pair, (matches, geometry) in zip(pairs, thread_map(matched, pairs), strict=True):
        counts[pair] = len(geometry.inlier_matches)
        if pair not in known:
            stored.write_matches(*keys[pair], matches if len(matches) >= FEWEST_MATCHES else matches[:0])
        if counts[pair] >= FEWEST_MATCHES:
            stored.write_two_view_geometry(*keys[pair], geometry)
    return counts


def match_descriptors(first: np.ndarray, second: np.ndarray, ratio: float = RATIO) -> np.ndarray:
    """The indices [M, 2] of the descriptors, uint8 [N, 128], each of which is clearly the other's nearest (Lowe 2004).

    Squared distances are whole numbers that float32 holds exactly, so the matches are the same with any BLAS.
    """
    if not (len(first) and len(second)):
        return np.empty((0, 2), np.uint32)
    # |a − b|² is the product of (a, |a|², 1) and (−2b, 1, |b|²).
    left, right = (np.pad(each.astype(np.float32), [(0, 0), (0, 2)], constant_values=1) for each in (first, second))
    left[:, -2], right[:, -1] = (np.vecdot(each[:, :-2], each[:, :-2]) for each in (left, right))
    right[:, :-2] *= -2
    rivals, found = np.full(len(second), np.inf, np.float32), []
    for start in range(0, len(first), _ROWS_AT_ONCE):
        squares = left[start : start + _ROWS_AT_ONCE] @ right.T
        rows, nearest = np.arange(len(squares)), squares.argmin(axis=1)
        best = squares[rows, nearest]
        squares[rows, nearest] = np.inf
        clear = _is_clear(best, squares.min(axis=1), ratio)
        squares[rows, nearest] = np.where(clear, np.inf, best)
        np.minimum(rivals, squares.min(axis=0), out=rivals)
        found.append((start + rows[clear], nearest[clear], best[clear]))
    rows, nearest, best = map(np.concatenate, zip(*found, strict=True))
    # Where several features claim one, all but the nearest are its rivals too.
    order = np.argsort(best, kind="stable")
    beaten = np.delete(order, np.unique(nearest[order], return_index=True)[1])
    np.minimum.at(rivals, nearest[beaten], best[beaten])
    return np.column_stack([rows, nearest])[_is_clear(best, rivals[nearest], ratio)].astype(np.uint32)


def _is_clear(best: np.ndarray, runner_up: np.ndarray, ratio: float) -> np.ndarray:
    """From squared distances."""
    return (best <= FARTHEST**2) & (best < ratio**2 * runner_up)
