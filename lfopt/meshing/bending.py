"""The cost of a mesh's bends, and normal equations in the three coordinates of each vertex.

An edge costs its length times about its dihedral angle: the total variation of the normals, which flattens noise and
keeps creases, and is 0 on a plane at any slant. The angle comes from He and Schaefer's (2013) edge operator, which is
linear in the vertices while the faces keep their shapes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lfopt.jit import exact_kernel, inlined, kernel, read_only
from lfopt.meshing.half_edges import next_half_edge, origin, previous_half_edge, twin_edges, twin_of
from lfopt.meshing.vectors import Vector, area_normal, cross, dot, minus, row, set_row, triangle
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations
from lfopt.threads import for_ranges

# Angles are chords, 2·sin(θ/2).
ROUNDED = 0.03  # below this the cost is quadratic
CREASE = 0.6  # above this it grows only as a logarithm
FOLDING, FOLD_WEIGHT = 1.45, 10.0  # above this it rises steeply, to keep clear of a fold
THINNEST = 0.05  # the least height that a face is taken to have, as a share of its longest edge
_PAIRS = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])  # of a symmetric matrix as xx, yy, zz, xy, xz, yz


@exact_kernel
def _find_hinges(
    vertices: np.ndarray,
    faces: np.ndarray,
    twins: np.ndarray,
    edges: np.ndarray,
    corners: np.ndarray,
    factors: np.ndarray,
) -> None:
    """The ends of each edge and the corners opposite, and the factors by which they sum to its angle as a vector."""
    for hinge, edge in enumerate(edges):
        four = edge, next_half_edge(edge), previous_half_edge(edge), previous_half_edge(twin_of(twins, edge))
        for k in range(4):
            corners[hinge, k] = origin(faces, four[k])
        a = row(vertices, corners[hinge, 0])
        along = minus(row(vertices, corners[hinge, 1]), a)
        left, right = minus(row(vertices, corners[hinge, 2]), a), minus(row(vertices, corners[hinge, 3]), a)
        square = dot(along, along) + 1e-300
        one = np.sqrt(dot(cross(along, left), cross(along, left)) / square) + 1e-150
        other = np.sqrt(dot(cross(along, right), cross(along, right)) / square) + 1e-150
        foot = (other * dot(left, along) + one * dot(right, along)) / (square * (one + other))
        least = THINNEST * np.sqrt(max(square, dot(left, left), dot(right, right)))
        scale = 1 / (max(one * other / (one + other), least / 2) * max(1.0, abs(foot - 0.5) / 2))
        factors[hinge, 0], factors[hinge, 1] = (foot - 1) * scale, -foot * scale
        factors[hinge, 2], factors[hinge, 3] = other / (one + other) * scale, one / (one + other) * scale


@inlined
def _bend(vertices: np.ndarray, corners: np.ndarray, factors: np.ndarray, hinge: int) -> Vector:
    x = y = z = 0.0
    for k in range(1, 4):  # from the first corner, which keeps the digits of a mesh far from the origin
        arm = minus(row(vertices, corners[hinge, k]), row(vertices, corners[hinge, 0]))
        x, y, z = x + factors[hinge, k] * arm[0], y + factors[hinge, k] * arm[1], z + factors[hinge, k] * arm[2]
    return x, y, z


@kernel
def _measure_bends(
    first: int, stop: int, vertices: np.ndarray, corners: np.ndarray, factors: np.ndarray, weights: np.ndarray,
    bends: np.ndarray,
) -> None:  # fmt: skip
    """Each hinge's angle as a vector, the weight of its square in the equations, and its cost, [H, 5]."""
    for hinge in range(first, stop):
        bend = _bend(vertices, corners, factors, hinge)
        angle = np.sqrt(dot(bend, bend) + ROUNDED**2)
        folding = max(angle - FOLDING, 0.0)
        set_row(bends, hinge, bend)
        bends[hinge, 3] = weights[hinge] * (CREASE / (CREASE + angle) + 2 * FOLD_WEIGHT * folding) / angle
        loss = CREASE * np.log((CREASE + angle) / (CREASE + ROUNDED)) + FOLD_WEIGHT * folding**2
        bends[hinge, 4] = weights[hinge] * loss


