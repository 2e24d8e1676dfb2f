"""Conjugate gradients for sparse matrices of 3 × 3 blocks, such as those of a mesh's vertices."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfopt.jit import exact_kernel
from lfopt.solver.conjugate import conjugate_gradient
from lfopt.solver.problem import Array, NormalEquations
from lfopt.threads import for_ranges

THREADED_ROWS = 8000  # rows of blocks; a smaller product is done before threads would have started


@dataclass(frozen=True)
class TripleConjugateGradient:
    """As `ConjugateGradient`, for a SciPy BSR matrix in single precision, and preconditioned by its diagonal blocks."""

    tolerance: float
    max_iterations: int

    def solve(self, equations: NormalEquations, damping: Array, guess: Array | None = None) -> Array:
        """A `guess` at the solution saves iterations."""
        system, right = _BlockJacobiSystem(equations.hessian, damping), -equations.gradient.astype(np.float32)
        return conjugate_gradient(system, right, self.tolerance, self.max_iterations, guess)


class _BlockJacobiSystem:
    def __init__(self, matrix: Any, damping: Array) -> None:
        starts, columns = (np.asarray(each, np.int32).view(np.uint32) for each in (matrix.indptr, matrix.indices))
        self._rows = starts, columns, matrix.data.reshape(-1), damping.astype(np.float32)
        self._inverses = np.empty((len(starts) - 1, 6), np.float32)
        for_ranges(_invert_diagonal, len(self._inverses), *self._rows, self._inverses)

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> float:
        count = len(self._inverses)
        if count < THREADED_ROWS:
            _multiply(0, count, *self._rows, vector, out)
        else:
            for_ranges(_multiply, count, *self._rows, vector, out)
        return float(np.dot(vector, out))

    def precondition(self, vector: np.ndarray, out: np.ndarray) -> float:
        return _apply_inverses(self._inverses, vector, out)


@exact_kernel
def _invert_diagonal(
    first: int, stop: int, starts: np.ndarray, columns: np.ndarray, blocks: np.ndarray, damping: np.ndarray,
    inverses: np.ndarray,
) -> None:  # fmt: skip
    """Each damped diagonal block's inverse, by cofactors, as xx, yy, zz, xy, xz, yz."""
    for row in range(first, stop):
        xx, yy, zz = np.float64(damping[3 * row]), np.float64(damping[3 * row + 1]), np.float64(damping[3 * row + 2])
        xy = xz = yz = 0.0
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                at = 9 * np.int64(entry)
                xx, yy, zz = xx + blocks[at], yy + blocks[at + 4], zz + blocks[at + 8]
                xy, xz, yz = xy + blocks[at + 1], xz + blocks[at + 2], yz + blocks[at + 5]
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        scale = 1 / (xx * a + xy * b + xz * c)
        for term, cofactor in enumerate((a, xx * zz - xz * xz, xx * yy - xy * xy, b, c, xy * xz - xx * yz)):
            inverses[row, term] = cofactor * scale


@exact_kernel  # with fast math, LLVM would vectorise the inner loop by gathers, which take four times as long
def _multiply(
    first: int, stop: int, starts: np.ndarray, columns: np.ndarray, blocks: np.ndarray, damping: np.ndarray,
    vector: np.ndarray, product: np.ndarray,
) -> None:  # fmt: skip
    for row in range(first, stop):
        ours = 3 * row
        a, b = damping[ours] * vector[ours], damping[ours + 1] * vector[ours + 1]
        c = damping[ours + 2] * vector[ours + 2]
        for entry in range(starts[row], starts[row + 1]):
            at, column = 9 * np.int64(np.uint32(entry)), 3 * np.int64(columns[entry])
            x, y, z = vector[column], vector[column + 1], vector[column + 2]
            a += blocks[at] * x + blocks[at + 1] * y + blocks[at + 2] * z
            b += blocks[at + 3] * x + blocks[at + 4] * y + blocks[at + 5] * z
            c += blocks[at + 6] * x + blocks[at + 7] * y + blocks[at + 8] * z
        product[ours], product[ours + 1], product[ours + 2] = a, b, c


@exact_kernel
def _apply_inverses(inverses: np.ndarray, vector: np.ndarray, out: np.ndarray) -> float:
    dot = 0.0
    for row in range(len(inverses)):
        at = 3 * row
        x, y, z = vector[at], vector[at + 1], vector[at + 2]
        a = inverses[row, 0] * x + inverses[row, 3] * y + inverses[row, 4] * z
        b = inverses[row, 3] * x + inverses[row, 1] * y + inverses[row, 5] * z
        c = inverses[row, 4] * x + inverses[row, 5] * y + inverses[row, 2] * z
        out[at], out[at + 1], out[at + 2] = a, b, c
        dot += x * a + y * b + z * c
    return dot
