"""How clean a mesh is: self-intersections, folded and non-manifold edges, and loose pieces."""

from dataclasses import dataclass

import numpy as np

from lfopt.meshing.half_edges import Edges
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.meshing.topology import pieces
from lfopt.scene import Mesh
from lfopt.scene.arrays import unit

# These two define figures that runs store, so they must not change.
FOLD_DEGREES = 120  # between the normals of two adjacent faces, beyond which their edge is folded
CRUMB_FACES = 100  # a piece with fewer faces is a crumb


@dataclass(frozen=True)
class MeshHealth:
    """The faults of a mesh. A clean one has one piece, or a few, and nothing else.

    Attributes:
        crossing_percent: Of the faces, those that intersect one with which they share no vertex.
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
    edges = Edges(mesh.faces)
    folded = are_folded(mesh, *edges.pairs())
    sizes = np.unique(pieces(mesh.faces), return_counts=True)[1]
    return MeshHealth(
        crossing_percent=100 * float(self_intersecting_faces(mesh).mean()),
        folded_percent=100 * int(folded.sum()) / max(len(folded), 1),
        non_manifold_edges=int((edges.valence > 2).sum()),
        pieces=len(sizes),
        crumbs_percent=100 * int(sizes[sizes < CRUMB_FACES].sum()) / len(mesh.faces),
    )


def are_folded(mesh: Mesh, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether the faces of each pair of half-edges are folded back on each other."""
    normals = unit(mesh.area_normals())
    cosines = np.einsum("ij,ij->i", normals.take(one // 3, axis=0), normals.take(other // 3, axis=0))
    return cosines < np.cos(np.radians(FOLD_DEGREES))
