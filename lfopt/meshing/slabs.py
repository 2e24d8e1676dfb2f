"""Cuts space into parallel slabs, in which threads can work side by side."""

import numpy as np

SAMPLED_POINTS = 2000  # enough to give each slab about the same share


def slabs(points: np.ndarray, count: int, directions: np.ndarray) -> tuple[int, np.ndarray]:
    """Shares `points` [N, 3] evenly among `count` slabs. Returns the index of the direction that they are stacked
    along, and their bounds [count + 1] on it, from -∞ to ∞.

    Of the unit `directions` [D, 3], it takes the one whose thinnest slab is thickest, so that no cut lies in a wall.
    """
    sample = points[:: len(points) // SAMPLED_POINTS + 1] if len(points) else np.zeros((1, 3))
    heights = np.sort(directions @ sample.T)
    fine = heights[:, np.arange(1, 2 * count) * heights.shape[1] // (2 * count)]  # the cuts, and the slabs' middles
    best = int(np.diff(fine).min(1).argmax())
    return best, np.concatenate([[-np.inf], fine[best, 1::2], [np.inf]])
