"""The sparse normal equations of a mesh, summed from terms on its vertices, faces and hinges.

Terms are given in world coordinates, and the sum is in unknowns that move each vertex along its own directions.
A symmetric 3 × 3 matrix is stored as xx, yy, zz, xy, xz, yz.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lfopt.jit import inlined, kernel, read_only
from lfopt.meshing.half_edges import twin_edges
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations
from lfopt.threads import for_ranges
from lfopt.vectors import Vector, area_normal, dot, row, triangle

SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])  # where each entry of a symmetric matrix is stored
PACKED = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])  # the row and column of each stored entry


class Pattern(NamedTuple):
    """Which vertices of a mesh are coupled: those of a face, and those of a hinge, which is two faces on one edge.

    Attributes:
        hinges: The two ends of each hinge's edge and then the two corners opposite, [H, 4].
        starts, columns: The blocks of each vertex's row, as in a BSR matrix.
        use_starts, uses: The places of each vertex in `hinges` and then `faces`, both flattened.
    """

    hinges: np.ndarray
    faces: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    use_starts: np.ndarray
    uses: np.ndarray


def pattern_of(mesh: Mesh) -> Pattern:
    faces, count, twins = mesh.faces, len(mesh.vertices), twin_edges(mesh.faces)
    edges = np.flatnonzero(twins > np.arange(len(twins)))
    ends, opposite = (np.roll(faces, turn, axis=1).ravel() for turn in (-1, 1))
    hinges = np.column_stack([faces.ravel()[edges], ends[edges], opposite[edges], opposite[twins[edges]]])

    # Each vertex is also a group of its own, so that every row has its diagonal block.
    members = np.concatenate([hinges.ravel(), faces.ravel(), np.arange(count, dtype=np.int32)])
    group_starts = np.repeat([0, 4, 3, 1], [1, len(hinges), len(faces), count]).cumsum(dtype=np.int32)
    uses = np.arange(len(members), dtype=np.int32)
    groups = sparse.csr_array((uses, members, group_starts), shape=(len(group_starts) - 1, count))
    by_vertex = groups.T.tocsr()
    coupled = _filled(by_vertex) @ _filled(groups)
    lists = coupled.indptr, coupled.indices, by_vertex.indptr, by_vertex.data
    return Pattern(hinges, faces, *(np.asarray(each, np.int32) for each in lists))


def _filled(matrix: sparse.csr_array) -> sparse.csr_array:
    """With True in every place that holds an entry."""
    return sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)


class Assembly:
    """Collects terms at `mesh`. Unknown D·v + d moves vertex v by that multiple of `directions[v, d]`."""

    def __init__(self, mesh: Mesh, pattern: Pattern, directions: np.ndarray) -> None:
        self._mesh, self._pattern, self._directions = mesh, pattern, directions
        self._vertices, self._faces = np.zeros((len(mesh.vertices), 9)), np.zeros((0, 9))
        self._hinges = np.zeros((0, 4)), np.zeros((0, 4))
        self._others: NormalEquations | None = None

    def add_to_vertices(self, terms: np.ndarray) -> None:
        """Each vertex's gradient and then its Hessian, [V, 9]."""
        self._vertices += terms

    def add_to_faces(self, moments: np.ndarray) -> None:
        """Terms in the moves of each face's corners along its normal, [F, 9], as in `Derivatives`."""
        self._faces = self._faces + moments if len(self._faces) else moments

    def set_hinges(self, factors: np.ndarray, residuals: np.ndarray) -> None:
        """A vector residual at each hinge, which is the sum of its corners times their `factors` [H, 4].

        `residuals` [H, 4] are its value and then the weight of its square.
        """
        self._hinges = factors, residuals

    def add_equations(self, equations: NormalEquations) -> None:
        """Sparse equations of any pattern that are in the unknowns already."""
        self._others = summed(self._others, equations) if self._others else equations

    def equations(self, single_precision: bool = False) -> NormalEquations:
        """The sum, with JᵀJ as a float64 CSR matrix, or in `single_precision` as a BSR matrix of D × D blocks."""
        total = self._local_equations(single_precision)
        total = summed(total, self._others) if self._others else total
        if not single_precision:
            return NormalEquations(total.hessian.tocsr(), total.gradient)
        blocks = total.hessian.tobsr((self._directions.shape[1],) * 2).astype(np.float32, copy=False)
        return NormalEquations(blocks, total.gradient)

    def _local_equations(self, single_precision: bool) -> NormalEquations:
        pattern, (count, moves, _) = self._pattern, self._directions.shape
        blocks = np.empty((len(pattern.columns), moves, moves), np.float32 if single_precision else float)
        gradient, directions = np.empty(count * moves), read_only(self._directions.reshape(-1, 3), float)
        terms = self._mesh.vertices, self._vertices, self._faces, *self._hinges

        def assemble(first: int, stop: int) -> None:
            scratch = np.empty(count, np.uint32), np.empty((np.diff(pattern.starts).max(), 6))
            _assemble_rows(first, stop, pattern, *terms, directions, *scratch, blocks, gradient)

        for_ranges(assemble, count)
        hessian = sparse.bsr_array((blocks, pattern.columns, pattern.starts), shape=(gradient.size,) * 2)
        return NormalEquations(hessian, gradient)


