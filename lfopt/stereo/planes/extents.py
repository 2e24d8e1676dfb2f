"""Where each plane is solid, as a map on the plane.

It is solid where points were measured on it, and open where lines of sight passed through it. Elsewhere it is like
the nearest evidence: a ceiling goes on between its edges, and a cupboard's front does not go on into the room.
"""

from typing import NamedTuple

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.lumigraph.holes import fill_holes
from lfopt.stereo.planes.detection import INLIER, PERFECT, fits_to
from lfopt.stereo.planes.samples import Samples, alignment, deviation, height_over
from lfopt.threads import thread_map
from lfopt.vectors import Vector

f32 = np.float32

SIDE = 96  # cells of a map. The middle half holds the plane's points, and the rest reaches to infinity.
PASSING, PASSED = 0.7, 3.0  # inliers' bands behind a plane, from which a point begins to show it open, and fully does
REACH, FADED = 4.0, 0.1  # radii of its points, beyond which a plane is mostly a guess; and what is left of it far away
OBLIQUE, BORROWED = 0.3, 0.1  # the cosine above which two planes make no corner; what a larger one's point then counts
CERTAIN = 3.0  # samples in a cell, at which it no longer listens to the cells round it


class Extents(NamedTuple):
    """`charts` [P, 2, 4] take a point to two coordinates on each plane, and `solidity` [P, SIDE, SIDE] is on 0..1.

    `support` [P] counts the samples on each.
    """

    charts: np.ndarray
    solidity: np.ndarray
    support: np.ndarray


@inlined
def _place(charts: np.ndarray, plane: int, axis: int, point: Vector) -> int:
    chart = charts[plane, axis]
    along = chart[0] * point[0] + chart[1] * point[1] + chart[2] * point[2] - chart[3]
    return min(int((1 + along / (1 + abs(along))) * (SIDE / 2)), SIDE - 1)


@inlined
def solidity_at(extents: Extents, plane: int, point: Vector) -> f32:
    return extents.solidity[plane, _place(extents.charts, plane, 0, point), _place(extents.charts, plane, 1, point)]


@kernel
def _tally(
    planes: np.ndarray, charts: np.ndarray, plane: int, samples: Samples, weights: np.ndarray, votes: np.ndarray
) -> None:
    """Adds to `votes` [2, SIDE, SIDE] the samples that lie on a plane, and those whose lines pass through it."""
    eyes, points = samples.eyes, samples.points
    for i in range(len(samples.sigmas)):
        eye, point = height_over(planes, plane, eyes, i), height_over(planes, plane, points, i)
        misfit = min(float(abs(point) / (INLIER * deviation(planes, plane, samples, i))), PASSED)
        lies_on, passes = eye > 0 and misfit < 1, eye * point < 0 and misfit > PASSING
        if lies_on or passes:
            share = 1.0 if lies_on else eye / (eye - point)
            x, y = eyes[0, i] + share * (points[0, i] - eyes[0, i]), eyes[1, i] + share * (points[1, i] - eyes[1, i])
            met = x, y, eyes[2, i] + share * (points[2, i] - eyes[2, i])
            across, along = _place(charts, plane, 0, met), _place(charts, plane, 1, met)
            votes[0, across, along] += lies_on * weights[i] * alignment(planes, plane, samples.normals, i)
            votes[1, across, along] += passes * (misfit - PASSING) / (PASSED - PASSING)


def _chart(plane: np.ndarray, samples: Samples, fits: np.ndarray) -> np.ndarray:
    """Along the principal axes of the plane's points, most of which lie within 1 of its origin."""
    points = samples.points[:, fits >= min(PERFECT / 2, fits.max())].T.astype(float)
    centre = np.median(points, axis=0)
    arms = points - centre - np.outer((points - centre) @ plane[:3], plane[:3])
    longest = np.linalg.eigh(arms.T @ arms - np.outer(plane[:3], plane[:3]))[1][:, 2]
    radius = np.percentile(np.linalg.norm(arms, axis=1), 80) or 1.0
    axes = np.array([longest, np.cross(plane[:3], longest)]) / radius
    return np.column_stack([axes, axes @ centre])


def find_extents(planes: np.ndarray, samples: Samples) -> Extents:
    """Of `planes` that are relative to the samples' origin, as the charts then are."""
    extents = Extents(np.zeros((len(planes), 2, 4)), np.zeros((len(planes), SIDE, SIDE), f32), np.ones(len(planes)))
    narrow = np.ascontiguousarray(planes[:, :4], f32)
    cells = np.linspace(-1, 1, 2 * SIDE + 1)[1::2]
    radii = cells / (1 - np.abs(cells))
    fading = FADED + (1 - FADED) / (1 + (radii**2 + radii[:, None] ** 2) / REACH**2)
    fits = fits_to(planes, samples)
    owners, sizes = fits.argmax(0) if len(planes) else 0, fits.sum(1)

    def find(plane: int) -> None:
        # A plane that only cuts across a larger one is not borne out by the points along that line.
        borrowed = (sizes[owners] > sizes[plane]) & (planes[owners, :3] @ planes[plane, :3] > OBLIQUE)
        weights = np.where(borrowed, f32(BORROWED), f32(1))
        extents.charts[plane], votes = (
            _chart(planes[plane], samples, fits[plane] * weights),
            np.zeros((2, SIDE, SIDE), f32),
        )
        _tally(narrow, extents.charts, plane, samples, weights, votes)
        total, extents.support[plane] = votes.sum(0), max(votes[0].sum(), 1)
        extents.solidity[plane] = votes[0] / total.clip(1e-6)
        fill_holes(extents.solidity[plane, ..., None], np.minimum(total / f32(CERTAIN), 1))
        extents.solidity[plane] *= np.where(total < 1, fading, 1)

    thread_map(find, range(len(planes)))
    return extents
