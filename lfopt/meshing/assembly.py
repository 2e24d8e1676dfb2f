"""The sparse normal equations of a mesh, summed from terms on its vertices, faces and hinges.

Terms are given in world coordinates, and the sum is in unknowns that move each vertex along its own directions.
A symmetric 3 × 3 matrix is stored as xx, yy, zz, xy, xz, yz.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.meshing.half_edges import BORDER, next_half_edge, origin, previous_half_edge, twin_edges
from lfopt.meshing.topology import grouped
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations
from lfopt.threads import for_ranges, thread_rows
from lfopt.vectors import Vector, along, area_normal, dot, row, set_row, triangle

SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])  # where each entry of a symmetric matrix is stored
PACKED = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])  # the row and column of each stored entry
IDENTITY = 6  # while a block is summed, a multiple of the identity follows its six entries
MOST_MOVES = 3  # directions of one vertex


class Pattern(NamedTuple):
    """Which vertices of a mesh are coupled: those of a face, and those of a hinge, which is two faces on one edge.

    Attributes:
        hinges: The two ends of each hinge's edge and then the two corners opposite, [H, 4].
        places: Where each half-edge's origin stands in the flattened `hinges`, or `BORDER`, [3F]. The corner opposite
            the half-edge stands two places on.
        starts, columns: The blocks of each vertex's row, as in a BSR matrix.
        leaving_starts, leaving: The half-edges that leave each vertex, listed in the same way.
    """

    hinges: np.ndarray
    faces: np.ndarray
    places: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    leaving_starts: np.ndarray
    leaving: np.ndarray


def pattern_of(mesh: Mesh) -> Pattern:
    faces, count, twins = mesh.faces, len(mesh.vertices), twin_edges(mesh.faces)
    hinges = np.empty((np.count_nonzero(twins != BORDER) // 2, 4), np.int32)
    starts, columns = np.zeros(count + 1, np.int32), np.empty(count + 3 * faces.size + 1, np.int32)
    pattern = Pattern(hinges, faces, np.full_like(twins, BORDER), starts, columns, *grouped(faces, count))
    _fill_pattern(pattern, twins, np.full(count, -1, np.int32))
    return pattern._replace(columns=columns[: starts[-1]].copy())


@exact_kernel
def _fill_pattern(pattern: Pattern, twins: np.ndarray, last_row: np.ndarray) -> None:
    hinges, faces, places, starts, columns, leaving_starts, leaving = pattern
    hinge = entry = 0
    for edge in range(len(twins)):
        twin = twins[edge]
        if twin > edge:
            hinges[hinge, 0], hinges[hinge, 2] = origin(faces, edge), origin(faces, previous_half_edge(edge))
            hinges[hinge, 1], hinges[hinge, 3] = origin(faces, twin), origin(faces, previous_half_edge(twin))
            places[edge], places[twin], hinge = 4 * hinge, 4 * hinge + 1, hinge + 1
    for vertex in range(len(last_row)):
        columns[entry], last_row[vertex], entry = vertex, vertex, entry + 1
        for index in range(leaving_starts[vertex], leaving_starts[vertex + 1]):
            far = next_half_edge(leaving[index])
            beyond = far if twins[far] == BORDER else previous_half_edge(twins[far])
            for edge in (far, next_half_edge(far), beyond):
                other = np.uint32(origin(faces, edge))
                columns[np.uint32(entry)] = other  # it stays only if it is new, which needs no branch
                entry += last_row[other] != vertex
                last_row[other] = vertex
        starts[vertex + 1] = entry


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
            scratch = np.empty(count, np.uint32), np.empty((np.diff(pattern.starts).max(), IDENTITY + 1))
            _assemble_rows(first, stop, pattern, *terms, directions, *scratch, blocks, gradient)

        for_ranges(assemble, count)
        hessian = sparse.bsr_array((blocks, pattern.columns, pattern.starts), shape=(gradient.size,) * 2)
        return NormalEquations(hessian, gradient)


def summed(one: NormalEquations, other: NormalEquations) -> NormalEquations:
    return NormalEquations(one.hessian.tocsr() + other.hessian, one.gradient + other.gradient)


def unit_moves(metric: np.ndarray) -> np.ndarray:
    """For each metric [V, 3, 3], three moves as rows that are orthonormal under it: its Cholesky factor's inverse."""
    return thread_rows(_inverse_factors, metric)


def _inverse_factors(metric: np.ndarray) -> np.ndarray:
    (a, _, _), (b, c, _), (d, e, f) = np.linalg.cholesky(metric).transpose(1, 2, 0)
    zero = np.zeros(len(metric))
    rows = 1 / a, zero, zero, -b / (a * c), 1 / c, zero, (b / c * e - d) / (a * f), -e / (c * f), 1 / f
    return np.stack(rows, -1).reshape(-1, 3, 3)


