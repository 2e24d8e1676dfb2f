"""Changes how many faces a mesh has, and where."""

import numpy as np

from lfopt.meshing.topology import edges
from lfopt.scene import Mesh

_SLIVER = 1e-5  # a face's height over its longest edge


def decimate(mesh: Mesh, budget: int) -> Mesh:
    """At most `budget` vertices, by quadric edge collapses (Garland and Heckbert 1997)."""
    from fast_simplification import simplify

    # The library's error thresholds are absolute, so edges are brought to about unit length.
    centre = mesh.vertices.mean(0)
    unit = np.sqrt(np.median(np.linalg.norm(mesh.area_normals(), axis=1))) or 1.0
    for aggression in (7.0, 7.0, 9.0, 12.0):
        if len(mesh.vertices) <= budget:
            break
        spare = len(mesh.vertices) - len(mesh.faces) / 2  # borders and loose pieces, which collapse last
        count = int(max(2 * (budget - max(spare, 0)), 0.8 * len(mesh.faces) * budget / len(mesh.vertices)) * 0.99)
        vertices, faces = simplify(
            (mesh.vertices - centre) / unit, mesh.faces.copy(), target_count=max(count, 2), agg=aggression
        )
        if len(faces):
            mesh = Mesh(vertices * unit + centre, faces)
    return mesh if len(mesh.vertices) <= budget else _largest_faces(mesh, budget)


def _largest_faces(mesh: Mesh, budget: int) -> Mesh:
    """The last resort for a mesh of more loose pieces than the budget can hold."""
    rank = np.argsort(np.argsort(-np.linalg.norm(mesh.area_normals(), axis=1), kind="stable"))
    first_use = np.full(len(mesh.vertices) + 1, len(rank))
    np.minimum.at(first_use, mesh.faces.ravel(), np.repeat(rank, 3))
    return mesh.with_faces(rank < np.sort(first_use)[budget])


def subdivide(mesh: Mesh, pixels_a_unit: np.ndarray, longest: float, budget: int) -> Mesh:
    """Halves edges, the longest first, until none looks longer than `longest` pixels or the budget is spent.

    `pixels_a_unit` [V] is how large a unit of length looks at each vertex.
    """
    while True:
        ends, face_edges = edges(mesh.faces)
        scales = pixels_a_unit[ends].mean(1)
        lengths = np.linalg.norm(mesh.vertices[ends[:, 0]] - mesh.vertices[ends[:, 1]], axis=1) * scales
        count = min(int((lengths > max(longest, lengths.max() / 2)).sum()), budget - len(mesh.vertices))
        if count <= 0:
            return mesh
        chosen = np.argsort(-lengths, kind="stable")[:count]
        midpoint = np.full(len(ends), -1)
        midpoint[chosen] = len(mesh.vertices) + np.arange(count)
        vertices = np.concatenate([mesh.vertices, mesh.vertices[ends[chosen]].mean(1)])
        mesh = Mesh(vertices, _split_faces(mesh.faces, midpoint[face_edges], lengths[face_edges]))
        pixels_a_unit = np.concatenate([pixels_a_unit, scales[chosen]])


def _split_faces(faces: np.ndarray, midpoints: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Bisects each face at its longest marked edge, then each half at its own. `midpoints` is -1 where unmarked."""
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
    return np.concatenate([np.stack(corners, 1)[wanted] for wanted, corners in pieces])


def without_degenerate_faces(mesh: Mesh) -> Mesh:
    """Drops faces that have no area to speak of, and any second face on the same three vertices."""
    corners = mesh.vertices[mesh.faces]
    longest = np.square(corners - np.roll(corners, 1, axis=1)).sum(2).max(1)
    keep = np.linalg.norm(mesh.area_normals(), axis=1) > _SLIVER * longest
    ordered = np.sort(mesh.faces, axis=1)
    order = np.lexsort(ordered.T)
    keep[order[1:][(ordered[order[1:]] == ordered[order[:-1]]).all(1)]] = False
    return mesh.with_faces(keep) if keep.any() else mesh
