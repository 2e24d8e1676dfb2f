"""The visual hull of masks of which a few may be wrong. Its silhouettes agree with each other, unlike the masks."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lfopt.scene import Camera, Mesh
from lfopt.scene.camera import project_inside
from lfopt.scene.plane import Plane

VOXELS = 700_000
DISSENT = 0.1  # of the views that have a voxel in sight, which may show the background there
FEWEST_VIEWS = 0.2  # of all views, which must have it in sight
CRUMB = 0.01  # of the voxels of the largest piece


def visual_hull(
    cameras: Sequence[Camera], masks: Sequence[np.ndarray], corners: np.ndarray, support: Plane | None
) -> Mesh | None:
    """The faces of its voxels within the box between two `corners` [2, 3], and over the `support`."""
    extent = corners[1] - corners[0]
    step = np.cbrt(extent.prod() / VOXELS)
    shape = np.ceil(extent / step).astype(int)
    left = np.arange(shape.prod())
    points = corners[0] + step * (np.indices(shape).reshape(3, -1).T + 0.5)
    if support:
        left = np.flatnonzero(support.heights(points) > 0)
    against, in_sight = np.zeros((2, len(points)), np.int16)
    for camera, mask in zip(cameras, masks, strict=True):
        inside, places, _ = project_inside(camera, points[left])
        in_sight[left[inside]] += 1
        against[left[inside]] += ~mask[places[:, 1], places[:, 0]]
        left = left[against[left] <= DISSENT * len(cameras)]
    solid = np.zeros(shape, bool)
    solid.flat[left] = (against[left] <= DISSENT * in_sight[left]) & (in_sight[left] >= FEWEST_VIEWS * len(cameras))
    if not solid.any():
        return None
    labels = ndimage.label(solid, np.ones((3, 3, 3)))[0]
    sizes = np.bincount(labels[solid])
    vertices, faces = _voxel_faces(solid & (sizes > CRUMB * sizes.max())[labels])
    return Mesh(corners[0] + step * vertices, faces)


def _voxel_faces(solid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners, in voxels, and the triangles between the `solid` voxels and the others. They face either way."""
    lattice, squares = np.add(solid.shape, 1), []
    for axis in range(3):
        first, second = np.delete(np.eye(3, dtype=int), axis, 0)
        places = np.argwhere(np.diff(solid, axis=axis, prepend=False, append=False))
        squares.append(places[:, None] + np.array([0 * first, first, first + second, second]))
    used, faces = np.unique(np.ravel_multi_index(tuple(np.concatenate(squares).T), lattice).T, return_inverse=True)
    return np.column_stack(np.unravel_index(used, lattice)), faces.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
