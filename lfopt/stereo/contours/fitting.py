"""Fits a body's axis and profile to the edges of all views.

Every normal of a surface of revolution meets the axis. So given the axis, an edgel's plane can touch the surface at
just one point of its ray, and no match is needed. The contours of all views then fall on one curve of radius against
height, and other edges scatter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.scene import Camera
from lfopt.scene.arrays import unit
from lfopt.stereo.contours.body import Body
from lfopt.stereo.contours.edges import Edgels

STEEPEST = 0.9  # the sine of the steepest flare; beyond it a contour is that of a lid or a base, and says no radius
GRAZING = 0.25  # the least sine between a ray and the plane of its normal and the axis, or the contact is ill defined
# The table of votes. Lengths are in radii of the body so far.
REACH, WIDEST = 8.0, 2.5  # how far it extends beyond the body's ends, and from the axis
BIN, ROW = 0.015, 4  # a bin's width, which is at least a pixel; and its height in widths
STRONG = 8.0  # grey levels a pixel, from which an edge has a full vote; streaks of sheen are fainter than contours
LEAST_SUPPORT = 0.35  # of the contours that could show a ring; the others may be hidden, or have no contrast
FEWEST_VIEWS = 5  # a ring that fewer views have in sight is judged as if so many had
TURN_COST = 0.04  # of a ring's full support, for each bin by which the profile moves in or out
LONGEST_GAP = 3.0  # the most that a profile may lose while it crosses rings with too little support
# The least squares.
STEPS = 8
MOST_EDGELS = 3000  # bounds the time of a step
STIFFNESS = 1.5  # of the profile's second differences, against the edgels of one ring
DAMPING = 1e-4  # of the unknowns' moves, against all edgels


@dataclass(frozen=True, eq=False)
class Contacts:
    """Where the planes of some `edgels` would touch a body: at `heights` and `radii` [N], in the directions `outward`
    [N, 3] from its axis, and on the `sides` [N], 0 or 1, of it as their views see it."""

    edgels: Edgels
    heights: np.ndarray
    radii: np.ndarray
    outward: np.ndarray
    sides: np.ndarray

    @classmethod
    def of(cls, edgels: Edgels, body: Body) -> "Contacts":
        tangents = np.cross(edgels.normals, body.axis)
        along, to_axis = (np.einsum("nx,nx->n", tangents, each) for each in (edgels.rays, body.origin - edgels.origins))
        kept = (np.abs(edgels.normals @ body.axis) < STEEPEST) & (along * to_axis > 0)
        kept &= np.abs(along) > GRAZING * np.linalg.norm(tangents, axis=1)
        edgels = edgels.take(kept)
        heights, radii, outward = body.cylindrical(
            edgels.origins + (to_axis[kept] / along[kept])[:, None] * edgels.rays
        )
        return cls(edgels, heights, radii, outward, (np.cross(edgels.rays, outward) @ body.axis > 0).astype(int))

    def offsets(self, body: Body) -> np.ndarray:
        """By how much each plane misses the body; infinite beyond its ends."""
        gaps = self.radii - np.interp(self.heights, body.heights, body.radii, left=-np.inf, right=-np.inf)
        return gaps * np.sqrt(1 - (self.edgels.normals @ body.axis) ** 2)


def traced(body: Body, contacts: Contacts, cameras: Sequence[Camera], width: float) -> Body | None:
    """With the profile that most contours support, through the body's origin; or None. `width` is that of a bin.

    The edgels' views are indices of the `cameras`.
    """
    step, reach = ROW * width, REACH * body.radius
    heights = step * np.arange((body.heights[0] - reach) // step, (body.heights[-1] + reach) // step)
    rows, columns = np.rint((contacts.heights - heights[0]) / step), contacts.radii / width
    votes = np.zeros((2 * len(cameras), len(heights), int(WIDEST * body.radius / width)), np.float32)
    inside = (rows >= 0) & (rows < len(heights)) & (columns < votes.shape[2])
    places = (2 * contacts.edgels.views + contacts.sides, rows, columns)
    strengths = (contacts.edgels.slopes[inside] / STRONG).clip(max=1)
    np.maximum.at(votes, tuple(each[inside].astype(int) for each in places), strengths)
    votes[..., 1:] = np.maximum(votes[..., 1:], votes[..., :-1])
    votes[..., :-1] = np.maximum(votes[..., 1:], votes[..., :-1])
    in_sight = sum(camera.sees(body.origin + heights[:, None] * body.axis).astype(int) for camera in cameras)
    sides = votes.reshape(len(cameras), 2, *votes.shape[1:]).sum(0)
    gains = np.sqrt(sides[0] * sides[1]) / np.maximum(in_sight, FEWEST_VIEWS)[:, None] - LEAST_SUPPORT

    middle = int(np.abs(heights).argmin())
    expected = np.abs((np.arange(gains.shape[1]) + 0.5) * width / np.interp(0, body.heights, body.radii) - 1) < 0.25
    first = int(np.where(expected, gains[middle - 2 : middle + 3].sum(0), -np.inf).argmax())
    below, above = _best_path(gains[:middle][::-1], first), _best_path(gains[middle + 1 :], first)
    below, above = below[:-1], above[:-1]  # a rim's votes spill into the row beyond it
    if len(below) + len(above) < 2:
        return None
    radii = (np.array([*below[::-1], first, *above]) + 0.5) * width
    return replace(body, heights=heights[middle - len(below) : middle + 1 + len(above)], radii=radii)


def _best_path(gains: np.ndarray, first: int) -> list[int]:
    """A column in each of the leading rows of `gains`, going on from the column `first`, with the greatest sum."""
    columns = np.arange(gains.shape[1])
    moves = np.abs(columns[:, None] - columns)
    costs = np.where(moves <= 2 * ROW, TURN_COST * moves, np.inf)
    sums, parents, best = np.where(columns == first, 0, -np.inf), [], (0.0, 0, first)
    for row in gains:
        options = sums - costs
        parents.append(options.argmax(1))
        sums = options[columns, parents[-1]] + row
        best = max(best, (sums.max(), len(parents), int(sums.argmax())))
        if sums.max() < best[0] - LONGEST_GAP:
            break
    path = [best[2]]
    for parent in parents[: best[1]][::-1]:
        path.append(int(parent[path[-1]]))
    return path[-2::-1]


def adjusted(body: Body, edgels: Edgels, noise: float, may_tilt: bool) -> Body:
    """With the axis and the radii that the planes of the `edgels` touch best, by Gauss and Newton's method.

    The loss is Geman and McClure's, and turns at a miss of `noise`.
    """
    edgels = edgels.take(np.arange(0, len(edgels.views), len(edgels.views) // MOST_EDGELS + 1))
    bends = np.diff(np.eye(len(body.heights)), 2, axis=0)
    for _ in range(STEPS):
        contacts, across, count = Contacts.of(edgels, body), body.across, len(body.heights)
        misses = contacts.offsets(body)
        near = np.abs(misses) < 3 * noise
        if not near.any():
            break
        heights, outward, misses = contacts.heights[near], contacts.outward[near], misses[near]
        normals = contacts.edgels.normals[near]
        normals = normals * np.sign(np.einsum("nx,nx->n", normals, outward))[:, None]
        spread, rise = np.einsum("nx,nx->n", normals, outward), normals @ body.axis
        # How far the surface moves along each normal: by a shift of the axis, by a tilt of it, and by each radius.
        levers = may_tilt * (heights * spread - contacts.radii[near] * rise) / body.radius
        hats = (1 - np.abs(np.interp(heights, body.heights, np.arange(count))[:, None] - np.arange(count))).clip(0)
        sideways = outward @ across.T
        rows = np.hstack([spread[:, None] * sideways, levers[:, None] * sideways, spread[:, None] * hats])
        weights = (contacts.edgels.slopes[near] / STRONG).clip(max=1) / (1 + (misses / noise) ** 2) ** 2
        hessian, gradient = rows.T * weights @ rows, rows.T @ (weights * misses)
        prior = STIFFNESS * weights.sum() / count * bends.T @ bends
        hessian[4:, 4:] += prior
        gradient[4:] -= prior @ body.radii
        hessian += DAMPING * weights.sum() * np.diag([1] * 4 + [1 / count] * count)
        step = np.linalg.solve(hessian, gradient)
        axis = unit(body.axis + step[2:4] @ across / body.radius)
        body = Body(body.origin + step[:2] @ across, axis, body.heights, (body.radii + step[4:]).clip(noise / 2))
    return body
