"""The faults of shape that a closed manifold may still have, or get once a file rounds its vertices."""

import numpy as np
from scipy.spatial import KDTree

from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.meshing.topology import pieces
from lfopt.scene import Mesh

TOLERANCE = 2e-6  # of the mesh's size: some thirty times the rounding of a float32


def faulty_faces(mesh: Mesh) -> np.ndarray:
    """The mask [F] of faces that intersect another, even a neighbour, have no area, or lie on z = 0 and face up."""
    corners, normals = mesh.vertices[mesh.faces], mesh.area_normals()
    longest = np.sqrt(np.square(corners - np.roll(corners, 1, axis=1)).sum(2).max(1))
    thin = np.linalg.norm(normals, axis=1) <= 2 * _tolerance(mesh) * longest
    overturned = (corners[..., 2] == 0).all(1) & (normals[:, 2] > 0)
    return thin | overturned | _intersecting(corners)


def fragile_faces(mesh: Mesh) -> np.ndarray:
    """The faulty faces, those that rounding could weld or make intersect, and those of a piece that is inside out."""
    tolerance, piece = _tolerance(mesh), pieces(mesh.faces)
    welded = np.isin(mesh.faces, KDTree(mesh.vertices).query_pairs(tolerance, output_type="ndarray")).any(1)
    volumes = np.bincount(piece, (mesh.vertices[mesh.faces[:, 0]] * mesh.area_normals()).sum(1))
    fragile = faulty_faces(mesh) | welded | (volumes <= 0)[piece]
    # Swelling closes a narrow gap, and shrinking turns a thin wall inside out.
    push = tolerance * mesh.vertex_normals()
    for vertices in (mesh.vertices + push, mesh.vertices - push):
        fragile |= self_intersecting_faces(Mesh(vertices, mesh.faces))
    return fragile


def _tolerance(mesh: Mesh) -> float:
    return TOLERANCE * np.ptp(mesh.vertices, axis=0).max()


def _intersecting(corners: np.ndarray) -> np.ndarray:
    """Faces that share a vertex are not tested against each other, so each gets vertices of its own."""
    return self_intersecting_faces(Mesh(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3)))
