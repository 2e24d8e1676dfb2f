"""How clean a mesh is: faces that cross, folded and non-manifold edges, and loose pieces."""

from dataclasses import dataclass

import numpy as np

from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.meshing.topology import pieces, twin_half_edges
from lfopt.scene import Mesh

FOLD_DEGREES = 120  # between the normals of two neighbouring faces
CRUMB_FACES = 100


@dataclass(frozen=True)
class MeshHealth:
    """The faults of a mesh. A clean one has one piece, or a few, and nothing else.

    Attributes:
        crossing_percent: Of the faces, those that cross one with which they share no vertex.
        folded_percent: Of the edges between two faces, those where the normals differ by over 120 degrees.
        non_manifold_edges: How many edges have more than two faces.
        pieces: How many parts share no vertex with one another.
        crumbs_percent: Of the faces, those in pieces of under 100 faces.
    """

    crossing_percent: float
    folded_percent: float
    non_manifold_edges: int
    pieces: int
    crumbs_percent: float


def mesh_health(mesh: Mesh) -> MeshHealth:
    """Measures every fault."""
    twins, non_manifold = twin_half_edges(mesh.faces)
    sizes = np.unique(pieces(mesh.faces), return_counts=True)[1]
    return MeshHealth(
        crossing_percent=100 * float(self_intersecting_faces(mesh).mean()),
        folded_percent=100 * int(_are_folded(mesh, twins).sum()) / max(len(twins), 1),
        non_manifold_edges=non_manifold,
        pieces=len(sizes),
        crumbs_percent=100 * int(sizes[sizes < CRUMB_FACES].sum()) / len(mesh.faces),
    )


def folded_edges(mesh: Mesh) -> np.ndarray:
    """The two vertices [E, 2] of each edge whose two faces are folded back on each other."""
    face, corner = np.divmod(folded_half_edges(mesh)[:, 0], 3)
    return np.column_stack([mesh.faces[face, corner], mesh.faces[face, (corner + 1) % 3]])


def folded_half_edges(mesh: Mesh) -> np.ndarray:
    """The two half-edges [E, 2] of each of those edges."""
    twins, _ = twin_half_edges(mesh.faces)
    return twins[_are_folded(mesh, twins)]


def _are_folded(mesh: Mesh, twins: np.ndarray) -> np.ndarray:
    normals = mesh.area_normals()
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    one, other = (normals.take(side // 3, axis=0) for side in twins.T)
    return np.einsum("ij,ij->i", one, other) < np.cos(np.radians(FOLD_DEGREES))
