"""The half-edge structure of a triangle mesh, and the repair that makes any mesh an oriented manifold.

Half-edge 3·f + k runs from corner k of face f to the next corner. Its twin runs the other way in the adjacent face.
"""

import numpy as np

from lfopt.errors import InputError
from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.meshing.topology import components, grouped
from lfopt.scene import Mesh
from lfopt.threads import for_ranges

BORDER = -1  # the twin of a half-edge that has none


@inlined
def next_half_edge(edge: int) -> int:
    return edge - 2 if np.uint32(edge) % 3 == 2 else edge + 1


@inlined
def previous_half_edge(edge: int) -> int:
    return edge + 2 if np.uint32(edge) % 3 == 0 else edge - 1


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
        low, high, count = np.minimum(*self.ends), np.maximum(*self.ends), faces.max(initial=0) + 1
        by_high = grouped(high, count)[1]
        self.order = by_high.take(grouped(low.take(by_high), count)[1])
        self.starts = np.flatnonzero(
            np.diff(low.take(self.order), prepend=-1) | np.diff(high.take(self.order), prepend=-1)
        )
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
    twins, count = np.empty(faces.size, np.int32), int(faces.max(initial=0)) + 1
    lists = read_only(faces, np.int32), *grouped(faces, count)

    def find(first: int, stop: int) -> None:
        _find_twins(first, stop, *lists, np.empty(count, np.int32), np.empty(count, np.int32), twins)

    for_ranges(find, count)
    return twins


@exact_kernel
def _find_twins(
    first: int, stop: int, faces: np.ndarray, starts: np.ndarray, leaving: np.ndarray, arriving: np.ndarray,
    valence: np.ndarray, twins: np.ndarray,
) -> None:  # fmt: skip
    """For each vertex in turn, `arriving` [V] is the half-edge from each neighbour, and `valence` counts both ways."""
    for vertex in range(first, stop):
        for index in range(starts[vertex], starts[vertex + 1]):
            ahead = np.uint32(origin(faces, next_half_edge(leaving[index])))
            arriving[ahead], valence[ahead] = BORDER, 0
        for index in range(starts[vertex], starts[vertex + 1]):
            back = previous_half_edge(leaving[index])
            behind = np.uint32(origin(faces, back))
            arriving[behind] = back
            valence[behind] += 1
            valence[np.uint32(origin(faces, next_half_edge(leaving[index])))] += 1
        for index in range(starts[vertex], starts[vertex + 1]):
            edge = leaving[index]
            ahead = np.uint32(origin(faces, next_half_edge(edge)))
            twins[edge] = arriving[ahead] if valence[ahead] == 2 and arriving[ahead] // 3 != edge // 3 else BORDER


def face_groups(twins: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Labels [F] of the components that the `chosen` faces form across shared edges. Any other face is its own."""
    beside = np.where(chosen.repeat(3) & chosen.take(twins // 3), twins // 3, BORDER)
    return components(len(chosen), np.arange(len(chosen), dtype=np.int32).repeat(3), beside)


def fans_of(faces: np.ndarray, twins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fan of faces round its origin that each half-edge lies in, [3F]; and the vertex of each fan."""
    following = np.arange(faces.size, dtype=np.int32)
    following += 1
    following[2::3] -= 3
    fans = components(faces.size, following, twins)
    vertices = np.empty(fans.max(initial=-1) + 1, np.int32)
    vertices[fans] = faces.ravel()
    return fans, vertices


def as_manifold(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives each fan of faces a vertex of its own. Returns the new faces, and the old vertex that each new one copies.

    That cuts the mesh open along non-manifold edges, and separates sheets that touch in a vertex.
    """
    a, b, c = faces.T
    faces = faces.compress((a != b) & (b != c) & (c != a), axis=0)
    copied = np.arange(faces.max(initial=0) + 1)
    for _ in range(2):  # cutting can leave half-edges that now pair up, so the result is checked once more
        twins = twin_edges(faces)
        fans, old = fans_of(faces, twins)
        order = grouped(old, len(copied))[1]
        faces, copied = grouped(order, len(order))[1].take(fans).reshape(-1, 3), copied[old[order]]
        face, corner = np.divmod(np.flatnonzero(twins == BORDER), 3)
        directed = faces[face, corner].astype(np.int64) * len(copied) + faces[face, (corner + 1) % 3]
        _, same, counts = np.unique(directed, return_inverse=True, return_counts=True)
        repeated = face[counts[same] > 1]  # two faces run along an edge the same way
        if not len(repeated):
            break
        faces = np.delete(faces, repeated, axis=0)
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
    kept, turned = components(2 * count, *links).reshape(2, -1)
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