class _Layout(NamedTuple):
    """Where the terms of a mesh go in the matrix.

    Attributes:
        starts, columns: The blocks of each row.
        use_starts, uses: Where each vertex stands in `corners` and then `faces`, both flat.
    """

    corners: np.ndarray
    factors: np.ndarray
    faces: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    use_starts: np.ndarray
    uses: np.ndarray


@inlined
def _add_hinge(layout: _Layout, bends: np.ndarray, use: int, slots: np.ndarray, blocks: np.ndarray) -> Vector:
    """Adds to the blocks of one corner's row. Returns its gradient."""
    hinge = np.uint32(use >> 2)
    weight = bends[hinge, 3] * layout.factors[hinge, use & 3]
    for other in range(4):
        for axis in range(3):
            blocks[slots[np.uint32(layout.corners[hinge, other])], axis] += weight * layout.factors[hinge, other]
    return weight * bends[hinge, 0], weight * bends[hinge, 1], weight * bends[hinge, 2]


@inlined
def _add_face(
    vertices: np.ndarray, faces: np.ndarray, moments: np.ndarray, use: int, slots: np.ndarray, blocks: np.ndarray
) -> Vector:
    """As `_add_hinge`."""
    face, corner = divmod(np.uint32(use), np.uint32(3))
    x, y, z = area_normal(triangle(vertices, faces, face))
    outer = x * x, y * y, z * z, x * y, x * z, y * z
    for other in range(3):
        slot, moment = slots[np.uint32(faces[face, other])], moments[face, 3 + _PAIRS[corner, other]]
        for term in range(6):
            blocks[slot, term] += moment * outer[term]
    return moments[face, corner] * x, moments[face, corner] * y, moments[face, corner] * z


@inlined
def _change_basis(blocks: np.ndarray, slot: int, bases: np.ndarray, one: int, other: int, changed: np.ndarray) -> None:
    xx, yy, zz = blocks[slot, 0], blocks[slot, 1], blocks[slot, 2]
    xy, xz, yz = blocks[slot, 3], blocks[slot, 4], blocks[slot, 5]
    for j in range(3):
        theirs = row(bases, 3 * other + j)
        pushed = dot((xx, xy, xz), theirs), dot((xy, yy, yz), theirs), dot((xz, yz, zz), theirs)
        for i in range(3):
            changed[i, j] = dot(row(bases, 3 * one + i), pushed)


@kernel
def _assemble_rows(
    first: int, stop: int, layout: _Layout, vertices: np.ndarray, bends: np.ndarray, moments: np.ndarray,
    own: np.ndarray, bases: np.ndarray, slots: np.ndarray, blocks: np.ndarray, hessian: np.ndarray,
    gradient: np.ndarray,
) -> None:  # fmt: skip
    """Each row gathers its own terms, so that rows can be shared out. `slots` [V] and `blocks` are scratch."""
    for vertex in range(first, stop):
        start, size = layout.starts[vertex], layout.starts[vertex + 1] - layout.starts[vertex]
        for slot in range(size):
            slots[layout.columns[start + slot]] = slot
            for term in range(6):
                blocks[slot, term] = own[vertex, 3 + term] * (layout.columns[start + slot] == vertex)
        x, y, z = row(own, vertex)
        for index in range(layout.use_starts[vertex], layout.use_starts[vertex + 1]):
            use, slope = layout.uses[index], (0.0, 0.0, 0.0)
            if use < layout.corners.size:
                slope = _add_hinge(layout, bends, use, slots, blocks)
            elif use - layout.corners.size < 3 * len(moments):
                slope = _add_face(vertices, layout.faces, moments, use - layout.corners.size, slots, blocks)
            x, y, z = x + slope[0], y + slope[1], z + slope[2]
        for slot in range(size):
            _change_basis(blocks, slot, bases, vertex, layout.columns[start + slot], hessian[start + slot])
        for unknown in range(3 * vertex, 3 * vertex + 3):
            gradient[unknown] = dot(row(bases, unknown), (x, y, z))


