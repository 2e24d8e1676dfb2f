"""Adds faces to a mesh where they are needed, and drops those that have no area."""

import numpy as np

from lfopt.meshing.delaunay import spatial_order
from lfopt.meshing.half_edges import Edges
from lfopt.meshing.health import are_folded
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.scene import Mesh

SLIVER = 1e-5  # a face's height over its longest edge, below which it has no area
TRIES = 4  # subdivisions that may reveal self-intersections before the mesh is left as it is
MOST_PASSES = 12  # beside an edge that must stay whole, bisection would make ever thinner faces without end
CHILD_NEED = 0.35  # the share of a face's need that each half inherits; under a half, so that splits spread out


def subdivide(
    mesh: Mesh, need: np.ndarray, metric: np.ndarray, shortest: float, budget: int, locked: np.ndarray | None = None
) -> Mesh:
    """Halves the longest edges of the faces with the most `need` [F], until the budget is spent. The shape stays.

    Lengths are under `metric` [V, 3, 3]. These stay whole: edges under `shortest` or between two `locked` vertices [V],
    folded edges, and the edges of self-intersecting faces. Splitting the last two would multiply the faults.
    """
    intersecting = self_intersecting_faces(mesh)
    whole, held = intersecting.copy(), np.flatnonzero(False if locked is None else locked)
    for _ in range(TRIES):
        finer, ancestors = _bisected(mesh, need, metric, shortest, budget, whole, held)
        # An intersection of faces that share a vertex is not counted, but shows once their parts no longer share it.
        revealed = ancestors[self_intersecting_faces(finer) & ~intersecting[ancestors]]
        if not len(revealed):
            return finer
        whole[revealed] = True
    return mesh


def _bisected(
    mesh: Mesh,
    need: np.ndarray,
    metric: np.ndarray,
    shortest: float,
    budget: int,
    whole: np.ndarray,
    locked: np.ndarray,
) -> tuple[Mesh, np.ndarray]:
    """The finer mesh, in which the faces `whole` are not split, and the face that each of its faces lies in."""
    ancestors = np.arange(len(mesh.faces))
    for _ in range(MOST_PASSES):
        edges = Edges(mesh.faces)
        ends, face_edges = edges.ends.T[edges.order[edges.starts]], edges.of_half_edges().reshape(-1, 3)
        one, other = edges.pairs()
        along, sizes = mesh.vertices[ends[:, 1]] - mesh.vertices[ends[:, 0]], np.einsum("vxx->v", metric)[ends]
        coarser = np.where(sizes[:, 0] < sizes[:, 1], ends[:, 0], ends[:, 1])
        lengths = np.sqrt(np.einsum("ex,exy,ey->e", along, metric[coarser], along))
        longest = np.take_along_axis(face_edges, lengths[face_edges].argmax(1)[:, None], 1)[:, 0]
        priority = np.bincount(longest, need, len(ends)) * (lengths > shortest) * ~np.isin(ends, locked).all(1)
        priority[face_edges[whole[ancestors]]] = priority[face_edges.ravel()[one[are_folded(mesh, one, other)]]] = 0
        room = budget - len(mesh.vertices)
        if room <= 0 or not priority.any():
            break
        chosen = np.argsort(-priority, kind="stable")[: min(np.count_nonzero(priority), room, max(len(ends) // 4, 1))]
        midpoint = np.full(len(ends), -1)
        midpoint[chosen] = len(mesh.vertices) + np.arange(len(chosen))
        faces, parents = _split_faces(mesh.faces, midpoint[face_edges], lengths[face_edges])
        mesh = Mesh(np.concatenate([mesh.vertices, mesh.vertices[ends[chosen]].mean(1)]), faces)
        need, ancestors = (need * CHILD_NEED ** np.log2(np.bincount(parents)))[parents], ancestors[parents]
        metric = np.concatenate([metric, metric[coarser[chosen]]])
        if len(chosen) == room:
            break
    return mesh, ancestors


def _split_faces(faces: np.ndarray, midpoints: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bisects each face at its longest marked edge, then each half at its own. `midpoints` is -1 where unmarked.

    Returns the new faces, and the old face that each lies in.
    """
    turn = (np.argmax(np.where(midpoints >= 0, lengths, -1), axis=1)[:, None] + np.arange(3)) % 3
    (a, b, c), (ab, bc, ca) = np.take_along_axis(faces, turn, 1).T, np.take_along_axis(midpoints, turn, 1).T
    pieces = [
        (ab < 0, (a, b, c)),
        ((ab >= 0) & (bc < 0), (ab, b, c)),
        (bc >= 0, (ab, b, bc)),
        (bc >= 0, (ab, bc, c)),
        ((ab >= 0) & (ca < 0), (a, ab, c)),
        (ca >= 0, (a, ab, ca)),
        (ca >= 0, (ab, c, ca)),
    ]
    split = np.concatenate([np.stack(corners, 1)[wanted] for wanted, corners in pieces])
    return split, np.concatenate([np.flatnonzero(wanted) for wanted, _ in pieces])


def in_spatial_order(mesh: Mesh) -> Mesh:
    """The same surface, with neighbouring vertices and faces near one another in memory."""
    order = spatial_order(mesh.vertices)
    faces = np.argsort(order).astype(np.int32)[mesh.faces]
    return Mesh(mesh.vertices[order], faces[np.argsort(faces.min(1), kind="stable")])


def without_degenerate_faces(mesh: Mesh) -> Mesh:
    """Drops faces that have no area to speak of."""
    corners = mesh.vertices[mesh.faces]
    longest = np.square(corners - np.roll(corners, 1, axis=1)).sum(2).max(1)
    keep = np.linalg.norm(mesh.area_normals(), axis=1) > SLIVER * longest
    return mesh.with_faces(keep) if keep.any() else mesh
