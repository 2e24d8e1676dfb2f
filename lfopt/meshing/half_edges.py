"""The half-edge structure of a triangle mesh, and the repair that makes any mesh an oriented manifold.

Half-edge 3·f + k runs from corner k of face f to the next corner. Its twin runs the other way in the adjacent face.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lfopt.errors import InputError
from lfopt.jit import exact_kernel, inlined
from lfopt.scene import Mesh

BORDER = -1  # the twin of a half-edge that has none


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
    """The twin as an int64, like `edge`, since Numba loops only over tuples of one type."""
    return twins[edge] + 0


@inlined
def pair(twins: np.ndarray, one: int, other: int) -> None:
    if one != BORDER:
        twins[one] = other
    if other != BORDER:
        twins[other] = one


@inlined
def collect_fan(twins: np.ndarray, first: int, fan: np.ndarray, count: int) -> tuple[int, bool]:
    """Appends the half-edges round the origin of `first`. Returns the new count, and whether the fan is open."""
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


@inlined
def _counting_sort(keys: np.ndarray, order: np.ndarray, places: np.ndarray, result: np.ndarray) -> None:
    for index in order[::-1]:
        key = np.uint32(keys[np.uint32(index)])
        places[key] -= 1
        result[np.uint32(places[key])] = index


@exact_kernel
def _sort_by_edge(low: np.ndarray, high: np.ndarray, order: np.ndarray, begins: np.ndarray) -> None:
    """A stable radix sort of `order` by the `low` vertex, then the `high` one. Marks where each edge `begins`."""
    by_high = np.empty_like(order)
    _counting_sort(high, order, np.cumsum(np.bincount(high)), by_high)
    _counting_sort(low, by_high, np.cumsum(np.bincount(low)), order)
    for place in range(1, len(order)):
        ours, before = np.uint32(order[place]), np.uint32(order[place - 1])
        begins[place] = (low[ours] != low[before]) | (high[ours] != high[before])


class Edges:
    """The undirected edges of any faces [F, 3], in the order of their vertices.

    Attributes:
        ends: The origin and the destination of each half-edge, [2, 3F].
        order: The half-edges, sorted by edge, [3F].
        starts: Where each edge begins in `order`, [E].
        valence: How many half-edges lie on each edge, [E].
    """

    def __init__(self, faces: np.ndarray) -> None:
        self.ends = np.array([faces.ravel(), faces.take([1, 2, 0], axis=1).ravel()], np.int32)
        self.order, begins = np.arange(faces.size, dtype=np.int32), np.ones(faces.size, bool)
        _sort_by_edge(np.minimum(*self.ends), np.maximum(*self.ends), self.order, begins)
        self.starts = np.flatnonzero(begins)
        self.valence = np.diff(self.starts, append=faces.size)

    def of_half_edges(self) -> np.ndarray:
        """The edge that each half-edge lies on, [3F]."""
        edges = np.empty_like(self.order)
        edges[self.order] = np.arange(len(self.starts)).repeat(self.valence)
        return edges

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two half-edges of each edge that has exactly two faces, whichever way those are oriented."""
        starts = self.starts[self.valence == 2]
        one, other = self.order[starts], self.order[starts + 1]
        apart = one // 3 != other // 3
        return one[apart], other[apart]


def twin_edges(faces: np.ndarray) -> np.ndarray:
    """The twin of every half-edge [3F]; `BORDER` unless its edge has just two faces, which run opposite ways."""
    edges, twins = Edges(faces), np.full(faces.size, BORDER, np.int32)
    one, other = edges.pairs()
    opposed = edges.ends[0, one] != edges.ends[0, other]
    twins[one], twins[other] = np.where(opposed, other, BORDER), np.where(opposed, one, BORDER)
    return twins


def face_groups(twins: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Labels [F] of the components that the `chosen` faces form across shared edges. Any other face is its own."""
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
    """Gives each fan of faces a vertex of its own. Returns the new faces, and the old vertex that each new one copies.

    That cuts the mesh open along non-manifold edges, and separates sheets that touch in a vertex.
    """
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(1)]
    copied = np.arange(faces.max(initial=0) + 1)
    for _ in range(2):  # cutting can leave half-edges that now pair up, so the result is checked once more
        labels, firsts = np.full(faces.size, -1, np.int32), np.empty(faces.size, np.int32)
        count = _label_fans(twin_edges(faces), labels, firsts)
        old = faces.ravel()[firsts[:count]]
        order = np.argsort(old, kind="stable")
        faces, copied = np.argsort(order).astype(np.int32)[labels].reshape(-1, 3), copied[old[order]]
        edges = Edges(faces)
        directed = 2 * edges.of_half_edges() + np.less(*edges.ends)
        repeated = np.bincount(directed)[directed] > 1  # two faces run along an edge the same way
        if not repeated.any():
            break
        faces = faces[~repeated.reshape(-1, 3).any(1)]
    return faces, copied


def _oriented(faces: np.ndarray) -> np.ndarray:
    """Flips the faces that are oriented against the majority of their connected piece."""
    edges, count = Edges(faces), len(faces)
    one, other = edges.pairs()
    # Each face is two nodes, as it is and flipped. Linking those that agree gives one component for each orientation.
    clash = edges.ends[0, one] == edges.ends[0, other]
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
