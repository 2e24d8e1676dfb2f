"""Dense matching along the rows and columns of a camera grid, where views differ only by a shift."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.stereo.survey.thumbnails import Thumbnail

X, Y = 1, 0  # the array axes along which an image can shift
MOST_COST = 20.0  # of 255; an occluded pixel costs no more than this
# A sure pixel's best cost is under this share of its mean over all disparities, and so many grey levels below it.
_CLEAR_RATIO, _CLEAR_GAP = 0.45, 0.75
_LEAST_OVERLAP = 1.0  # pixels; less is a slanted surface, not an occlusion
_TELLING_DIFFERENCE = 4.0  # of 255; a smaller preference for one surface may be noise, and casts no vote


@dataclass(frozen=True, eq=False)
class Neighbour:
    """A view that stands `steps` from the reference along an image `axis`.

    A point of disparity d at position p in the reference is at p − steps·d in this view.
    """

    image: Thumbnail
    axis: int
    steps: float


@dataclass(frozen=True, eq=False)
class DisparityMap:
    """Each pixel's best `disparity` and its `cost`. `sure` marks those where other disparities are clearly worse."""

    disparity: np.ndarray
    cost: np.ndarray
    sure: np.ndarray


def shifted(plane: np.ndarray, axis: int, shift: float) -> np.ndarray:
    """`plane` moved by `shift` pixels along `axis`, repeating its edge."""
    whole = int(np.floor(-shift))
    pair = plane.take(np.arange(whole, whole + plane.shape[axis] + 1), axis, mode="clip")
    before, after = (pair[:-1], pair[1:]) if axis == Y else (pair[:, :-1], pair[:, 1:])
    return before + (after - before) * np.float32(-shift - whole)


def best_disparities(
    reference: Thumbnail, groups: Sequence[Sequence[Neighbour]], disparities: np.ndarray, window: int
) -> DisparityMap:
    """Tries rising `disparities` at every pixel. The group that fits best counts, as the others may be occluded."""
    from scipy.ndimage import minimum_filter, uniform_filter

    costs = np.empty((len(disparities), *reference.grey.shape), np.float32)
    for cost, disparity in zip(costs, disparities, strict=True):
        cost[:] = np.inf
        for group in groups:
            moved = (shifted(view.image.grey, view.axis, view.steps * disparity) for view in group)
            total = np.sum([np.minimum(np.abs(grey - reference.grey), MOST_COST) for grey in moved], axis=0)
            np.minimum(cost, uniform_filter(total / len(group), window), out=cost)
    best = costs.argmin(axis=0)
    inner = best.clip(1, len(disparities) - 2)
    before, least, after = (np.take_along_axis(costs, (inner + step)[None], 0)[0] for step in (-1, 0, 1))
    # The sum of absolute differences has a V-shaped minimum.
    between = (before - after) / (2 * np.maximum(np.maximum(before, after) - least, 1e-6))
    disparity = np.interp(inner + between.clip(-1, 1), np.arange(len(disparities)), disparities)
    typical = costs.mean(axis=0)
    sure = (best == inner) & (least < _CLEAR_RATIO * typical) & (typical - least > _CLEAR_GAP)
    return DisparityMap(disparity, least, sure & minimum_filter(reference.valid, window, mode="constant"))


def occlusion_votes(reference: Thumbnail, neighbours: Sequence[Neighbour], found: DisparityMap) -> tuple[int, int]:
    """How often the larger disparity is in front, and how often the smaller.

    Where two surfaces of the reference land on one pixel of a neighbour, that pixel shows the one in front.
    """
    rows, columns = np.nonzero(found.sure)
    order = np.argsort(found.disparity[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    disparity, grey = found.disparity[rows, columns], reference.grey[rows, columns]
    larger = smaller = 0
    for view in neighbours:
        landing = [rows, columns]
        landing[view.axis] = np.rint(landing[view.axis] - view.steps * disparity).astype(int)
        inside = np.flatnonzero((landing[view.axis] >= 0) & (landing[view.axis] < reference.grey.shape[view.axis]))
        target = (landing[0] * reference.grey.shape[1] + landing[1])[inside]
        targets, first = np.unique(target, return_index=True)
        low, high = inside[first], inside[::-1][np.unique(target[::-1], return_index=True)[1]]
        collide = (disparity[high] - disparity[low]) * abs(view.steps) > _LEAST_OVERLAP
        shown = view.image.grey.ravel()[targets]
        preference = (np.abs(grey[low] - shown) - np.abs(grey[high] - shown))[collide]
        larger += int(np.sum(preference > _TELLING_DIFFERENCE))
        smaller += int(np.sum(preference < -_TELLING_DIFFERENCE))
    return larger, smaller
