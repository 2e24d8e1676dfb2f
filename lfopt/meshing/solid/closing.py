"""From the open mesh of an object to a solid.

The solid is the negative part of a field on a grid, so its surface is closed and oriented whatever the mesh was. Near
the faces that were seen, the field is the signed distance to them. Elsewhere it is that of a guessed body.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from lfopt.errors import InputError
from lfopt.meshing.half_edges import BORDER, face_groups, twin_edges
from lfopt.meshing.solid.distance import Surface
from lfopt.meshing.solid.filling import guessed_body, smooth_body
from lfopt.meshing.solid.grid import Grid, on_halved_grid
from lfopt.meshing.solid.isosurface import isosurface, without_voids_and_crumbs
from lfopt.meshing.solid.simplification import simplified
from lfopt.meshing.solid.standing import upright, with_skirt
from lfopt.meshing.solid.visibility import FreeSpace, Silhouette, seen_faces, silhouettes_of, web_faces
from lfopt.meshing.topology import pieces
from lfopt.scene import Camera, Mesh, View
from lfopt.scene.arrays import unit

__all__ = ["Solid", "seen_faces", "solid_of"]

SMALL_PATCH = 0.001  # of the area; a smaller unseen patch, such as a crevice, stays as it was fitted
LARGE_PIECE = 0.1  # of the largest piece's area; a smaller one stays only within the box round the large ones
RIM_PIXELS, RIM_SHARE = 6, 0.03  # pixels' sizes, and of the height; a border within either of the floor stood on it
SOLE = 0.003  # of the height, which is cut off where no floor is given, so that even round feet are flat
SCOUTING_NODES = 40  # along the object's longest side, in the grid that finds how far its back reaches
SQUARES_A_VERTEX, LEAST_SQUARES = 2.5, 20_000  # of the grid, that the seen surface covers
MOST_NODES = 10_000_000  # bounds the time and the memory
MARGIN = 3  # coarse nodes round the body
EXACT, WIDTH = 1.5, 3.0  # nodes from the surface: up to which the field is the distance, and from which the guess
LEAST_THICKNESS = 1.3  # nodes; a thinner wall could pass between them
UNSEEN_IMPORTANCE = 0.05  # against that of the seen surface, so that the vertices go to what is known
SPARE_VERTICES, LEAST_BUDGET = 1.1, 2000  # the default budget: times the mesh's vertices, and at least


@dataclass(frozen=True, eq=False)
class Solid:
    """A watertight `mesh` that stands on the plane `up`·x = `level`. `up` is a unit vector."""

    mesh: Mesh
    up: np.ndarray
    level: float


def solid_of(
    mesh: Mesh, views: Sequence[View], up: np.ndarray, level: float | None = None, budget: int | None = None
) -> Solid:
    """Closes `mesh`, an oriented manifold that was fitted to the cut-outs `views`, with at most `budget` vertices.

    With a `level`, the object was cut from the floor `up`·x = `level`. Without, `up` is rough, and the base is found.
    """
    cameras, silhouettes = [view.camera for view in views], silhouettes_of(views)
    seen = _trusted_part(mesh, cameras, silhouettes)
    middle, up = seen.vertices.mean(0), unit(np.asarray(up, float))
    distance = float(np.median([np.linalg.norm(camera.centre - middle) for camera in cameras]))
    if level is None:
        up = upright(seen, up)
    level, reach = _floor(seen, up, level, distance / np.median([camera.focal for camera in cameras]))

    axes, origin = _axes(up), middle + (level - middle @ up) * up
    standing = Mesh((seen.vertices - origin) @ axes.T, seen.faces)
    size = np.ptp(standing.vertices, axis=0).max()
    surface = Surface(with_skirt(standing, reach, size / SCOUTING_NODES))
    free = FreeSpace(surface.mesh, [replace(each, camera=_moved(each.camera, axes, origin)) for each in silhouettes])
    budget = budget or max(int(SPARE_VERTICES * len(mesh.vertices)), LEAST_BUDGET)
    coarse = _grid_for(surface, free, max(len(mesh.vertices), budget / SPARE_VERTICES))
    values, trust = _field(surface, free, coarse)

    dense = isosurface(without_voids_and_crumbs(values))
    closed = simplified(dense, budget, UNSEEN_IMPORTANCE + _sampled(trust, dense))
    vertices, sigma = coarse.halved().points(closed.vertices) @ axes + origin, None
    if seen.depth_sigma is not None:
        fitted = _sampled(trust, closed) > 0.5
        sigma = np.full(len(vertices), distance)
        sigma[fitted] = seen.depth_sigma[KDTree(seen.vertices).query(vertices[fitted])[1]]
    return Solid(Mesh(vertices, closed.faces, sigma), up, level)


def _trusted_part(mesh: Mesh, cameras: Sequence[Camera], silhouettes: Sequence[Silhouette]) -> Mesh:
    """What the cameras saw of `mesh`, without webs and stray pieces."""
    areas, seen = np.linalg.norm(mesh.area_normals(), axis=1), seen_faces(mesh, cameras)
    patches, piece = face_groups(twin_edges(mesh.faces), ~seen), pieces(mesh.faces)
    small = (np.bincount(patches, areas) < SMALL_PATCH * areas[seen].sum())[patches]
    kept = (seen | small) & (np.bincount(piece, seen) > 0)[piece] & ~web_faces(mesh, silhouettes) & (areas > 0)
    if not kept.any():
        raise InputError("No camera sees the outside of the mesh within its cut-out, so there is no object to close.")
    mesh, piece = mesh.with_faces(kept), pieces(mesh.faces[kept])
    areas, corners = np.bincount(piece, areas[kept]), mesh.vertices[mesh.faces]
    large = corners[(areas >= LARGE_PIECE * areas.max())[piece]]
    within = ((corners >= large.min((0, 1))) & (corners <= large.max((0, 1)))).all(2).any(1)
    return mesh.with_faces((np.bincount(piece, within) > 0)[piece])


def _floor(mesh: Mesh, up: np.ndarray, level: float | None, pixel: float) -> tuple[float, float]:
    """The floor's level, and the height over it up to which a border is taken down to it."""
    heights = mesh.vertices @ up
    lowest, height = heights.min(), np.ptp(heights)
    reach = max(RIM_PIXELS * pixel, RIM_SHARE * height)
    rim = heights[mesh.faces.ravel()[twin_edges(mesh.faces) == BORDER]].min(initial=np.inf)
    if level is None or (lowest > level and rim > lowest + reach):  # it has no rim by which to reach the floor
        return float(lowest + SOLE * height), reach
    if heights.max() <= level:
        raise InputError("The whole mesh lies under the floor, so there is no object to close.")
    return level, reach + max(lowest - level, 0)


