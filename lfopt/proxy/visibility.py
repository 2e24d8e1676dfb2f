"""How the cameras see each vertex."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh
from lfopt.scene.camera import project_inside
from lfopt.threads import thread_stream

HIDDEN_BEHIND = 1.01  # times the depth of the nearest surface
UNSEEN_WEIGHT = 1e-6


@dataclass(frozen=True)
class Visibility:
    """For each vertex: how many cameras see it, their mean unit `ray` [V, 3] to it, and their mean `distance`."""

    count: np.ndarray
    ray: np.ndarray
    distance: np.ndarray


def visible_vertices(mesh: Mesh, camera: Camera, inverse_depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices [N] that show in the mesh's `inverse_depth` from `camera`, and their columns and rows [N, 2]."""
    inside, places, depths = project_inside(camera, mesh.vertices)
    seen = inverse_depth[places[:, 1], places[:, 0]] * depths < HIDDEN_BEHIND
    return inside[seen].astype(np.int32), places[seen]


def vertex_visibility(
    mesh: Mesh, cameras: Sequence[Camera], inverse_depths: Sequence[np.ndarray] | None = None
) -> Visibility:
    """`inverse_depths`, the mesh as each camera sees it, save rasterising it again."""

    def look(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        camera = cameras[index]
        nearest = inverse_depths[index] if inverse_depths else rasterize(mesh, camera).inverse_depth
        rays = mesh.vertices - camera.centre
        distance = np.sqrt(np.einsum("vx,vx->v", rays, rays)) + np.finfo(float).tiny
        weight = np.full(len(rays), UNSEEN_WEIGHT)
        weight[visible_vertices(mesh, camera, nearest)[0]] += 1
        return weight, rays * (weight / distance)[:, None], weight * distance

    weight, ray, distance = np.zeros(len(mesh.vertices)), np.zeros(mesh.vertices.shape), np.zeros(len(mesh.vertices))
    for more_weight, more_ray, more_distance in thread_stream(look, range(len(cameras))):
        weight += more_weight
        ray += more_ray
        distance += more_distance
    ray /= np.maximum(np.linalg.norm(ray, axis=1, keepdims=True), np.finfo(float).tiny)
    return Visibility(weight.astype(int), ray, distance / weight)
