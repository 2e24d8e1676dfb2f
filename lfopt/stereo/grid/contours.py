"""Puts the occluding contours of a grid's depth map where the objects end.

A pixel that an object only touches still moves with the object's edge, so matching gives it to the object, and
contours come out too fat. Here each pixel beside a jump goes to the surface that covers more than half of it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lfopt.stereo.filters import blurred, blurred_gradient, window_maxima, window_minima
from lfopt.stereo.grid.coverage import Contour, Coverage, coverage_by_colour, coverage_by_parallax
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.threads import thread_map

JUMP = 0.8  # pixels of parallax between neighbours that make an occluding contour; less is a slope
# The sweep's own choice as an estimate of coverage: on the nearer side, on the farther, and its standard deviation.
MATCHED_FRONT, MATCHED_BACK, MATCHED_ERROR = 0.7, 0.1, 0.25
GRADIENT_BLUR, NORMAL_BLUR = 1.0, 2.0  # pixels; smooth the staircase of a contour before its normal is taken
ALONG, ACROSS = 2.0, 0.3  # pixels; the standard deviations of the window in which coverage is pooled
REACH = 5  # pixels, at which that window ends
SAME_HEADING = 0.7  # the least cosine between the normals of one stretch of contour
COVERAGE_SLOPE = 0.6  # by how much coverage grows over a pixel's step inward


def place_contours(
    depths: np.ndarray, matched: np.ndarray, images: Sequence[np.ndarray], at_infinity: np.ndarray, rates: np.ndarray,
    options: GridStereoOptions,
) -> np.ndarray:  # fmt: skip
    """The first image's inverse `depths`, with contours moved by a pixel at most. See `shifts` for the other views.

    `matched` is the same map before its median. A pixel that the two put on different sides is about half covered.
    """
    contour, in_front = find_contour(depths, JUMP / np.abs(rates).max())
    pixels = tuple(contour.places.T)
    votes = np.mean([in_front, matched[pixels] > (contour.front + contour.back) / 2], 0)
    views = images[0], images[1:], at_infinity[:, ::-1], rates[:, ::-1]
    methods = (coverage_by_colour, coverage_by_parallax)[: 1 + options.parallax_coverage]
    estimates = [
        Coverage(MATCHED_BACK + votes * (MATCHED_FRONT - MATCHED_BACK), np.full(len(votes), MATCHED_ERROR**-2)),
        *thread_map(lambda method: method(contour, *views), methods),
    ]
    shares, weights = np.stack(estimates, 1)
    coverage, placed = Coverage(np.average(shares, 0, weights), weights.sum(0)), depths.copy()
    # Drawn with its shares, the contour has no staircase. That gives truer normals, by which to pool again.
    placed[pixels] = contour.back + pooled_along(contour, coverage).clip(0, 1) * (contour.front - contour.back)
    share = pooled_along(replace(contour, inward=_inward(placed, contour.places)), coverage)
    placed[pixels] = np.where(share > 0.5, contour.front, contour.back)
    return placed


def find_contour(depths: np.ndarray, jump: float) -> tuple[Contour, np.ndarray]:
    """The pixels round which the inverse `depths` differ by over `jump`, and which of them are on the nearer side."""
    padded = np.pad(depths, 1, "edge")
    cross = np.array([depths, padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]])
    farthest, nearest = cross.min(0), cross.max(0)
    found = nearest - farthest > jump
    own = depths[found]
    in_front = own > (farthest[found] + nearest[found]) / 2
    front = np.where(in_front, own, nearest[found])
    back = np.where(in_front, window_minima(depths, 3)[found], own)
    places = np.argwhere(found)
    return Contour(places, _inward(depths, places), front, back, window_maxima(depths, 3)), in_front


def _inward(depths: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The gradient's direction is averaged at twice its angle, or the two sides of a thin object would cancel."""
    found = tuple(places.T)
    down, right = blurred_gradient(depths / np.abs(depths).max(initial=1e-30), GRADIENT_BLUR)
    sines, cosines = (blurred(each, NORMAL_BLUR)[found] for each in (2 * right * down, right**2 - down**2))
    angle = np.arctan2(sines, cosines, dtype=float) / 2
    sign = np.where(np.sin(angle) * down[found] + np.cos(angle) * right[found] < 0, -1, 1)
    return sign[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])


def pooled_along(contour: Contour, coverage: Coverage) -> np.ndarray:
    """Each pixel's share averaged with those along its contour, which is smooth where single pixels are noisy."""
    index = np.full(np.add(contour.occluders.shape, 2 * REACH), -1)
    index[tuple((contour.places + REACH).T)] = np.arange(len(contour.places))
    sums, weights = np.zeros((2, len(contour.places)))
    for step in np.argwhere(np.ones((2 * REACH + 1, 2 * REACH + 1))) - REACH:
        neighbours = index[tuple((contour.places + REACH + step).T)]
        ours = np.flatnonzero(neighbours >= 0)
        theirs = neighbours[ours]
        first, second = contour.inward[ours], contour.inward[theirs]
        inward = (first + second) @ step / 2
        window = np.exp(-(step @ step) / (2 * ALONG**2) - inward**2 / (2 * ACROSS**2))
        weight = window * (np.einsum("nx,nx->n", first, second) > SAME_HEADING) * coverage.weight[theirs]
        sums[ours] += weight * (coverage.share[theirs] - COVERAGE_SLOPE * inward)
        weights[ours] += weight
    return sums / weights
