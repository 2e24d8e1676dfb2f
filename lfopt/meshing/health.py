"""How clean a mesh is: faces that cross, folded and non-manifold edges, and loose pieces."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lfopt.meshing.crossings import crossing_faces
from lfopt.scene import Mesh

__all__ = ["MeshHealth", "crossing_faces", "folded_edges", "folded_faces", "mesh_health"]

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
    twins, non_manifold = _twin_half_edges(mesh.faces)
    sizes = _piece_sizes(mesh.faces)
    return MeshHealth(
        crossing_percent=100 * float(crossing_faces(mesh).mean()),
        folded_percent=100 * int(_are_folded(mesh, twins).sum()) / max(len(twins), 1),
        non_manifold_edges=non_manifold,
        pieces=len(sizes),
        crumbs_percent=100 * int(sizes[sizes < CRUMB_FACES].sum()) / len(mesh.faces),
    )


def folded_edges(mesh: Mesh) -> np.ndarray:
    """The two vertices [E, 2] of each edge whose two faces are folded back on each other."""
    face, corner = np.divmod(_folded_twins(mesh)[:, 0], 3)
    return np.column_stack([mesh.faces[face, corner], mesh.faces[face, (corner + 1) % 3]])


def folded_faces(mesh: Mesh) -> np.ndarray:
    """The mask [F] of faces with a folded edge."""
    return np.bincount(_folded_twins(mesh).ravel() // 3, minlength=len(mesh.faces)) > 0


def _folded_twins(mesh: Mesh) -> np.ndarray:
    twins, _ = _twin_half_edges(mesh.faces)
    return twins[_are_folded(mesh, twins)]


def _are_folded(mesh: Mesh, twins: np.ndarray) -> np.ndarray:
    normals = mesh.area_normals()
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    one, other = (normals.take(side // 3, axis=0) for side in twins.T)
    return np.einsum("ij,ij->i", one, other) < np.cos(np.radians(FOLD_DEGREES))


def _twin_half_edges(faces: np.ndarray) -> tuple[np.ndarray, int]:
    """The half-edges [E, 2] of each edge between just two faces, and how many edges have more.

    Half-edge 3·f + k runs from corner k of face f to the next.
    """
    ends = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    keys = np.minimum(*ends).astype(np.int64) * (faces.max() + 1) + np.maximum(*ends)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.diff(starts, append=len(keys))
    first, second = order[starts[counts == 2]], order[starts[counts == 2] + 1]
    twins = np.column_stack([np.minimum(first, second), np.maximum(first, second)])
    return twins[first // 3 != second // 3], int((counts > 2).sum())


def _piece_sizes(faces: np.ndarray) -> np.ndarray:
    ends = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    links = sparse.csr_array((np.ones(faces.size), ends), shape=(faces.max() + 1,) * 2)
    sizes = np.bincount(connected_components(links, directed=False)[1][faces[:, 0]])
    return sizes[sizes > 0]
