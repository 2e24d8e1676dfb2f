"""How the cameras see each vertex, and from that, which way it should move."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh
from lfopt.threads import thread_stream

HIDDEN_BEHIND = 1.01  # times the depth of the nearest surface
UNSEEN_WEIGHT = 1e-6
LONGEST_MOVE = 0.1  # of a vertex's distance, for one unit; it keeps the far background from running away


@dataclass(frozen=True)
class Sight:
    """For each vertex: how many cameras see it, their mean unit `ray` [V, 3] to it, and their mean `distance`."""

    count: np.ndarray
    ray: np.ndarray
    distance: np.ndarray


def seen_at(mesh: Mesh, camera: Camera, inverse_depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices [N] that show in the mesh's `inverse_depth` from `camera`, and their columns and rows [N, 2]."""
    pixels, depth = camera.project(mesh.vertices)
    x, y = pixels.T
    inside = np.flatnonzero((depth > 0) & (x >= 0) & (y >= 0) & (x < camera.width) & (y < camera.height))
    places = pixels[inside].astype(np.int32)
    seen = inverse_depth[places[:, 1], places[:, 0]] * depth[inside] < HIDDEN_BEHIND
    return inside[seen].astype(np.int32), places[seen]


def look_at(mesh: Mesh, cameras: Sequence[Camera], inverse_depths: Sequence[np.ndarray] | None = None) -> Sight:
    """`inverse_depths`, the mesh as each camera sees it, save rasterising it again."""

    def look(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        camera = cameras[index]
        nearest = inverse_depths[index] if inverse_depths else rasterize(mesh, camera).inverse_depth
        rays = mesh.vertices - camera.centre
        distance = np.sqrt(np.einsum("vx,vx->v", rays, rays)) + np.finfo(float).tiny
        weight = np.full(len(rays), UNSEEN_WEIGHT)
        weight[seen_at(mesh, camera, nearest)[0]] += 1
        return weight, rays * (weight / distance)[:, None], weight * distance

    weight, ray, distance = np.zeros(len(mesh.vertices)), np.zeros(mesh.vertices.shape), np.zeros(len(mesh.vertices))
    for more_weight, more_ray, more_distance in thread_stream(look, range(len(cameras))):
        weight += more_weight
        ray += more_ray
        distance += more_distance
    ray /= np.maximum(np.linalg.norm(ray, axis=1, keepdims=True), np.finfo(float).tiny)
    return Sight(weight.astype(int), ray, distance / weight)


def _along_ray(distance: np.ndarray, parallax: float) -> np.ndarray:
    """The move along the line of sight that makes one pixel of parallax."""
    return distance * np.minimum(distance / parallax, LONGEST_MOVE)


def ray_directions(mesh: Mesh, camera: Camera, parallax: float) -> np.ndarray:
    """Moves [V, 1, 3] of one pixel of parallax, which leave each vertex where `camera` sees it."""
    depth = camera.project(mesh.vertices)[1]
    return ((camera.centre - mesh.vertices) * (_along_ray(depth, parallax) / depth)[:, None])[:, None]


def normal_directions(mesh: Mesh, sight: Sight, focal: float, parallax: float) -> np.ndarray:
    """Moves [V, 1, 3] of about one pixel in the images.

    A pixel is a long way along the line of sight and a short way across it. Each direction is the surface's normal in a
    space stretched to even that out: along the ray where the surface faces the cameras, and sideways at a silhouette.
    """
    along, across = _along_ray(sight.distance, parallax), sight.distance / focal
    corner_rays = sight.ray[mesh.faces[:, 0]]
    stretch = (along / across)[mesh.faces[:, 0]]
    normals = mesh.area_normals()
    facing = np.einsum("fx,fx->f", normals, corner_rays)
    normals += corner_rays * (facing * (stretch - 1))[:, None]
    sums = np.stack([np.bincount(mesh.faces.ravel(), np.repeat(axis, 3), len(along)) for axis in normals.T], -1)
    unit = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), np.finfo(float).tiny)
    towards = np.einsum("vx,vx->v", unit, sight.ray)
    return (unit * across[:, None] + sight.ray * (towards * (along - across))[:, None])[:, None]
