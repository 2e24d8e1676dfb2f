"""The cost of a mesh's bends, and normal equations in the three coordinates of each vertex.

An edge costs its length times about its dihedral angle: the total variation of the normals, which flattens noise and
keeps creases, and is 0 on a plane at any slant. The angle comes from He and Schaefer's (2013) edge operator, which is
linear in the vertices while the faces keep their shapes.
"""

import numpy as np
from scipy import sparse

from lfopt.jit import exact_kernel, inlined, kernel
from lfopt.meshing.half_edges import following, origin, preceding, twin_edges, twin_of
from lfopt.meshing.vectors import Vector, area_normal, cross, dot, minus, row, triangle
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations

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
        four = edge, following(edge), preceding(edge), preceding(twin_of(twins, edge))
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
def _bending_cost(vertices: np.ndarray, corners: np.ndarray, factors: np.ndarray, weights: np.ndarray) -> float:
    cost = 0.0
    for hinge in range(len(corners)):
        bend = _bend(vertices, corners, factors, hinge)
        angle = np.sqrt(dot(bend, bend) + ROUNDED**2)
        loss = CREASE * np.log((CREASE + angle) / (CREASE + ROUNDED)) + FOLD_WEIGHT * max(angle - FOLDING, 0.0) ** 2
        cost += weights[hinge] * loss
    return cost


@inlined
def _slot(starts: np.ndarray, columns: np.ndarray, one: int, other: int) -> int:
    slot = starts[one]
    while columns[slot] != other:
        slot += 1
    return slot


@kernel
def _add_bends(
    vertices: np.ndarray, corners: np.ndarray, factors: np.ndarray, weights: np.ndarray, starts: np.ndarray,
    columns: np.ndarray, blocks: np.ndarray, gradient: np.ndarray,
) -> None:  # fmt: skip
    for hinge in range(len(corners)):
        bend = _bend(vertices, corners, factors, hinge)
        angle = np.sqrt(dot(bend, bend) + ROUNDED**2)
        weight = weights[hinge] * (CREASE / (CREASE + angle) + 2 * FOLD_WEIGHT * max(angle - FOLDING, 0.0)) / angle
        for i in range(4):
            for axis in range(3):
                gradient[corners[hinge, i], axis] += weight * factors[hinge, i] * bend[axis]
            for j in range(4):
                slot = _slot(starts, columns, corners[hinge, i], corners[hinge, j])
                for axis in range(3):
                    blocks[slot, axis] += weight * factors[hinge, i] * factors[hinge, j]


@kernel
def _add_faces(
    vertices: np.ndarray, faces: np.ndarray, moments: np.ndarray, starts: np.ndarray, columns: np.ndarray,
    blocks: np.ndarray, gradient: np.ndarray,
) -> None:  # fmt: skip
    for face in range(len(moments)):
        x, y, z = area_normal(triangle(vertices, faces, face))
        outer = x * x, y * y, z * z, x * y, x * z, y * z
        for i in range(3):
            for axis, part in enumerate((x, y, z)):
                gradient[faces[face, i], axis] += moments[face, i] * part
            for j in range(3):
                slot = _slot(starts, columns, faces[face, i], faces[face, j])
                for term in range(6):
                    blocks[slot, term] += moments[face, 3 + _PAIRS[i, j]] * outer[term]


@kernel
def _change_basis(
    starts: np.ndarray, columns: np.ndarray, blocks: np.ndarray, own: np.ndarray, bases: np.ndarray, changed: np.ndarray
) -> None:
    for vertex in range(len(bases)):
        for slot in range(starts[vertex], starts[vertex + 1]):
            other = columns[slot]
            for term in range(6 if other == vertex else 0):
                blocks[slot, term] += own[vertex, 3 + term]
            xx, yy, zz, xy, xz, yz = (
                blocks[slot, 0],
                blocks[slot, 1],
                blocks[slot, 2],
                blocks[slot, 3],
                blocks[slot, 4],
                blocks[slot, 5],
            )
            for j in range(3):
                theirs = bases[other, j, 0], bases[other, j, 1], bases[other, j, 2]
                pushed = dot((xx, xy, xz), theirs), dot((xy, yy, yz), theirs), dot((xz, yz, zz), theirs)
                for i in range(3):
                    changed[slot, i, j] = dot((bases[vertex, i, 0], bases[vertex, i, 1], bases[vertex, i, 2]), pushed)


class Bending:
    """The bends of meshes near `mesh`. An edge weighs its length under `metric` [V, 3, 3], times `stiffness` [V]."""

    def __init__(self, mesh: Mesh, metric: np.ndarray, stiffness: np.ndarray) -> None:
        self._faces, twins = mesh.faces, twin_edges(mesh.faces)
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
        groups = sparse.csr_array((np.ones(len(members), bool), members, sizes.cumsum()), shape=(len(sizes) - 1, count))
        pattern = sparse.csr_array(groups.T @ groups)
        self._pattern = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)

    def cost(self, vertices: np.ndarray) -> float:
        return _bending_cost(vertices, *self._hinges)

    def equations(
        self, vertices: np.ndarray, moments: np.ndarray, own: np.ndarray, bases: np.ndarray
    ) -> NormalEquations:
        """The bends' equations plus others, in unknowns that move each vertex along the three rows of its `bases`.

        Args:
            moments: Terms in the moves of each face along its normal, as from `Backend.face_moments`, or none.
            own: Terms of single vertices [V, 9]: the gradient, then the Hessian as xx, yy, zz, xy, xz, yz.
        """
        starts, columns = self._pattern
        blocks, gradient = np.zeros((len(columns), 6)), own[:, :3].copy()
        _add_bends(vertices, *self._hinges, starts, columns, blocks, gradient)
        _add_faces(vertices, self._faces, moments, starts, columns, blocks, gradient)
        changed = np.empty((len(columns), 3, 3), np.float32)
        _change_basis(starts, columns, blocks, own, bases, changed)
        hessian = sparse.bsr_array((changed, columns, starts), shape=(gradient.size,) * 2)
        return NormalEquations(hessian, np.einsum("vdx,vx->vd", bases, gradient).ravel())


def unit_moves(metric: np.ndarray) -> np.ndarray:
    """For each metric [V, 3, 3], three moves as rows that are orthonormal under it."""
    return np.linalg.inv(np.linalg.cholesky(metric))
