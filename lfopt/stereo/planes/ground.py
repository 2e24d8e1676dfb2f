"""The ground that a scene stands on. What seems to lie under it is a reflection, or a wall continued too far.

Often none of it can be matched, since it is plain or seen at a grazing angle. But walls and things end on it. So it is
then the plane that nearly all points lie above, as close under them as can be: a low quantile of their heights.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space

from lfopt.scene import Camera
from lfopt.stereo.planes.detection import PERFECT, fits_to
from lfopt.stereo.planes.samples import Samples
from lfopt.stereo.vertical import find_up

SAMPLES = 8000  # that are looked at
MEASURED_GROUND, REFLECTED = 0.02, 0.06  # the shares of them on a measured ground, at least, and under it, at most
GUESSED_SPREAD = 0.01  # of the distance; how far true ground may lie off a guessed one
BELOW = 0.02  # the share that lies under a guessed ground, being wrong or in a dip
ROUNDS = 30  # of reweighted least squares
STEEPEST = np.radians(12)  # the slope of ground that one walks on
TOUCHING = 0.1  # of the cameras' height, within which a point stands on the ground
# The feet of one wall lie on a line, which may as well be where a poster ends. So the points that stand on the ground
# must spread this far across their longest axis, as a standard deviation in cameras' heights.
LEAST_BREADTH = 1.0


def with_ground(planes: np.ndarray, samples: Samples, cameras: Sequence[Camera]) -> tuple[np.ndarray, int]:
    """The `planes` from `find_planes`, with a guessed ground added if need be; and the ground's index, or -1."""
    samples, few = samples.take(np.s_[:SAMPLES]), samples.take(np.s_[: SAMPLES // 4])
    up = find_up(cameras, few.points.T + few.origin, few.normals.T)
    basis = np.vstack([up, null_space(up[None]).T])
    level = planes[:, :3] @ basis[0] > np.cos(STEEPEST)
    support = fits_to(planes, samples).mean(1) / PERFECT * level if len(samples.sigmas) else np.zeros(len(planes))
    for plane in np.argsort(-support, kind="stable")[: np.count_nonzero(support > MEASURED_GROUND)]:
        if under(planes[plane], samples).mean() < REFLECTED:
            return planes, int(plane)
    guess = _lowest_plane(samples, basis)
    return (planes, -1) if guess is None else (np.vstack([planes, [*guess, GUESSED_SPREAD, 1]]), len(planes))


def under(ground: np.ndarray, samples: Samples) -> np.ndarray:
    """Which samples lie well under the ground."""
    heights, statures = (ground[:3] @ points - ground[3] for points in (samples.points, samples.eyes))
    return heights < -TOUCHING * statures


def _lowest_plane(samples: Samples, basis: np.ndarray) -> np.ndarray | None:
    """The plane (n, d) that the samples stand on, if any. `basis` has the vertical and two level axes as rows."""
    eyes, (heights, *places) = samples.eyes, basis @ samples.points
    if len(heights) * BELOW < 10:
        return None
    design = np.column_stack([*places, np.ones(len(heights))])
    distances = np.linalg.norm(samples.points - eyes, axis=0)
    reach, fitted = np.median(distances), np.array([0, 0, np.quantile(heights, BELOW)])
    for _ in range(ROUNDS):
        above = heights - design @ fitted
        weights = np.where(above > 0, BELOW, 1 - BELOW) / (np.abs(above) + 1e-3 * reach) / np.maximum(distances, reach)
        fitted = np.linalg.lstsq(design.T * weights @ design, design.T @ (weights * heights))[0]
    plane = np.append(np.array([1, -fitted[0], -fitted[1]]) @ basis, fitted[2]) / np.hypot(1, np.hypot(*fitted[:2]))
    stature = plane[:3] @ eyes - plane[3]
    feet = design[np.abs(heights - design @ fitted) < TOUCHING * np.median(stature), :2]
    if np.hypot(*fitted[:2]) > np.tan(STEEPEST) or stature.min() <= 0 or len(feet) < 10:
        return None
    return plane if np.linalg.eigvalsh(np.cov(feet.T))[0] > (LEAST_BREADTH * np.median(stature)) ** 2 else None
