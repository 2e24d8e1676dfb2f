"""Brings an isosurface down to its budget of vertices, and keeps it a valid solid with a flat base."""

import numpy as np
from scipy.spatial import KDTree

from lfopt.meshing.decimation import decimate
from lfopt.meshing.solid.validity import faulty_faces
from lfopt.scene import Mesh

BASE_METRIC = np.diag([1.0, 1.0, 100.0])  # makes it dear to leave the floor, and no dearer to slide along it
ON_FLOOR = 0.05  # nodes; a lower vertex is put exactly on the floor
LOCKED = (4, 16, 64, 256, 1024)  # the vertices round each corner of a fault that stay as they are, from try to try


def simplified(mesh: Mesh, budget: int, importance: np.ndarray) -> Mesh:
    """The valid `mesh`, in units of nodes, with `budget` vertices, or as few as leave it valid."""
    metric = np.where(mesh.vertices[:, 2, None, None] == 0, BASE_METRIC, np.eye(3))
    locked = np.zeros(len(mesh.vertices), bool)
    for count in LOCKED:
        coarse = decimate(mesh, budget, metric, importance, at_any_cost=False, locked=locked)
        vertices = np.array(coarse.vertices)
        vertices[vertices[:, 2] < ON_FLOOR, 2] = 0
        coarse = Mesh(vertices, coarse.faces)
        faulty = faulty_faces(coarse)
        if not faulty.any():
            return coarse
        places = vertices[coarse.faces[faulty]].reshape(-1, 3)
        locked[KDTree(mesh.vertices).query(places, min(count, len(locked)))[1]] = True
    return mesh
