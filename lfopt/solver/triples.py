"""Conjugate gradients for sparse matrices of 3 × 3 blocks, such as those of a mesh's vertices."""

from dataclasses import dataclass

import numpy as np

from lfopt.jit import kernel
from lfopt.solver.problem import Array, NormalEquations
from lfopt.threads import for_ranges

SHARED_ROWS = 8000  # of blocks, from which threads pay


@dataclass(frozen=True)
class TripleConjugateGradient:
    """As `ConjugateGradient`, for a SciPy BSR matrix in single precision, and preconditioned by its diagonal blocks."""

    tolerance: float
    max_iterations: int

    def solve(self, equations: NormalEquations, damping: Array) -> Array:
        matrix = equations.hessian
        count = len(matrix.indptr) - 1
        on_diagonal = matrix.indices == np.repeat(np.arange(count), np.diff(matrix.indptr))
        inverses = np.linalg.inv(matrix.data[on_diagonal] + damping.reshape(-1, 3, 1) * np.eye(3))
        starts, columns = (np.asarray(each, np.int32).view(np.uint32) for each in (matrix.indptr, matrix.indices))
        rows = starts, columns, matrix.data, damping.reshape(-1, 3)
        residual = -equations.gradient.reshape(-1, 3)
        solution, direction, product = np.zeros((3, count, 3))
        energy = _advance(0.0, 1.0, inverses, product, solution, residual, direction)
        goal = self.tolerance**2 * energy
        for _ in range(self.max_iterations):
            if energy <= goal:
                break
            if count < SHARED_ROWS:
                _multiply(0, count, *rows, direction, product)
            else:
                for_ranges(_multiply, count, *rows, direction, product)
            curvature = float(np.einsum("vx,vx->", direction, product))
            if not 0 < curvature < np.inf:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            energy = _advance(energy / curvature, energy, inverses, product, solution, residual, direction)
        return solution.ravel()


@kernel
def _multiply(
    first: int, stop: int, starts: np.ndarray, columns: np.ndarray, blocks: np.ndarray, damping: Array, vector: Array,
    product: Array,
) -> None:  # fmt: skip
    values, flat = blocks.reshape(-1), vector.reshape(-1)
    for row in range(first, stop):
        a, b, c = damping[row, 0] * vector[row, 0], damping[row, 1] * vector[row, 1], damping[row, 2] * vector[row, 2]
        for entry in range(starts[row], starts[row + 1]):
            at, column = 9 * np.int64(entry), 3 * np.int64(columns[entry])
            x, y, z = flat[column], flat[column + 1], flat[column + 2]
            a += values[at] * x + values[at + 1] * y + values[at + 2] * z
            b += values[at + 3] * x + values[at + 4] * y + values[at + 5] * z
            c += values[at + 6] * x + values[at + 7] * y + values[at + 8] * z
        product[row, 0], product[row, 1], product[row, 2] = a, b, c


@kernel
def _advance(
    length: float, energy: float, inverses: Array, product: Array, solution: Array, residual: Array, direction: Array
) -> float:
    """Steps along the direction and turns it. Returns the new energy. `product` serves as scratch."""
    remaining = 0.0
    for row in range(len(residual)):
        x, y = residual[row, 0] - length * product[row, 0], residual[row, 1] - length * product[row, 1]
        z = residual[row, 2] - length * product[row, 2]
        residual[row, 0], residual[row, 1], residual[row, 2] = x, y, z
        for axis in range(3):
            product[row, axis] = inverses[row, axis, 0] * x + inverses[row, axis, 1] * y + inverses[row, axis, 2] * z
        remaining += x * product[row, 0] + y * product[row, 1] + z * product[row, 2]
    turn = remaining / energy
    for row in range(len(residual)):
        for axis in range(3):
            solution[row, axis] += length * direction[row, axis]
            direction[row, axis] = product[row, axis] + turn * direction[row, axis]
    return remaining
