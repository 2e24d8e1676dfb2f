"""How an object stood: which way is up, and where the floor lies."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from lfopt.errors import InputError
from lfopt.meshing.half_edges import BORDER, twin_edges
from lfopt.scene import Camera, Mesh
from lfopt.scene.arrays import unit

STEEPEST = np.radians(30)  # between the cameras' vertical and the object's
USUAL_TILT = np.radians(15)  # the standard deviation of that angle
COPLANAR = np.radians(4)  # between the facets of the convex hull that make up one base
LEAST_BASE = 0.01  # of the hull's area; a ball has no base, and keeps the cameras' vertical
CANDIDATES = 200  # of the largest facets, which are tried as the base
RIM_PIXELS, RIM_SHARE = 6, 0.03  # pixels' sizes, and of the height; a border within either of the floor stood on it
SOLE = 0.003  # of the height, which is cut off where no floor is given, so that even round feet are flat
SLAB = 0.03  # of the height; the level faces of a table, or of a cloth on it, lie within so much of its plane
TABLE_AREA = 0.15  # of the mesh's, which a table has at least
OUT_OF_PICTURE = 0.05  # of a table's area, in most views; a plinth or a saucer is framed with what it carries
ROUGHNESS = 2.5  # root mean square heights over its plane, up to which faces belong to a table


def face_areas(mesh: Mesh) -> np.ndarray:
    return np.linalg.norm(mesh.area_normals(), axis=1) / 2


def axes_of(up: np.ndarray) -> np.ndarray:
    """The rotation that turns `up` to z."""
    across = unit(np.cross(up, np.eye(3)[np.abs(up).argmin()]))
    return np.array([across, np.cross(up, across), up])


def off_its_table(mesh: Mesh, cameras: Sequence[Camera], up: np.ndarray) -> tuple[Mesh, np.ndarray, float | None]:
    """The object alone, and the table's normal and level; or what was given and None, if `mesh` holds no table.

    A dark table passes for part of an object on black. It is wide, level and low, and runs out of the pictures.
    """
    middles, normals, areas = mesh.vertices[mesh.faces].mean(1), unit(mesh.area_normals()), face_areas(mesh)
    level_faces = table = normals @ up > np.cos(STEEPEST)
    normal, slab = up, SLAB * np.ptp(mesh.vertices @ up)
    for _ in range(3):
        if areas[table].sum() <= TABLE_AREA * areas.sum() or not slab:
            return mesh, up, None
        normal = unit(areas[table] @ normals[table])
        heights = middles @ normal
        sums, bounds = np.histogram(heights, round(2 / SLAB), weights=areas * level_faces)
        table = level_faces & (np.abs(heights - bounds[sums.argmax()] - slab / 4) < slab)
    if areas[table].sum() <= TABLE_AREA * areas.sum():
        return mesh, up, None
    level = float(np.average(heights[table], weights=areas[table]))
    roughness = np.sqrt(np.average(np.square(heights[table] - level), weights=areas[table]))
    above = ~table & (heights > level + ROUGHNESS * roughness)
    outside = [np.average(~camera.sees(middles[table]), weights=areas[table]) for camera in cameras]
    is_low = heights.max() - level > max(2 * (level - heights.min()), 2 * slab)
    if np.median(outside) < OUT_OF_PICTURE or not is_low or not above.any():
        return mesh, up, None
    return mesh.with_faces(above), normal, level


def upright(mesh: Mesh, up: np.ndarray) -> np.ndarray:
    """The unit normal of the largest flat side of the convex hull that faces about down, or else `up`."""
    try:
        hull = ConvexHull(mesh.vertices - mesh.vertices.mean(0))
    except QhullError:  # the mesh is flat
        return up
    areas = face_areas(Mesh(hull.points, hull.simplices))
    facets = np.flatnonzero(-hull.equations[:, :3] @ up > np.cos(STEEPEST))
    facets = facets[np.argsort(-areas[facets], kind="stable")]
    normals, areas = -hull.equations[facets, :3], areas[facets]
    bases = (normals[:CANDIDATES] @ normals.T > np.cos(COPLANAR)) * areas
    if bases.sum(1).max(initial=0) < LEAST_BASE * hull.area:
        return up
    # A chair of which the fit cut one leg short has a tilted base that is as large as its true one.
    likelihoods = np.exp((normals[:CANDIDATES] @ up - 1) / USUAL_TILT**2)
    return unit(bases[(bases.sum(1) * likelihoods).argmax()] @ normals)


def floor_under(mesh: Mesh, up: np.ndarray, level: float | None, pixel: float) -> tuple[float, float]:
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
