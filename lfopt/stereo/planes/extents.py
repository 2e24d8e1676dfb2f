"""Where each plane is solid, as a map on the plane.

It is solid where points were measured on it, and open where lines of sight passed through it. Elsewhere it is like
the nearest evidence: a ceiling goes on between its edges, and a cupboard's front does not go on into the room.
"""

from typing import NamedTuple

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.lumigraph.holes import fill_holes
from lfopt.stereo.planes.detection import INLIER, PERFECT, owners_among
from lfopt.stereo.planes.samples import Samples, alignment, deviation, height_over
from lfopt.threads import thread_map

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
def _place(coordinate: f32) -> np.int32:
    return np.int32(min((f32(1) + coordinate / (f32(1) + abs(coordinate))) * f32(SIDE / 2), f32(SIDE - 1)))


@inlined
def cell_at(across: f32, along: f32) -> np.int32:
    """The flat index in a plane's map of the point with these coordinates."""
    return np.int32(_place(across) * SIDE + _place(along))


@kernel
def _vote(
    planes: np.ndarray, plane: int, chart: np.ndarray, samples: Samples, cells: np.ndarray, solid: np.ndarray,
    passing: np.ndarray,
) -> None:  # fmt: skip
    """Finds the cell at which each sample lies on a plane, or its line passes through, and its vote for either."""
    eyes, points = samples.eyes, samples.points
    for i in range(len(cells)):
        eye, point = height_over(planes, plane, eyes, i), height_over(planes, plane, points, i)
        misfit = min(abs(point) / (f32(INLIER) * deviation(planes, plane, samples, i)), f32(PASSED))
        lies_on, passes = (eye > 0) & (misfit < 1), (eye * point < 0) & (misfit > f32(PASSING))
        back = f32(passes & ~lies_on) * abs(point) / (abs(eye) + abs(point) + f32(1e-30))
        across, along = height_over(chart, 0, points, i), height_over(chart, 1, points, i)
        across += back * (height_over(chart, 0, eyes, i) - across)
        cells[i] = cell_at(across, along + back * (height_over(chart, 1, eyes, i) - along))
        solid[i] = f32(lies_on) * alignment(planes, plane, samples.normals, i)
        passing[i] = f32(passes) * (misfit - f32(PASSING)) * f32(1 / (PASSED - PASSING))


def _chart(plane: np.ndarray, samples: Samples, fits: np.ndarray) -> np.ndarray:
    """Along the principal axes of the plane's points, most of which lie within 1 of its origin."""
    points = samples.points.compress(fits >= min(PERFECT / 2, fits.max()), 1).T.astype(float)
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
    if not len(planes):
        return extents
    fits, owners = owners_among(planes, samples)
    sizes = fits.sum(1, dtype=np.uint32)

    def find(plane: int) -> None:
        # A plane that only cuts across a larger one is not borne out by the points along that line.
        borrowed = (sizes > sizes[plane]) & (planes[:, :3] @ planes[plane, :3] > OBLIQUE)
        weights = np.where(borrowed, f32(BORROWED), f32(1)).take(owners)
        extents.charts[plane] = _chart(planes[plane], samples, fits[plane] * weights)
        met, (solid, passing) = np.empty(len(weights), np.intp), np.empty((2, len(weights)), f32)
        _vote(narrow, plane, extents.charts[plane].astype(f32), samples, met, solid, passing)
        sums = [np.bincount(met, each, SIDE**2) for each in (solid * weights, passing)]
        votes = np.array(sums, f32).reshape(2, SIDE, SIDE)
        total, extents.support[plane] = votes.sum(0), max(votes[0].sum(), 1)
        extents.solidity[plane] = votes[0] / total.clip(1e-6)
        fill_holes(extents.solidity[plane, ..., None], np.minimum(total / f32(CERTAIN), 1))
        extents.solidity[plane] *= np.where(total < 1, fading, 1)

    thread_map(find, range(len(planes)))
    return extents
