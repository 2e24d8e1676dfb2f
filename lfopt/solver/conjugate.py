"""Preconditioned conjugate gradients on a sparse matrix, in two fused passes over memory per iteration."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfopt.jit import exact_kernel, kernel
from lfopt.solver.factors import as_csr
from lfopt.solver.problem import Array
from lfopt.threads import for_ranges

# Sums are formed for each run of this many rows and then added up, so that threads cannot reorder them.
CHUNK_ROWS = 8192


def conjugate_gradient(matrix: Any, damping: Array, right: Array, tolerance: float, max_iterations: int) -> Array:
    """An approximate solution of (matrix + diag(damping)) x = right, starting from 0."""
    matrix = as_csr(matrix)
    diagonal = matrix.diagonal() + damping
    if not ((diagonal > 0).all() and np.isfinite(matrix.data).all()):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    # Unsigned indices spare Numba the test for negative ones.
    rows = tuple(index.view(f"u{index.itemsize}") for index in (matrix.indptr, matrix.indices))
    inverse = 1 / diagonal
    residual = np.array(right, dtype=np.float64)
    solution, product, direction = np.zeros_like(residual), np.empty_like(residual), inverse * residual
    curvatures = np.empty(-(-len(residual) // CHUNK_ROWS))
    energy = float(np.sum(residual * direction))
    goal = tolerance**2 * energy
    for _ in range(max_iterations):
        if energy <= goal:
            break
        for_ranges(_multiply, len(curvatures), *rows, matrix.data, damping, direction, product, curvatures)
        curvature = float(curvatures.sum())
        if not 0 < curvature < np.inf:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        energy = _advance(energy, curvature, inverse, product, solution, residual, direction)
    return solution


@exact_kernel
def _multiply(
    first_chunk: int,
    last_chunk: int,
    starts: NDArray[Any],
    columns: NDArray[Any],
    values: Array,
    damping: Array,
    vector: Array,
    product: Array,
    curvatures: Array,
) -> None:
    """product = (matrix + diag(damping))·vector, and each chunk's share of vectorᵀ·product."""
    for chunk in range(first_chunk, last_chunk):
        curvature = 0.0
        for row in range(chunk * CHUNK_ROWS, min((chunk + 1) * CHUNK_ROWS, len(vector))):
            total = damping[row] * vector[row]
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * vector[columns[entry]]
            product[row] = total
            curvature += total * vector[row]
        curvatures[chunk] = curvature


@kernel
def _advance(
    energy: float, curvature: float, inverse: Array, product: Array, solution: Array, residual: Array, direction: Array
) -> float:
    """Steps along the direction and turns it. Returns the new energy, residualᵀ·inverse·residual."""
    length = energy / curvature
    remaining = 0.0
    for row in range(len(residual)):
        residual[row] -= length * product[row]
        remaining += residual[row] * residual[row] * inverse[row]
    turn = remaining / energy
    for row in range(len(residual)):
        solution[row] += length * direction[row]
        direction[row] = inverse[row] * residual[row] + turn * direction[row]
    return remaining