def displaced(vertices: np.ndarray, directions: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The `vertices` [V, 3], moved by the unknowns `x` [V·D] along their `directions` [V, D, 3]."""
    moved, amounts = np.empty(vertices.shape), read_only(x.reshape(directions.shape[:2]), float)
    _displace(read_only(vertices, float), read_only(directions.reshape(-1, 3), float), amounts, moved)
    return moved


@exact_kernel
def _displace(vertices: np.ndarray, directions: np.ndarray, x: np.ndarray, moved: np.ndarray) -> None:
    moves = x.shape[1]
    for vertex in range(len(vertices)):
        move = 0.0, 0.0, 0.0
        for unknown in range(moves):
            move = along(move, row(directions, moves * vertex + unknown), x[vertex, unknown])
        set_row(moved, vertex, along(row(vertices, vertex), move, 1.0))


@inlined
def _add_hinge(
    hinges: np.ndarray, factors: np.ndarray, residuals: np.ndarray, place: int, slots: np.ndarray, sums: np.ndarray,
    slope: Vector,
) -> Vector:  # fmt: skip
    """Adds to the blocks of one corner's row. Returns `slope` plus that corner's gradient."""
    hinge = np.uint32(place >> 2)
    weight = residuals[hinge, 3] * factors[hinge, place & 3]
    for other in range(4):
        sums[slots[np.uint32(hinges[hinge, other])], IDENTITY] += weight * factors[hinge, other]
    return along(slope, row(residuals, place >> 2), weight)


@inlined
def _add_face(
    vertices: np.ndarray, faces: np.ndarray, moments: np.ndarray, edge: int, slots: np.ndarray, sums: np.ndarray,
    slope: Vector,
) -> Vector:  # fmt: skip
    """As `_add_hinge`, for the corner of a face at which a half-edge starts."""
    face, corner = np.uint32(edge // 3), np.uint32(edge % 3)
    x, y, z = area_normal(triangle(vertices, faces, face))
    outer = x * x, y * y, z * z, x * y, x * z, y * z
    for other in range(3):
        slot, moment = slots[np.uint32(faces[face, other])], moments[face, 3 + SYMMETRIC[corner, other]]
        for term in range(6):
            sums[slot, term] += moment * outer[term]
    return along(slope, (x, y, z), moments[face, corner])


@inlined
def _pull_back(
    sums: np.ndarray, slot: int, directions: np.ndarray, one: int, other: int, moves: int, blocks: np.ndarray, at: int
) -> None:
    """Turns the block of two vertices from world coordinates into their unknowns."""
    mine, entry = np.uint64(slot), np.uint64(at)
    xx, yy, zz = (
        sums[mine, 0] + sums[mine, IDENTITY],
        sums[mine, 1] + sums[mine, IDENTITY],
        sums[mine, 2] + sums[mine, IDENTITY],
    )
    xy, xz, yz = sums[mine, 3], sums[mine, 4], sums[mine, 5]
    for j in range(MOST_MOVES):  # a fixed count, so that both loops are unrolled
        if j < moves:
            theirs = row(directions, moves * other + j)
            pushed = dot((xx, xy, xz), theirs), dot((xy, yy, yz), theirs), dot((xz, yz, zz), theirs)
            for i in range(MOST_MOVES):
                if i < moves:
                    blocks[entry, i, j] = dot(row(directions, moves * one + i), pushed)


@exact_kernel
def _assemble_rows(
    first: int, stop: int, pattern: Pattern, vertices: np.ndarray, own: np.ndarray, moments: np.ndarray,
    factors: np.ndarray, residuals: np.ndarray, directions: np.ndarray, slots: np.ndarray, sums: np.ndarray,
    blocks: np.ndarray, gradient: np.ndarray,
) -> None:  # fmt: skip
    """Each row gathers its own terms, so that threads can share the rows. `slots` [V] and `sums` are scratch."""
    hinges, faces, places, starts, columns, leaving_starts, leaving = pattern
    moves = blocks.shape[1]
    for vertex in range(first, stop):
        start, size = starts[vertex], starts[vertex + 1] - starts[vertex]
        for slot in range(size):
            slots[np.uint32(columns[start + slot])] = slot
            for term in range(IDENTITY + 1):
                sums[slot, term] = 0.0
        for term in range(6):
            sums[slots[vertex], term] = own[vertex, 3 + term]
        slope = row(own, vertex)
        for index in range(leaving_starts[vertex], leaving_starts[vertex + 1]):
            edge = leaving[index]
            for turn in range(2 if len(factors) else 0):  # as the end of one hinge, and a corner opposite another
                place = places[next_half_edge(edge) if turn else edge]
                if place != BORDER:
                    slope = _add_hinge(hinges, factors, residuals, place + 2 * turn, slots, sums, slope)
            if len(moments):
                slope = _add_face(vertices, faces, moments, edge, slots, sums, slope)
        for slot in range(size):
            _pull_back(sums, slot, directions, vertex, columns[start + slot], moves, blocks, start + slot)
        for unknown in range(moves * vertex, moves * vertex + moves):
            gradient[unknown] = dot(row(directions, unknown), slope)