class Bending:
    """The bends of meshes near `mesh`. An edge weighs its length under `metric` [V, 3, 3], times `stiffness` [V]."""

    def __init__(self, mesh: Mesh, metric: np.ndarray, stiffness: np.ndarray) -> None:
        twins = twin_edges(mesh.faces)
        edges = np.flatnonzero(twins > np.arange(len(twins)))
        corners, factors = np.empty((len(edges), 4), np.int32), np.empty((len(edges), 4))
        _find_hinges(mesh.vertices, mesh.faces, twins, edges, corners, factors)
        a, b = corners[:, 0], corners[:, 1]
        along = mesh.vertices[b] - mesh.vertices[a]
        ends = [stiffness[end] * np.sqrt(np.einsum("ex,exy,ey->e", along, metric[end], along)) for end in (a, b)]
        self._hinges = corners, factors, np.minimum(*ends)

        count = len(mesh.vertices)
        members = np.concatenate([corners.ravel(), mesh.faces.ravel(), np.arange(count, dtype=np.int32)])
        sizes = np.repeat([0, 4, 3, 1], [1, len(corners), len(mesh.faces), count])
        uses = np.arange(len(members), dtype=np.int32)
        groups = sparse.csr_array((uses, members, sizes.cumsum(dtype=np.int32)), shape=(len(sizes) - 1, count))
        by_vertex = groups.T.tocsr()
        pattern = _filled(by_vertex) @ _filled(groups)
        lists = pattern.indptr, pattern.indices, by_vertex.indptr, by_vertex.data
        self._layout = _Layout(corners, factors, mesh.faces, *(np.asarray(each, np.int32) for each in lists))

    def _bends(self, vertices: np.ndarray) -> np.ndarray:
        bends = np.empty((len(self._hinges[0]), 5))
        for_ranges(_measure_bends, len(bends), read_only(vertices, float), *self._hinges, bends)
        return bends

    def cost(self, vertices: np.ndarray) -> float:
        return float(self._bends(vertices)[:, 4].sum())

    def equations(
        self, vertices: np.ndarray, moments: np.ndarray, own: np.ndarray, bases: np.ndarray
    ) -> NormalEquations:
        """The bends' equations plus others, in unknowns that move each vertex along the three rows of its `bases`.

        Args:
            moments: Terms in the moves of each face along its normal, as from `Backend.face_moments`, or none.
            own: Terms of single vertices [V, 9]: the gradient, then the Hessian as xx, yy, zz, xy, xz, yz.
        """
        starts, columns = self._layout.starts, self._layout.columns
        blocks, gradient = np.empty((len(columns), 3, 3), np.float32), np.empty(vertices.size)
        terms = read_only(vertices, float), self._bends(vertices), moments, own, read_only(bases.reshape(-1, 3), float)

        def assemble(first: int, stop: int) -> None:
            scratch = np.empty(len(own), np.uint32), np.empty((np.diff(starts).max(), 6))
            _assemble_rows(first, stop, self._layout, *terms, *scratch, blocks, gradient)

        for_ranges(assemble, len(own))
        return NormalEquations(sparse.bsr_array((blocks, columns, starts), shape=(gradient.size,) * 2), gradient)


def _filled(matrix: sparse.csr_array) -> sparse.csr_array:
    """With True in every place that holds an entry."""
    return sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)


def unit_moves(metric: np.ndarray) -> np.ndarray:
    """For each metric [V, 3, 3], three moves as rows that are orthonormal under it: its Cholesky factor's inverse."""
    (a, _, _), (b, c, _), (d, e, f) = np.linalg.cholesky(metric).transpose(1, 2, 0)
    zero = np.zeros(len(metric))
    rows = 1 / a, zero, zero, -b / (a * c), 1 / c, zero, (b / c * e - d) / (a * f), -e / (c * f), 1 / f
    return np.stack(rows, -1).reshape(-1, 3, 3)
