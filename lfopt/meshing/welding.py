"""Joins the vertices that a file repeats, exactly or but for rounding."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lfopt.meshing.half_edges import Edges
from lfopt.scene import Mesh

# A gap is taken for rounding if it is within both of these shares: of the longest edge at each of its vertices, and of
# the shortest, so that no face collapses.
SHARE_OF_LONGEST, SHARE_OF_SHORTEST = 0.02, 0.3
NEAREST = 8  # vertices that each is compared with; larger clusters are joined link by link


def welded(mesh: Mesh, kept: np.ndarray) -> Mesh:
    """`mesh` with the cracks closed across which vertices of its borders nearly coincide.

    A cluster is joined at its first vertex among those that the mask `kept` [V] names, or else at its very first.
    """
    _, firsts, same = np.unique(mesh.vertices, axis=0, return_index=True, return_inverse=True)
    faces, count = firsts[same.ravel()][mesh.faces], len(mesh.vertices)
    edges = Edges(faces)
    ends = edges.ends[:, edges.ends[0] != edges.ends[1]]
    border = np.unique(edges.ends[:, edges.valence[edges.of_half_edges()] == 1])
    if len(border) < 2:
        return mesh
    lengths = np.tile(np.linalg.norm(mesh.vertices[ends[0]] - mesh.vertices[ends[1]], axis=1), 2)
    shortest, longest = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(shortest, ends.ravel(), lengths)
    np.maximum.at(longest, ends.ravel(), lengths)
    reach = np.minimum(SHARE_OF_LONGEST * longest, SHARE_OF_SHORTEST * shortest)[border]

    places = mesh.vertices[border]
    gaps, others = KDTree(places).query(places, min(NEAREST, len(border)))
    ours, rank = np.nonzero(gaps <= np.minimum(reach[:, None], reach[others]))
    links = sparse.coo_array((np.ones(len(ours), bool), (border[ours], border[others[ours, rank]])), (count, count))
    clusters = connected_components(links, directed=False)[1]
    preferred = np.argsort(~kept, kind="stable")
    leaders = preferred[np.unique(clusters[preferred], return_index=True)[1]]
    return Mesh(mesh.vertices, leaders[clusters][faces])
