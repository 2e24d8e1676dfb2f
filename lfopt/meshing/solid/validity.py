"""The faults of shape that a closed manifold may still have, and that a slicer would stumble on."""

import numpy as np

from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.scene import Mesh

THINNEST = 5e-7  # of the mesh's size, the least height of a face: several times the rounding of a float32


def faulty_faces(mesh: Mesh) -> np.ndarray:
    """The mask [F] of faces that intersect another, even a neighbour, have no area, or lie on z = 0 and face up."""
    corners, normals = mesh.vertices[mesh.faces], mesh.area_normals()
    longest = np.sqrt(np.square(corners - np.roll(corners, 1, axis=1)).sum(2).max(1))
    thin = np.linalg.norm(normals, axis=1) <= THINNEST * np.ptp(mesh.vertices, axis=0).max() * longest
    overturned = (corners[..., 2] == 0).all(1) & (normals[:, 2] > 0)
    # Faces that share a vertex are not tested against each other, so each gets vertices of its own.
    apart = Mesh(corners.reshape(-1, 3), np.arange(mesh.faces.size).reshape(-1, 3))
    return thin | overturned | self_intersecting_faces(apart)
