"""Which way is up, from how the cameras were held and from the ground."""

from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera

TRIALS = 400  # planes through three random points
GROUND_THICKNESS = 0.05  # of the cameras' height over it
GROUND_SHARE = 0.05  # of the measured points; a band across walls holds fewer
ROUGHEST_GROUND = np.radians(25)  # between a point's normal and the ground's; a slice through clutter is no plane
STEEPEST_PITCH, STEEPEST_ROLL = np.radians([65, 15])  # of the cameras against a plane that can be their ground
LEVEL_PRIOR = 0.02  # what the ground, or else the pictures' own up, counts for against the cameras' being level
TURNING = 0.1  # by how much the mean square of the x axes along one line must exceed that of the y axes to be upright


def find_up(cameras: Sequence[Camera], points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The unit vector to the zenith. `points` [N, 3] and their `normals` are a sample of what was measured.

    People tilt a camera but keep it level. That fixes the vertical if they also turn, and else the ground does.
    """
    axes, middle = np.array([camera.R[:2] for camera in cameras]), np.mean([camera.centre for camera in cameras], 0)
    (strength_x, along_x), (strength_y, along_y) = _common_line(axes[:, 0]), _common_line(axes[:, 1])
    if strength_x > strength_y + TURNING:  # they turned round their x axes, as if they lay on their sides
        ground = _ground(points - middle, normals, axes, np.array([along_x, -along_x]))
        if ground is not None:
            return _levelled(axes, along_x, ground)
    own_up = along_y * np.copysign(1, -np.sign(axes[:, 1] @ along_y).sum())
    ground = _ground(points - middle, normals, axes, own_up[None])
    return _levelled(axes, own_up, own_up if ground is None else ground)


def _common_line(axes: np.ndarray) -> tuple[float, np.ndarray]:
    strengths, lines = np.linalg.eigh(axes.T @ axes / len(axes))
    return strengths[2], lines[:, 2]


def _level_axes(axes: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Of each camera's x and y axes [V, 2, 3], the one that is nearer to level."""
    return axes[np.arange(len(axes)), np.abs(axes @ up).argmin(1)]


def _levelled(axes: np.ndarray, rough: np.ndarray, prior: np.ndarray) -> np.ndarray:
    level = _level_axes(axes, rough)
    up = np.linalg.eigh(level.T @ level / len(level) - LEVEL_PRIOR * np.outer(prior, prior))[1][:, 0]
    return up * np.copysign(1, up @ prior)


def _trial_planes(points: np.ndarray) -> np.ndarray:
    """Planes p·x = 1 [P, 3], each through three of the points."""
    triples = points[np.random.default_rng(0).integers(len(points), size=(TRIALS, 3))]
    normals = np.cross(triples[:, 1] - triples[:, 0], triples[:, 2] - triples[:, 0])
    offsets = np.einsum("px,px->p", normals, triples[:, 0])
    return normals[offsets != 0] / offsets[offsets != 0, None]


def _ground(points: np.ndarray, facing: np.ndarray, axes: np.ndarray, rough: np.ndarray) -> np.ndarray | None:
    """The normal of the largest plane under the origin that faces about one of the `rough` ways [K, 3], if any."""
    under = [points[points @ up < 0] for up in rough]
    planes = np.concatenate([np.zeros((0, 3)), *(_trial_planes(some) for some in under if len(some))])
    normals = -planes / np.linalg.norm(planes, axis=1, keepdims=True)
    rolls = np.median(np.abs(_level_axes(axes, rough[0]) @ normals.T), axis=0)
    possible = ((normals @ rough.T).max(1) > np.cos(STEEPEST_PITCH)) & (rolls < np.sin(STEEPEST_ROLL))
    inliers = np.abs(planes[possible] @ points.T - 1) < GROUND_THICKNESS
    inliers &= normals[possible] @ facing.T > np.cos(ROUGHEST_GROUND)
    if inliers.sum(1).max(initial=0) <= GROUND_SHARE * len(points):
        return None
    on_it = points[inliers[inliers.sum(1).argmax()]]
    plane = np.linalg.lstsq(on_it, np.ones(len(on_it)))[0]
    return -plane / np.linalg.norm(plane)
