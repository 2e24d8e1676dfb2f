"""Brings an isosurface down to its budget of vertices, and keeps it a valid solid with a flat base.

A grid blunts edges. So the error of a collapse is mainly to the planes of the fitted faces, which sharpens them again.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from lfopt.meshing.decimation import decimate
from lfopt.meshing.quadrics import Planes
from lfopt.meshing.solid.field import ALLOWANCE
from lfopt.meshing.solid.grid import sampled
from lfopt.meshing.solid.validity import fragile_faces
from lfopt.scene import Mesh
from lfopt.scene.arrays import unit

OWN_IMPORTANCE = 0.05  # of the isosurface against the fitted faces, so that the vertices go to what is known
BASE_METRIC = np.diag([1.0, 1.0, 100.0])  # makes it dear to leave the floor, and no dearer to slide along it
ON_FLOOR = 0.05  # nodes; a lower vertex is put exactly on the floor
LEAST_BASE = 0.25  # of the isosurface's; a small budget would collapse a small base to a point
SMOOTHINGS = 8  # rounds of checking, and of moving the corners of faults half way to their neighbours
LOCKED = (4, 16, 64, 256, 1024)  # the vertices round each corner of a fault that stay as they are, from try to try
SAMPLES_A_SQUARE = 2  # of the grid, on the fitted faces
NEAR, BURIED = 1.0, -0.3  # nodes: a sample is so near to a vertex, and no deeper in a thickened wall or a plugged hole


def simplified(mesh: Mesh, budget: int, fitted: Mesh, values: np.ndarray) -> Mesh:
    """`mesh`, the isosurface of `values`, with `budget` vertices or as few as leave it valid. Lengths are in nodes."""
    tree, locked = KDTree(mesh.vertices, balanced_tree=False), np.zeros(len(mesh.vertices), bool)
    on_floor = mesh.vertices[:, 2] == 0
    metric = np.where(on_floor[:, None, None], BASE_METRIC, np.eye(3))
    importance, planes = np.full(len(locked), OWN_IMPORTANCE), _planes(mesh, tree, fitted, values)
    for count in LOCKED:
        coarse, fragile = _untangled(
            decimate(mesh, budget, metric, importance, at_any_cost=False, locked=locked, planes=planes)
        )
        if _base_area(coarse) < LEAST_BASE * _base_area(mesh):
            locked |= on_floor
        elif not len(fragile):
            return coarse
        locked[tree.query(coarse.vertices[fragile], min(count, len(locked)))[1]] = True
    return mesh


def _untangled(mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """Collapses can make adjacent faces intersect, which smoothing mostly undoes. Also the corners of what is left."""
    vertices, fragile = np.array(mesh.vertices), np.empty(0, int)
    vertices[vertices[:, 2] < ON_FLOOR, 2] = 0
    edges = mesh.faces.ravel(), np.roll(mesh.faces, 1, axis=1).ravel()
    neighbours = sparse.csr_array((np.ones(mesh.faces.size), edges))
    for _ in range(SMOOTHINGS):
        moves = neighbours[fragile] @ vertices / neighbours[fragile].sum(1)[:, None] - vertices[fragile]
        moves[vertices[fragile, 2] == 0, 2] = 0
        vertices[fragile] += moves / 2
        mesh = Mesh(vertices.copy(), mesh.faces)
        fragile = np.unique(mesh.faces[fragile_faces(mesh)])
        if not len(fragile):
            break
    return mesh, fragile


def _base_area(mesh: Mesh) -> float:
    return -mesh.area_normals()[(mesh.vertices[mesh.faces, 2] == 0).all(1), 2].sum() / 2


def _planes(mesh: Mesh, tree: KDTree, fitted: Mesh, values: np.ndarray) -> Planes:
    """Samples of the `fitted` faces, each for the nearest vertex of `mesh`."""
    normals = fitted.area_normals() / 2
    counts = np.ceil(SAMPLES_A_SQUARE * np.linalg.norm(normals, axis=1)).astype(int)
    faces = np.arange(len(counts)).repeat(counts)
    shares = np.random.default_rng(0).dirichlet(np.ones(3), len(faces))
    points, normals = np.einsum("nk,nkx->nx", shares, fitted.vertices[fitted.faces[faces]]), normals[faces]
    distances, nearest = tree.query(points, distance_upper_bound=NEAR)
    kept = np.flatnonzero((distances < NEAR) & (points[:, 2] > NEAR) & (sampled(values, points) > BURIED))
    kept = kept[(mesh.vertex_normals()[nearest[kept]] * normals[kept]).sum(1) > 0]
    points, normals = points[kept], normals[kept] / counts[faces[kept], None]
    return Planes(nearest[kept], points + ALLOWANCE * unit(normals), normals)
