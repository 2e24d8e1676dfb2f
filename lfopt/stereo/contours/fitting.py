"""Fits a body's axis and profile to the edges of all views.

Every normal of a surface of revolution meets the axis. So given the axis, an edgel's plane can touch the surface at
just one point of its ray, and no match is needed. The contours of all views then fall on one curve of radius against
height, and other edges scatter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.jit import kernel
from lfopt.scene import Camera
from lfopt.scene.arrays import unit
from lfopt.stereo.contours.body import Body
from lfopt.stereo.contours.edges import Edgels
from lfopt.vectors import dot, row

STEEPEST = 0.9  # the sine of the steepest flare; beyond it a contour is that of a lid or a base, and says no radius
GRAZING = 0.25  # the least sine between a ray and the plane of its normal and the axis, or the contact is ill defined
# The table of votes. Lengths are in radii of the body so far.
REACH, WIDEST = 8.0, 2.5  # how far it extends beyond the body's ends, and from the axis
BIN, ROW = 0.015, 4  # a bin's width, which is at least a pixel; and its height in widths
STRONG = 8.0  # grey levels a pixel, from which an edge has a full vote; streaks of sheen are fainter than contours
FULL_VOTE = 255  # so that a vote takes one byte
LEAST_SUPPORT = 0.35  # of the contours that could show a ring; the others may be hidden, or have no contrast
FEWEST_VIEWS = 5  # a ring that fewer views have in sight is judged as if so many had
TURN_COST = 0.04  # of a ring's full support, for each bin by which the profile moves in or out
LONGEST_GAP = 3.0  # the most that a profile may lose while it crosses rings with too little support
# The least squares.
STEPS, SETTLED = 8, 0.05  # they end early when one moves the surface by less than this share of the noise
MOST_EDGELS = 3000  # bounds the time of a step
STIFFNESS = 1.5  # of the profile's second differences, against the edgels of one ring
DAMPING = 1e-4  # of the unknowns' moves, against all edgels


@kernel
def _touch(
    frame: np.ndarray, views: np.ndarray, origins: np.ndarray, rays: np.ndarray, normals: np.ndarray,
    labels: np.ndarray, numbers: np.ndarray,
) -> int:  # fmt: skip
    """Counts the contacts, and lists their indices and contours in `labels` [2, N], and their heights, radii and
    normals in `numbers` [5, N]. The `frame` has the rows of `Body.across`, the axis and the origin."""
    first, second, axis, count = row(frame, 0), row(frame, 1), row(frame, 2), 0
    for i in range(len(views)):
        eye = origins[i, 0] - frame[3, 0], origins[i, 1] - frame[3, 1], origins[i, 2] - frame[3, 2]
        normal, ray = row(normals, i), row(rays, i)
        a, b, rise = dot(normal, first), dot(normal, second), dot(normal, axis)
        x, y, by_x, by_y = dot(eye, first), dot(eye, second), dot(ray, first), dot(ray, second)
        # The contact lies where the ray crosses the plane of the normal and the axis.
        along, to_axis = b * by_x - a * by_y, a * y - b * x
        if (abs(rise) < STEEPEST) & (along * to_axis > 0) & (along * along > GRAZING * GRAZING * (1 - rise * rise)):
            length = to_axis / along
            x, y = x + length * by_x, y + length * by_y
            sign = 1.0 if a * x + b * y > 0 else -1.0
            labels[0, count], labels[1, count] = i, 2 * views[i] + (by_x * y > by_y * x)
            numbers[0, count], numbers[1, count] = dot(eye, axis) + length * dot(ray, axis), np.sqrt(x * x + y * y)
            numbers[2, count], numbers[3, count], numbers[4, count] = sign * a, sign * b, sign * rise
            count += 1
    return count


@dataclass(frozen=True, eq=False)
class Contacts:
    """Where the planes of the edgels with these `indices` [N] would touch a body.

    They do at `heights` and `radii` [N], and on the `contours` [N]: twice the view, and 1 more on one side of the axis.
    Their `normals` [3, N] point away from it, and are given along `Body.across` and the axis.
    """

    indices: np.ndarray
    heights: np.ndarray
    radii: np.ndarray
    normals: np.ndarray
    contours: np.ndarray

    @classmethod
    def of(cls, edgels: Edgels, body: Body) -> "Contacts":
        labels, numbers = np.empty((2, len(edgels.views)), int), np.empty((5, len(edgels.views)))
        frame = np.array([*body.across, body.axis, body.origin])
        count = _touch(frame, edgels.views, edgels.origins, edgels.rays, edgels.normals, labels, numbers)
        (indices, contours), (heights, radii) = labels[:, :count], numbers[:2, :count]
        return cls(indices, heights, radii, numbers[2:, :count], contours)

    def offsets(self, body: Body) -> np.ndarray:
        """By how much each plane misses the body; infinite beyond its ends."""
        gaps = self.radii - np.interp(self.heights, body.heights, body.radii, left=-np.inf, right=-np.inf)
        return gaps * np.sqrt(1 - self.normals[2] ** 2)


def axis_in_sight(body: Body, heights: np.ndarray, cameras: Sequence[Camera]) -> np.ndarray:
    """Whether each camera has the body's axis in its picture at each height, [C, K]."""
    points = np.vstack([body.origin[:, None] + body.axis[:, None] * heights, np.ones(len(heights))])
    x, y, z = (np.array([camera.matrix for camera in cameras]) @ points).swapaxes(0, 1)
    widths, tops = np.array([(camera.width, camera.height) for camera in cameras]).T[..., None]
    return (z > 0) & (x >= 0) & (y >= 0) & (x <= widths * z) & (y <= tops * z)


