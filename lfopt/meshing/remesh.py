"""Adds faces to a mesh where they are needed, and drops those that have no area."""

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.meshing.delaunay import spatial_order
from lfopt.meshing.half_edges import BORDER, next_half_edge, origin, twin_edges
from lfopt.meshing.health import FOLD_DEGREES
from lfopt.meshing.quadrics import length_under
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.meshing.topology import grouped
from lfopt.scene import Mesh
from lfopt.threads import for_ranges
from lfopt.vectors import area_normal, cosine, minus, row, triangle

FOLD_COSINE = np.cos(np.radians(FOLD_DEGREES))
SLIVER = 1e-5  # a face's height over its longest edge, below which it has no area
MOST_PASSES = 12  # beside an edge that must stay whole, bisection would make ever thinner faces without end
CHILD_NEED = 0.35  # the share of a face's need that each half inherits; under a half, so that splits spread out


def subdivide(
    mesh: Mesh, need: np.ndarray, metric: np.ndarray, shortest: float, budget: int, locked: np.ndarray | None = None
) -> Mesh:
    """Halves the longest edges of the faces with the most `need` [F], until the budget is spent. The shape stays.

    The mesh is an oriented manifold, and lengths are under `metric` [V, 3, 3]. These stay whole: edges under `shortest`
    or between two `locked` vertices [V], folded edges, and the edges of self-intersecting faces. Splitting the last two
    would multiply the faults.
    """
    if len(mesh.vertices) >= budget:
        return mesh
    # An intersection of faces that share a vertex is not counted, but would show once their parts no longer share it.
    need = np.where(self_intersecting_faces(mesh, joined=True), -np.inf, need.astype(float))
    held = np.zeros(len(mesh.vertices), bool) if locked is None else np.array(locked)
    for _ in range(MOST_PASSES):
        vertices, faces, twins = mesh.vertices, mesh.faces, twin_edges(mesh.faces)
        lengths, claims = np.empty(faces.size), np.zeros(faces.size + 1)  # the last claim is that of `BORDER`
        given = vertices, faces, twins, read_only(metric, float), held, need, float(shortest)
        for_ranges(_claim_edges, len(faces), *given, lengths, claims)
        chosen = _most_claimed(claims, twins, min(budget - len(vertices), max(faces.size // 8, 1)))
        if not len(chosen):
            break
        new = np.full(faces.size + 1, -1, np.int32)
        new[chosen] = new[twins[chosen]] = len(vertices) + np.arange(len(chosen))
        midpoints = new[:-1].reshape(-1, 3)
        is_cut = (midpoints[:, 0] >= 0) | (midpoints[:, 1] >= 0) | (midpoints[:, 2] >= 0)
        cut, whole = np.flatnonzero(is_cut), np.flatnonzero(~is_cut)
        parts, parents = _split_faces(*(each.take(cut, axis=0) for each in (faces, midpoints, lengths.reshape(-1, 3))))
        a, b = faces.take(chosen), faces[chosen // 3, (chosen + 1) % 3]
        middles = (vertices.take(a, axis=0) + vertices.take(b, axis=0)) / 2
        mesh = Mesh(np.concatenate([vertices, middles]), np.concatenate([faces.take(whole, axis=0), parts]))
        if len(mesh.vertices) == budget:
            break
        need = np.concatenate([need[whole], (need[cut] * CHILD_NEED ** np.log2(np.bincount(parents)))[parents]])
        coarser = np.where(np.einsum("vxx->v", metric[a] - metric[b]) < 0, a, b)
        metric, held = np.concatenate([metric, metric[coarser]]), np.pad(held, (0, len(chosen)))
    return mesh


@inlined
def _trace(metric: np.ndarray, vertex: int) -> float:
    return metric[vertex, 0, 0] + metric[vertex, 1, 1] + metric[vertex, 2, 2]


@exact_kernel
def _claim_edges(
    first: int, stop: int, vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, metric: np.ndarray,
    held: np.ndarray, need: np.ndarray, shortest: float, lengths: np.ndarray, claims: np.ndarray,
) -> None:  # fmt: skip
    """Each face puts its need on its longest half-edge, if that may be split. A need of -∞ goes on all three."""
    for face in range(first, stop):
        longest = 3 * face
        for edge in range(3 * face, 3 * face + 3):
            a, b = origin(faces, edge), origin(faces, next_half_edge(edge))
            coarser = a if _trace(metric, a) < _trace(metric, b) else b
            lengths[edge] = length_under(metric, coarser, minus(row(vertices, b), row(vertices, a)))
            longest = edge if lengths[edge] > lengths[longest] else longest
            claims[edge] = min(need[face], 0.0)
        locked = held[origin(faces, longest)] and held[origin(faces, next_half_edge(longest))]
        beside = face if twins[longest] == BORDER else twins[longest] // 3
        bend = cosine(area_normal(triangle(vertices, faces, face)), area_normal(triangle(vertices, faces, beside)))
        if lengths[longest] > shortest and not locked and bend >= FOLD_COSINE:
            claims[longest] = need[face]


def _most_claimed(claims: np.ndarray, twins: np.ndarray, count: int) -> np.ndarray:
    """One half-edge for each of at most `count` edges: those on which the two faces' claims have the largest sum."""
    edges = np.flatnonzero(claims > 0)
    beside = twins.take(edges)
    theirs = claims.take(beside)
    sums = np.where((theirs > 0) & (beside > edges), 0, claims.take(edges) + theirs)
    least = np.partition(sums, -count)[-count] if len(sums) > count else 0
    best = np.flatnonzero((sums >= least) & (sums > 0))
    return edges[best[np.argsort(-sums[best], kind="stable")[:count]]]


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
    faces = grouped(order, len(order))[1].take(mesh.faces)
    by_place = grouped(np.minimum(np.minimum(faces[:, 0], faces[:, 1]), faces[:, 2]), len(order))[1]
    return Mesh(mesh.vertices.take(order, axis=0), faces.take(by_place, axis=0))


def without_degenerate_faces(mesh: Mesh) -> Mesh:
    """Drops faces that have no area to speak of."""
    corners = mesh.vertices[mesh.faces]
    longest = np.square(corners - np.roll(corners, 1, axis=1)).sum(2).max(1)
    keep = np.linalg.norm(mesh.area_normals(), axis=1) > SLIVER * longest
    return mesh.with_faces(keep) if keep.any() else mesh
