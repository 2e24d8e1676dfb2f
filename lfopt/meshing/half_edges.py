"""Half-edges: how the faces of an oriented manifold hang together, and how any mesh becomes one.

Half-edge 3·f + k runs from corner k of face f to the next. Its twin runs back along the same edge in the next face.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lfopt.errors import InputError
from lfopt.jit import exact_kernel, inlined
from lfopt.scene import Mesh

BORDER = -1  # in place of a twin


@inlined
def next_half_edge(edge: int) -> int:
    return edge - 2 if edge % 3 == 2 else edge + 1


@inlined
def previous_half_edge(edge: int) -> int:
    return edge + 2 if edge % 3 == 0 else edge - 1


@inlined
def origin(faces: np.ndarray, edge: int) -> int:
    return faces.flat[np.uint64(edge)]


@inlined
def twin_of(twins: np.ndarray, edge: int) -> int:
    """As wide an integer as `edge`, so that a loop can run over both."""
    return twins[edge] + 0


@inlined
def pair(twins: np.ndarray, one: int, other: int) -> None:
    if one != BORDER:
        twins[one] = other
    if other != BORDER:
        twins[other] = one


@inlined
def collect_fan(twins: np.ndarray, first: int, fan: np.ndarray, count: int) -> tuple[int, bool]:
    """Appends the half-edges that leave the origin of `first`. Returns the new count, and whether it is on a border."""
    edge = first
    while edge != BORDER:
        fan[count], count = edge, count + 1
        edge = twins[previous_half_edge(edge)]
        if edge == first:
            return count, False
    edge = twins[first]
    while edge != BORDER:
        fan[count], count = next_half_edge(edge), count + 1
        edge = twins[next_half_edge(edge)]
    return count, True


@exact_kernel
def _find_twins(faces: np.ndarray, vertex_count: int, twins: np.ndarray) -> None:
    latest, earlier = np.full(vertex_count, -1, np.int32), np.empty(len(twins), np.int32)
    for edge in range(len(twins)):
        earlier[edge], latest[origin(faces, edge)] = latest[origin(faces, edge)], edge
    for edge in range(len(twins)):
        a, b, twin, found = origin(faces, edge), origin(faces, next_half_edge(edge)), BORDER, 0
        for start, end in ((a, b), (b, a)):
            other = latest[start]
            while other >= 0:
                if origin(faces, next_half_edge(other)) == end:
                    twin, found = other if start == b else twin, found + 1
                other = earlier[other]
        twins[edge] = twin if found == 2 and a != b else BORDER


def twin_edges(faces: np.ndarray) -> np.ndarray:
    """The twin of every half-edge [3F]; `BORDER` unless its edge has just two faces, which run opposite ways."""
    twins = np.empty(faces.size, np.int32)
    _find_twins(np.array(faces, np.int32), int(faces.max(initial=0)) + 1, twins)
    return twins


def face_groups(twins: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """A label [F] that is the same for `chosen` faces that hang together by their edges."""
    edges = np.flatnonzero((twins != BORDER) & chosen.repeat(3) & chosen[twins // 3])
    links = sparse.csr_array((np.ones(len(edges), bool), (edges // 3, twins[edges] // 3)), shape=(len(chosen),) * 2)
    return connected_components(links, directed=False)[1]


@exact_kernel
def _label_fans(twins: np.ndarray, labels: np.ndarray, firsts: np.ndarray) -> int:
    fan, fans = np.empty(len(twins), np.int32), 0
    for edge in range(len(twins)):
        if labels[edge] < 0:
            for index in range(collect_fan(twins, edge, fan, 0)[0]):
                labels[fan[index]] = fans
            firsts[fans], fans = edge, fans + 1
    return fans


def as_manifold(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Faces in which each fan has a vertex of its own, and the old vertex that each new one copies.

    That cuts a mesh open along edges with more than two faces, and parts what touches in a point.
    """
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(1)]
    copied = np.arange(faces.max(initial=0) + 1)
    for _ in range(2):  # what is cut open can be paired differently, which joins no fans but may close an edge
        labels, firsts = np.full(faces.size, -1, np.int32), np.empty(faces.size, np.int32)
        count = _label_fans(twin_edges(faces), labels, firsts)
        old = faces.ravel()[firsts[:count]]
        order = np.argsort(old, kind="stable")
        faces, copied = np.argsort(order).astype(np.int32)[labels].reshape(-1, 3), copied[old[order]]
        ends = np.column_stack([faces.ravel(), np.roll(faces, -1, axis=1).ravel()]).astype(np.int64)
        loose = np.flatnonzero(twin_edges(faces) == BORDER)
        _, same, counts = np.unique(ends[loose] @ [count, 1], return_inverse=True, return_counts=True)
        if counts.max(initial=0) < 2:
            break
        faces = np.delete(faces, loose[counts[same] > 1] // 3, axis=0)
    return faces, copied


def _oriented(faces: np.ndarray) -> np.ndarray:
    """Each face turned, if need be, to run the way of most of its piece."""
    ends = np.column_stack([faces.ravel(), np.roll(faces, -1, axis=1).ravel()]).astype(np.int64)
    keys = np.sort(ends, axis=1) @ [faces.max() + 1, 1]
    order, count = np.argsort(keys, kind="stable"), len(faces)
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    firsts = firsts[np.diff(firsts, append=len(keys)) == 2]
    one, other = order[firsts], order[firsts + 1]
    # A graph of every face as it is and as it would be turned falls into the two ways that a piece can run.
    clash = ends[one, 0] == ends[other, 0]
    links = (
        np.concatenate([one // 3, one // 3 + count]),
        np.concatenate([other // 3 + count * clash, other // 3 + count * ~clash]),
    )
    graph = sparse.csr_array((np.ones(2 * len(one), bool), links), shape=(2 * count,) * 2)
    kept, turned = connected_components(graph, directed=False)[1].reshape(2, -1)
    votes = np.bincount(kept, minlength=2 * count)
    turn = (votes[turned] > votes[kept]) | ((votes[turned] == votes[kept]) & (turned < kept))
    return np.where(turn[:, None], faces[:, ::-1], faces)


def manifold_mesh(mesh: Mesh) -> Mesh:
    """Any mesh as an oriented manifold. Equal vertices are welded first, since files repeat them at seams."""
    _, first, same = np.unique(mesh.vertices, axis=0, return_index=True, return_inverse=True)
    faces = first[same.ravel()][mesh.faces]
    faces = faces[np.sort(np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1])]
    faces, copied = as_manifold(_oriented(faces))
    if not len(faces):
        raise InputError("No face of the mesh has any area. Check that it was written whole.")
    return Mesh(mesh.vertices[copied], faces)
