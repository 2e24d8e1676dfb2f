"""Marching cubes, with the table of Bhaniramka, Wenger and Crawfis (2000), whose surfaces are always manifold.

In each cube the solid is the convex hull of the corners that are inside and of the crossings on its edges. So inside
nodes are joined across every diagonal, and outside ones only along edges.
"""

from functools import cache

import numpy as np
from scipy.spatial import ConvexHull

from lfopt.meshing.solid.validity import faulty_faces
from lfopt.scene import Mesh

CORNERS = np.array(list(np.ndindex(2, 2, 2)))
EDGES = np.array([(corner, axis) for corner in range(8) for axis in range(3) if not CORNERS[corner, axis]])
CLEARANCE = 0.02  # of an edge, between a crossing and a node, so that no two vertices meet
THINNEST_FOOT = 0.3  # nodes over the floor; a foot that ran out to nothing would fold on to its own sole


def isosurface(values: np.ndarray) -> Mesh:
    """The closed surface round the negative `values` [X, Y, Z], in units of nodes, and cut off flat at z = 0."""
    values = np.pad(values, 1, constant_values=1)
    strides = np.array(values.strides) // values.itemsize
    edges, faces = np.unique(_crossed_edges(values < 0, strides), return_inverse=True)
    first, axes = np.divmod(edges, 3)
    near, far = values.ravel()[first].astype(float), values.ravel()[first + strides[axes]]
    starts, steps = np.column_stack(np.unravel_index(first, values.shape)) - 1, np.eye(3)[axes]
    shares, faces = (near / (near - far)).clip(CLEARANCE, 1 - CLEARANCE), faces.reshape(-1, 3)
    shares = np.where((axes == 2) & (starts[:, 2] == 0), shares.clip(THINNEST_FOOT), shares)
    while True:
        # The cubes under the floor are pressed flat, where their faces tile the base.
        vertices = starts + shares[:, None] * steps
        vertices[:, 2] = vertices[:, 2].clip(0)
        mesh = Mesh(vertices, faces)
        # The table is made for crossings at the middles of edges, and a few of its cases fail far from those.
        faulty = faces[faulty_faces(mesh)]
        if not len(faulty) or (shares == 0.5).all():
            return mesh
        shares[faulty if (shares[faulty] != 0.5).any() else ...] = 0.5


def _crossed_edges(inside: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """The corners [3F] of all faces, each as its edge of the grid: 3 times the edge's first node, plus its axis."""
    cases = np.zeros(inside.shape, np.uint8)
    for bit, corner in enumerate(CORNERS):
        shifted = tuple(slice(start, start + count - 1) for start, count in zip(corner, inside.shape, strict=True))
        cases[:-1, :-1, :-1] |= inside[shifted].view(np.uint8) << bit
    cubes = np.flatnonzero((cases != 0) & (cases != 255))
    triangles = _table()[cases.ravel()[cubes]]
    cube, place = np.nonzero(triangles[..., 0] >= 0)
    offsets = 3 * CORNERS[EDGES[:, 0]] @ strides + EDGES[:, 1]
    return (3 * cubes[cube, None] + offsets[triangles[cube, place]]).ravel()


@cache
def _table() -> np.ndarray:
    """For each set of inside corners, its triangles as rows of `EDGES`, [256, T, 3]. The rest is -1."""
    starts, steps = CORNERS[EDGES[:, 0]], np.eye(3, dtype=int)[EDGES[:, 1]]
    cases = [np.empty((0, 3), int)] * 256
    for case in range(1, 255):
        inside = (case >> np.arange(8) & 1).astype(bool)
        crossed = np.flatnonzero(inside[starts @ (4, 2, 1)] != inside[(starts + steps) @ (4, 2, 1)])
        hull = ConvexHull(np.vstack([(starts + steps / 2)[crossed], CORNERS[inside]]))
        corners = hull.points[hull.simplices]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        outward = np.einsum("fx,fx->f", normals, hull.equations[:, :3]) > 0
        on_a_side = ((corners == 0).all(1) | (corners == 1).all(1)).any(1)
        cases[case] = crossed[np.where(outward[:, None], hull.simplices, hull.simplices[:, ::-1])[~on_a_side]]
    most = max(map(len, cases))
    return np.array([np.pad(each, ((0, most - len(each)), (0, 0)), constant_values=-1) for each in cases], np.int8)