def summed(one: NormalEquations, other: NormalEquations) -> NormalEquations:
    return NormalEquations(one.hessian.tocsr() + other.hessian, one.gradient + other.gradient)


def unit_moves(metric: np.ndarray) -> np.ndarray:
    """For each metric [V, 3, 3], three moves as rows that are orthonormal under it: its Cholesky factor's inverse."""
    (a, _, _), (b, c, _), (d, e, f) = np.linalg.cholesky(metric).transpose(1, 2, 0)
    zero = np.zeros(len(metric))
    rows = 1 / a, zero, zero, -b / (a * c), 1 / c, zero, (b / c * e - d) / (a * f), -e / (c * f), 1 / f
    return np.stack(rows, -1).reshape(-1, 3, 3)


@inlined
def _add_hinge(
    hinges: np.ndarray, factors: np.ndarray, residuals: np.ndarray, use: int, slots: np.ndarray, sums: np.ndarray
) -> Vector:
    """Adds to the blocks of one corner's row. Returns that corner's gradient."""
    hinge = np.uint32(use >> 2)
    weight = residuals[hinge, 3] * factors[hinge, use & 3]
    for other in range(4):
        for axis in range(3):
            sums[slots[np.uint32(hinges[hinge, other])], axis] += weight * factors[hinge, other]
    return weight * residuals[hinge, 0], weight * residuals[hinge, 1], weight * residuals[hinge, 2]


@inlined
def _add_face(
    vertices: np.ndarray, faces: np.ndarray, moments: np.ndarray, use: int, slots: np.ndarray, sums: np.ndarray
) -> Vector:
    """As `_add_hinge`, for a corner of a face."""
    face, corner = divmod(np.uint32(use), np.uint32(3))
    x, y, z = area_normal(triangle(vertices, faces, face))
    outer = x * x, y * y, z * z, x * y, x * z, y * z
    for other in range(3):
        slot, moment = slots[np.uint32(faces[face, other])], moments[face, 3 + SYMMETRIC[corner, other]]
        for term in range(6):
            sums[slot, term] += moment * outer[term]
    return moments[face, corner] * x, moments[face, corner] * y, moments[face, corner] * z


@inlined
def _pull_back(sums: np.ndarray, slot: int, directions: np.ndarray, one: int, other: int, block: np.ndarray) -> None:
    """Turns the block of two vertices from world coordinates into their unknowns."""
    xx, yy, zz, xy, xz, yz = sums[slot, 0], sums[slot, 1], sums[slot, 2], sums[slot, 3], sums[slot, 4], sums[slot, 5]
    moves = len(block)
    for j in range(moves):
        theirs = row(directions, moves * other + j)
        pushed = dot((xx, xy, xz), theirs), dot((xy, yy, yz), theirs), dot((xz, yz, zz), theirs)
        for i in range(moves):
            block[i, j] = dot(row(directions, moves * one + i), pushed)


@kernel
def _assemble_rows(
    first: int, stop: int, pattern: Pattern, vertices: np.ndarray, own: np.ndarray, moments: np.ndarray,
    factors: np.ndarray, residuals: np.ndarray, directions: np.ndarray, slots: np.ndarray, sums: np.ndarray,
    blocks: np.ndarray, gradient: np.ndarray,
) -> None:  # fmt: skip
    """Each row gathers its own terms, so that threads can share the rows. `slots` [V] and `sums` are scratch."""
    moves = blocks.shape[1]
    for vertex in range(first, stop):
        start, size = pattern.starts[vertex], pattern.starts[vertex + 1] - pattern.starts[vertex]
        for slot in range(size):
            slots[pattern.columns[start + slot]] = slot
            for term in range(6):
                sums[slot, term] = own[vertex, 3 + term] * (pattern.columns[start + slot] == vertex)
        x, y, z = row(own, vertex)
        for index in range(pattern.use_starts[vertex], pattern.use_starts[vertex + 1]):
            use, slope = pattern.uses[index], (0.0, 0.0, 0.0)
            if use < factors.size:
                slope = _add_hinge(pattern.hinges, factors, residuals, use, slots, sums)
            elif 0 <= use - pattern.hinges.size < 3 * len(moments):
                slope = _add_face(vertices, pattern.faces, moments, use - pattern.hinges.size, slots, sums)
            x, y, z = x + slope[0], y + slope[1], z + slope[2]
        for slot in range(size):
            _pull_back(sums, slot, directions, vertex, pattern.columns[start + slot], blocks[start + slot])
        for unknown in range(moves * vertex, moves * vertex + moves):
            gradient[unknown] = dot(row(directions, unknown), (x, y, z))