def _axes(up: np.ndarray) -> np.ndarray:
    """The rotation that turns `up` to z."""
    across = unit(np.cross(up, np.eye(3)[np.abs(up).argmin()]))
    return np.array([across, np.cross(up, across), up])


def _moved(camera: Camera, axes: np.ndarray, origin: np.ndarray) -> Camera:
    return replace(camera, R=camera.R @ axes.T, t=camera.t + camera.R @ origin)


def _grid_for(surface: Surface, free: FreeSpace, vertices: float) -> Grid:
    """A grid round the whole body, which once halved is fine enough for a surface of so many `vertices`."""
    low, high = surface.mesh.vertices.min(0), surface.mesh.vertices.max(0)
    size = (high - low).max()
    scout = Grid.around(low, high, size / SCOUTING_NODES, SCOUTING_NODES // 2)
    body = scout.points(np.argwhere(guessed_body(surface, free, scout)))
    low, high = np.vstack([low, body - scout.spacing]).min(0), np.vstack([high, body + scout.spacing]).max(0)
    area = np.linalg.norm(surface.mesh.area_normals(), axis=1).sum() / 2
    spacing = np.sqrt(area / max(SQUARES_A_VERTEX * vertices, LEAST_SQUARES))
    return Grid.around(low, high, 2 * max(spacing, np.cbrt(np.prod(high - low) / MOST_NODES)), MARGIN)


def _field(surface: Surface, free: FreeSpace, coarse: Grid) -> tuple[np.ndarray, np.ndarray]:
    """On the halved grid: the field in nodes, and the share of it that the surface gives."""
    values = on_halved_grid(2 * smooth_body(surface, free, coarse))
    band = surface.band(coarse.halved(), WIDTH, LEAST_THICKNESS)
    trust = ((WIDTH - band.distance) / (WIDTH - EXACT)).clip(0, 1) * (1 - band.beyond / EXACT).clip(0, 1)
    values += trust * (band.signed - values)
    return values, trust


def _sampled(values: np.ndarray, mesh: Mesh) -> np.ndarray:
    return ndimage.map_coordinates(values, mesh.vertices.T, float, order=1)
