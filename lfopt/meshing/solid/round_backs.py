"""A round thing that was seen from one side only is known all round, since its contours gave its axis and its radii."""

from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera, Mesh
from lfopt.scene.arrays import unit
from lfopt.stereo.contours.body import Body

SQUARELY = 0.3  # the cosine between a ray and the body's normal, from which the fitted surface is kept
FRINGE = 0.3  # radii from the body's back, within which fitted faces are a ragged fringe; a handle stands further out
SIDE = 0.7  # the greatest cosine between the axis and the normal of a face that is of the side, and not of a lid


def with_round_back(mesh: Mesh, body: Body, cameras: Sequence[Camera]) -> Mesh:
    """With the side of the `body` that no camera faces, in place of what was fitted there. The parts are not joined."""

    def is_back(points: np.ndarray, outward: np.ndarray) -> np.ndarray:
        faced = [(unit(camera.centre - points) * outward).sum(1) > SQUARELY for camera in cameras]
        return ~np.any(faced, axis=0)

    whole = Body(body.origin, body.axis, body.heights, body.radii).mesh()
    middles = whole.vertices[whole.faces].mean(1)
    added = is_back(middles, body.cylindrical(middles)[2])
    if not added.any():
        return mesh
    middles, normals = mesh.vertices[mesh.faces].mean(1), unit(mesh.area_normals())
    heights, distances, outward = body.cylindrical(middles)
    offsets = distances / np.interp(heights, body.heights, body.radii) - 1
    # A lid stays as far as it lies within the body, and so does a cup's inner wall.
    within = (offsets < 0) & ((np.abs(normals @ body.axis) > SIDE) | ((normals * outward).sum(1) < -SIDE))
    near = (np.abs(offsets) < FRINGE) & (heights > body.heights[0]) & (heights < body.heights[-1])
    kept, back = mesh.with_faces(within | ~(near & is_back(middles, outward))), whole.with_faces(added)
    unknown = np.full(len(back.vertices), np.linalg.norm(cameras[0].centre - body.origin))
    return Mesh(
        np.vstack([kept.vertices, back.vertices]),
        np.vstack([kept.faces, back.faces + len(kept.vertices)]),
        None if kept.depth_sigma is None else np.append(kept.depth_sigma, unknown),
    )