def traced(body: Body, edgels: Edgels, contacts: Contacts, cameras: Sequence[Camera], width: float) -> Body | None:
    """With the profile that most contours support, through the body's origin; or None. `width` is that of a bin.

    The edgels' views are indices of the `cameras`.
    """
    step, reach = ROW * width, REACH * body.radius
    heights = step * np.arange((body.heights[0] - reach) // step, (body.heights[-1] + reach) // step)
    rows, columns = np.rint((contacts.heights - heights[0]) / step), contacts.radii / width
    votes = np.zeros((len(heights), int(WIDEST * body.radius / width) + 2, 2 * len(cameras)), np.uint8)
    inside = np.flatnonzero((rows >= 0) & (rows < len(heights)) & (columns < votes.shape[1] - 2))
    places = [rows[inside].astype(int), columns[inside].astype(int) + 1, contacts.contours[inside]]
    strengths = (edgels.slopes[contacts.indices[inside]] / STRONG).clip(max=1) * FULL_VOTE
    np.maximum.at(votes.ravel(), np.ravel_multi_index(places, votes.shape), strengths.round().astype(np.uint8))
    votes = np.maximum(np.maximum(votes[:, :-2], votes[:, 2:]), votes[:, 1:-1])
    in_sight = axis_in_sight(body, heights, cameras).sum(0)
    sides = votes @ np.tile(np.eye(2, dtype=np.float32) / FULL_VOTE, (len(cameras), 1))
    gains = np.sqrt(sides[..., 0] * sides[..., 1]) / np.maximum(in_sight, FEWEST_VIEWS)[:, None] - LEAST_SUPPORT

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
    sums, parents, best = np.where(columns == first, 0, -np.inf), [], (0.0, 0, first)
    moves = np.arange(-2 * ROW, 2 * ROW + 1)
    origins = (columns[:, None] + moves).clip(0, len(columns) - 1)
    costs = TURN_COST * np.abs(origins - columns[:, None])
    for gain in gains:
        options = sums[origins] - costs
        chosen = options.argmax(1)
        parents.append(origins[columns, chosen])
        sums = options[columns, chosen] + gain
        peak = int(sums.argmax())
        best = max(best, (sums[peak], len(parents), peak))
        if sums[peak] < best[0] - LONGEST_GAP:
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
    count, strengths = len(body.heights), (edgels.slopes / STRONG).clip(max=1)
    bends = np.diff(np.eye(count), 2, axis=0)
    bending, damping = STIFFNESS / count * bends.T @ bends, DAMPING * np.diag([1] * 4 + [1 / count] * count)
    for _ in range(STEPS):
        contacts, across = Contacts.of(edgels, body), body.across
        misses = contacts.offsets(body)
        near = np.flatnonzero(np.abs(misses) < 3 * noise)
        if not len(near):
            break
        heights, normals, misses = contacts.heights[near], contacts.normals.take(near, 1), misses[near]
        spread, places = np.sqrt(1 - normals[2] ** 2), np.interp(heights, body.heights, np.arange(count))
        # How far the surface moves along each normal: by a shift of the axis, by a tilt of it, and by each radius.
        levers = may_tilt * (heights - contacts.radii[near] * normals[2] / spread) / body.radius
        rows, rings = np.zeros((4 + count, len(near))), np.minimum(places.astype(int), count - 2)
        rows[:2], rows[2:4], columns = normals[:2], levers * normals[:2], np.arange(len(near))
        rows[4 + rings, columns], rows[5 + rings, columns] = spread * (1 + rings - places), spread * (places - rings)
        weights = strengths[contacts.indices[near]] / (1 + (misses / noise) ** 2) ** 2
        hessian, gradient = rows * weights @ rows.T + weights.sum() * damping, rows @ (weights * misses)
        hessian[4:, 4:] += weights.sum() * bending
        gradient[4:] -= weights.sum() * bending @ body.radii
        step = np.linalg.solve(hessian, gradient)
        axis = unit(body.axis + step[2:4] @ across / body.radius)
        body = Body(body.origin + step[:2] @ across, axis, body.heights, (body.radii + step[4:]).clip(noise / 2))
        if max(np.abs(step[:4]).max(), np.abs(step[4:]).mean()) < SETTLED * noise:
            break
    return body
