"""From the open mesh of an object to a solid.

The solid is the negative part of a field on a grid, so its surface is closed and oriented whatever the mesh was.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from lfopt.meshing.solid.distance import Surface
from lfopt.meshing.solid.field import field_of
from lfopt.meshing.solid.grid import sampled
from lfopt.meshing.solid.isosurface import isosurface
from lfopt.meshing.solid.round_backs import with_round_back
from lfopt.meshing.solid.simplification import simplified
from lfopt.meshing.solid.standing import axes_of, floor_under, off_its_table, upright
from lfopt.meshing.solid.trimming import trusted_part, without_strays
from lfopt.meshing.solid.visibility import FreeSpace, seen_faces, silhouettes_of
from lfopt.scene import Camera, Mesh, View
from lfopt.scene.arrays import unit
from lfopt.stereo.contours.body import Body
from lfopt.threads import single_threaded_blas

__all__ = ["Solid", "seen_faces", "solid_of"]

SPARE_VERTICES, LEAST_BUDGET = 1.1, 2000  # the default budget: times the mesh's vertices, and at least


@dataclass(frozen=True, eq=False)
class Solid:
    """A watertight `mesh` that stands on the plane `up`·x = `level`. `up` is a unit vector."""

    mesh: Mesh
    up: np.ndarray
    level: float


def solid_of(
    mesh: Mesh, views: Sequence[View], up: np.ndarray, level: float | None = None, budget: int | None = None,
    bodies: Sequence[Body] = (),
) -> Solid:  # fmt: skip
    """Closes `mesh`, an oriented manifold that was fitted to the cut-outs `views`.

    With a `level`, the object was cut from the floor `up`·x = `level`. Without, `up` is rough, and the base is found.
    The solid has more than `budget` vertices only where fewer would not leave it valid. `bodies` are its round parts.
    """
    budget = budget or max(int(SPARE_VERTICES * len(mesh.vertices)), LEAST_BUDGET)
    with single_threaded_blas:
        return _solid_of(mesh, views, unit(np.asarray(up, float)), level, budget, bodies)


def _solid_of(
    mesh: Mesh, views: Sequence[View], up: np.ndarray, level: float | None, budget: int, bodies: Sequence[Body]
) -> Solid:
    cameras, silhouettes = [view.camera for view in views], silhouettes_of(views)
    seen = trusted_part(mesh, cameras, silhouettes)
    if level is None:
        seen, up, level = off_its_table(seen, cameras, up)
    seen = without_strays(seen, up)
    for body in bodies:
        seen = with_round_back(seen, body, cameras)
    if level is None:
        up = upright(seen, up)
    middle = seen.vertices.mean(0)
    distance = float(np.median([np.linalg.norm(camera.centre - middle) for camera in cameras]))
    level, reach = floor_under(seen, up, level, distance / np.median([camera.focal for camera in cameras]))

    axes, origin = axes_of(up), middle + (level - middle @ up) * up
    surface = Surface(Mesh((seen.vertices - origin) @ axes.T, seen.faces))
    free = FreeSpace(surface.mesh, [replace(each, camera=_moved(each.camera, axes, origin)) for each in silhouettes])
    field = field_of(surface, free, reach, max(len(mesh.vertices), budget / SPARE_VERTICES))
    grid, values = field.grid, field.values
    closed = simplified(isosurface(values), budget, Mesh(grid.nodes(surface.mesh.vertices), seen.faces), values)
    vertices, sigma = grid.points(closed.vertices) @ axes + origin, None
    if seen.depth_sigma is not None:
        fitted = sampled(field.trust, closed.vertices) > 0.5
        sigma = np.full(len(vertices), distance)
        sigma[fitted] = seen.depth_sigma[KDTree(seen.vertices).query(vertices[fitted])[1]]
    return Solid(Mesh(vertices, closed.faces, sigma), up, float(level + grid.origin[2]))


def _moved(camera: Camera, axes: np.ndarray, origin: np.ndarray) -> Camera:
    return replace(camera, R=camera.R @ axes.T, t=camera.t + camera.R @ origin)
