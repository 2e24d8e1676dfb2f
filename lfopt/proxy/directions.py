"""Which way each vertex moves, and how far for one unit of its unknown."""

import numpy as np

from lfopt.proxy.visibility import Visibility
from lfopt.scene import Camera, Mesh

LONGEST_MOVE = 0.1  # of a vertex's distance, for one unit; it keeps the far background from running away


def _along_ray(distance: np.ndarray, parallax: float) -> np.ndarray:
    """The move along the line of sight that makes one pixel of parallax."""
    return distance * np.minimum(distance / parallax, LONGEST_MOVE)


def ray_directions(mesh: Mesh, camera: Camera, parallax: float) -> np.ndarray:
    """Moves [V, 1, 3] of one pixel of parallax, which leave each vertex where `camera` sees it."""
    depth = camera.project(mesh.vertices)[1]
    return ((camera.centre - mesh.vertices) * (_along_ray(depth, parallax) / depth)[:, None])[:, None]


def normal_directions(mesh: Mesh, visibility: Visibility, focal: float, parallax: float) -> np.ndarray:
    """Moves [V, 1, 3] of about one pixel in the images.

    A pixel is a long way along the line of sight and a short way across it. Each direction is the surface's normal in a
    space stretched to even that out: along the ray where the surface faces the cameras, and sideways at a silhouette.
    """
    along, across = _along_ray(visibility.distance, parallax), visibility.distance / focal
    corner_rays = visibility.ray[mesh.faces[:, 0]]
    stretch = (along / across)[mesh.faces[:, 0]]
    normals = mesh.area_normals()
    facing = np.einsum("fx,fx->f", normals, corner_rays)
    normals += corner_rays * (facing * (stretch - 1))[:, None]
    sums = np.stack([np.bincount(mesh.faces.ravel(), np.repeat(axis, 3), len(along)) for axis in normals.T], -1)
    unit = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), np.finfo(float).tiny)
    towards = np.einsum("vx,vx->v", unit, visibility.ray)
    return (unit * across[:, None] + visibility.ray * (towards * (along - across))[:, None])[:, None]
