"""How an object stood, and the walls that take its open rim down to the floor."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from lfopt.meshing.half_edges import BORDER, twin_edges
from lfopt.scene import Mesh
from lfopt.scene.arrays import unit

STEEPEST = np.radians(30)  # between the cameras' vertical and the object's
COPLANAR = np.radians(4)  # between the facets of the convex hull that make up one base
LEAST_BASE = 0.01  # of the hull's area; a ball has no base, and keeps the cameras' vertical
CANDIDATES = 200  # of the largest facets, which are tried as the base


def upright(mesh: Mesh, up: np.ndarray) -> np.ndarray:
    """The unit normal of the largest flat side of the convex hull that faces about down, or else `up`."""
    try:
        hull = ConvexHull(mesh.vertices - mesh.vertices.mean(0))
    except QhullError:  # the mesh is flat
        return up
    areas = np.linalg.norm(Mesh(hull.points, hull.simplices).area_normals(), axis=1) / 2
    facets = np.flatnonzero(-hull.equations[:, :3] @ up > np.cos(STEEPEST))
    facets = facets[np.argsort(-areas[facets], kind="stable")]
    normals, areas = -hull.equations[facets, :3], areas[facets]
    bases = (normals[:CANDIDATES] @ normals.T > np.cos(COPLANAR)) * areas
    if bases.sum(1).max(initial=0) < LEAST_BASE * hull.area:
        return up
    return unit(bases[bases.sum(1).argmax()] @ normals)


def with_skirt(mesh: Mesh, reach: float, depth: float) -> Mesh:
    """`mesh` with walls from its border edges that are lower than z = `reach`, straight down to z = −`depth`."""
    border = twin_edges(mesh.faces).reshape(-1, 3) == BORDER
    ends = np.array([mesh.faces[border], np.roll(mesh.faces, -1, axis=1)[border]])
    ends = ends[:, (mesh.vertices[ends, 2] < reach).all(0)]
    rim, below = np.unique(ends, return_inverse=True)
    feet = mesh.vertices[rim]
    feet[:, 2] = np.minimum(feet[:, 2], 0) - depth
    (start, end), (start_foot, end_foot) = ends, below.reshape(ends.shape) + len(mesh.vertices)
    walls = [np.column_stack([end, start, start_foot]), np.column_stack([end, start_foot, end_foot])]
    return Mesh(np.vstack([mesh.vertices, feet]), np.vstack([mesh.faces, *walls]))
