"""The ground that a scene stands on, where none of it could be matched.

It is plain or seen at a grazing angle, but walls and things end on it. So it is the plane that nearly all points lie
above, as close under them as can be: a low quantile of their heights.
"""

from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera
from lfopt.stereo.planes.samples import Samples

SAMPLES = 8000  # that are looked at
BELOW = 0.02  # the share of them that may lie under the ground, being wrong or in a dip
ROUNDS = 30  # of reweighted least squares
UPRIGHT = 0.02  # what a picture's own up counts for against its being level; it decides if the cameras never turn
STEEPEST = np.tan(np.radians(12))  # the slope of ground that one walks on
TOUCHING = 0.1  # of the cameras' height, within which a point stands on the ground
# The feet of one wall lie on a line, which may as well be where a poster ends. So the points that stand on the ground
# must spread this far across their longest axis, as a standard deviation in cameras' heights.
LEAST_BREADTH = 1.0


def find_ground(samples: Samples, cameras: Sequence[Camera]) -> np.ndarray | None:
    """The plane (n, d) relative to the samples' origin, if they stand on one."""
    across, down = np.array([camera.R[:2] for camera in cameras]).swapaxes(0, 1)
    basis = np.linalg.eigh(across.T @ across - UPRIGHT * down.T @ down)[1].T
    basis[0] *= -1 if (down @ basis[0]).sum() > 0 else 1
    eyes, (heights, *places) = samples.eyes[:, :SAMPLES], basis @ samples.points[:, :SAMPLES]
    if len(heights) * BELOW < 10:
        return None
    design = np.column_stack([*places, np.ones(len(heights))])
    distances = np.linalg.norm(samples.points[:, :SAMPLES] - eyes, axis=0)
    reach, fitted = np.median(distances), np.array([0, 0, np.quantile(heights, BELOW)])
    for _ in range(ROUNDS):
        above = heights - design @ fitted
        weights = np.where(above > 0, BELOW, 1 - BELOW) / (np.abs(above) + 1e-3 * reach) / np.maximum(distances, reach)
        fitted = np.linalg.lstsq(design.T * weights @ design, design.T @ (weights * heights))[0]
    plane = np.append(np.array([1, -fitted[0], -fitted[1]]) @ basis, fitted[2]) / np.hypot(1, np.hypot(*fitted[:2]))
    stature = plane[:3] @ eyes - plane[3]
    feet = design[np.abs(heights - design @ fitted) < TOUCHING * np.median(stature), :2]
    if np.hypot(*fitted[:2]) > STEEPEST or stature.min() <= 0 or len(feet) < 10:
        return None
    return plane if np.linalg.eigvalsh(np.cov(feet.T))[0] > (LEAST_BREADTH * np.median(stature)) ** 2 else None
