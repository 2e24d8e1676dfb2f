"""Preconditioned conjugate gradients (Nocedal and Wright, algorithm 5.3), and their system for any sparse matrix."""

from typing import Any, Protocol

import numpy as np

from lfopt.jit import exact_kernel, kernel
from lfopt.solver.factors import as_csr
from lfopt.solver.problem import Array
from lfopt.threads import for_ranges

CHUNK_ROWS = 8192  # rows per partial sum; fixed, so that the number of threads cannot change the order of additions


class LinearSystem(Protocol):
    """A symmetric positive definite matrix A and its preconditioner M. Each method returns vectorᵀ·out."""

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> float:
        """Sets out = A·vector."""

    def precondition(self, vector: np.ndarray, out: np.ndarray) -> float:
        """Sets out = M⁻¹·vector."""


def conjugate_gradient(
    system: LinearSystem, right: np.ndarray, tolerance: float, max_iterations: int, guess: Array | None = None
) -> Array:
    """Solves A·x = `right` from `guess`, or else from 0, working in the precision of `right`.

    It stops once the residual is at most `tolerance` times `right`, both measured in the norm of M⁻¹.
    """
    scalar, residual = right.dtype.type, right.copy()
    solution, direction, scratch = (np.zeros_like(right) for _ in range(3))
    squared_norm = system.precondition(residual, direction)
    goal = tolerance**2 * squared_norm
    if guess is not None:
        solution[:] = guess
        system.multiply(solution, scratch)
        residual -= scratch
        squared_norm = system.precondition(residual, direction)
    for _ in range(max_iterations):
        if squared_norm <= goal:
            break
        curvature = system.multiply(direction, scratch)
        if not 0 < curvature < np.inf:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        alpha = scalar(squared_norm / curvature)
        _subtract_scaled(residual, alpha, scratch)
        previous, squared_norm = squared_norm, system.precondition(residual, scratch)
        _advance(solution, alpha, direction, scalar(squared_norm / previous), scratch)
    return solution.astype(np.float64, copy=False)


@exact_kernel
def _subtract_scaled(residual: np.ndarray, alpha: np.floating, product: np.ndarray) -> None:
    for row in range(len(residual)):
        residual[row] -= alpha * product[row]


@exact_kernel
def _advance(
    solution: np.ndarray, alpha: np.floating, direction: np.ndarray, beta: np.floating, preconditioned: np.ndarray
) -> None:
    """Moves the solution along the direction, and replaces that by the next conjugate one."""
    for row in range(len(solution)):
        solution[row] += alpha * direction[row]
        direction[row] = preconditioned[row] + beta * direction[row]


class JacobiSystem:
    """matrix + diag(damping) as CSR in double precision, preconditioned by its diagonal."""

    def __init__(self, matrix: Any, damping: Array) -> None:
        matrix = as_csr(matrix)
        diagonal = matrix.diagonal() + damping
        if not ((diagonal > 0).all() and np.isfinite(matrix.data).all()):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        # Unsigned indices spare Numba the test for negative ones.
        starts, columns = (index.view(f"u{index.itemsize}") for index in (matrix.indptr, matrix.indices))
        self._rows, self._inverse = (starts, columns, matrix.data, damping), 1 / diagonal

    def multiply(self, vector: Array, out: Array) -> float:
        dots = np.empty(-(-len(vector) // CHUNK_ROWS))
        for_ranges(_multiply, len(dots), *self._rows, vector, out, dots)
        return float(dots.sum())

    def precondition(self, vector: Array, out: Array) -> float:
        return _scale(self._inverse, vector, out)


@exact_kernel
def _multiply(
    first_chunk: int, stop_chunk: int, starts: np.ndarray, columns: np.ndarray, values: Array, damping: Array,
    vector: Array, out: Array, dots: Array,
) -> None:  # fmt: skip
    """Fills the chunks' rows of `out`, and `dots` with each chunk's part of vectorᵀ·out."""
    for chunk in range(first_chunk, stop_chunk):
        dot = 0.0
        for row in range(chunk * CHUNK_ROWS, min((chunk + 1) * CHUNK_ROWS, len(vector))):
            total = damping[row] * vector[row]
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * vector[columns[entry]]
            out[row] = total
            dot += total * vector[row]
        dots[chunk] = dot


@kernel
def _scale(factors: Array, vector: Array, out: Array) -> float:
    dot = 0.0
    for row in range(len(vector)):
        out[row] = factors[row] * vector[row]
        dot += out[row] * vector[row]
    return dot
