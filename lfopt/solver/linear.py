"""Solvers for the damped normal equations. SciPy and Numba are imported when a solver first runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.solver.problem import Array, LinearSolver, NormalEquations

LARGEST_DENSE = 400  # unknowns up to which a sparse matrix is factorised faster as a dense one
LARGEST_DIRECT = 30_000  # unknowns from which the fill of a sparse factor costs more than iterating


def as_dense(matrix: Any) -> Array:
    """A new float64 array with the entries of a dense, sparse or partitioned matrix."""
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64)


def solve_positive_definite(matrix: Array, right: Array) -> Array:
    """Solves by Cholesky's method from the lower triangle, overwriting `matrix`."""
    from scipy.linalg import cho_factor, cho_solve

    # The transpose is in Fortran's order, which spares LAPACK a copy.
    return cho_solve(cho_factor(matrix.T, overwrite_a=True, check_finite=False), right, check_finite=False)


def factorize_sparse(matrix: Any, damping: Array) -> Any:
    """A factor of the symmetric positive definite matrix + diag(damping), with a method `solve`."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    damped = sparse.csc_array(matrix, dtype=np.float64) + sparse.diags_array(damping, format="csc")
    try:
        # Pivoting on the diagonal keeps the symmetric ordering, and is stable for a positive definite matrix.
        return splu(damped, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


@dataclass(frozen=True)
class DenseCholesky:
    """Exact; for up to a few thousand unknowns."""

    def solve(self, equations: NormalEquations, damping: Array) -> Array:
        matrix = as_dense(equations.hessian)
        matrix[np.diag_indices_from(matrix)] += damping
        return solve_positive_definite(matrix, -equations.gradient)


@dataclass(frozen=True)
class SparseDirect:
    """Exact; SuperLU with a symmetric minimum-degree ordering."""

    def solve(self, equations: NormalEquations, damping: Array) -> Array:
        return factorize_sparse(equations.hessian, damping).solve(-equations.gradient)


@dataclass(frozen=True)
class ConjugateGradient:
    """Jacobi-preconditioned conjugate gradients, for large sparse problems. The same bits on any number of threads.

    It stops when the preconditioned residual is `tolerance` of its start, or after `max_iterations`. A step cut
    short still minimises the model over a subspace, so the rules' predicted reductions hold for it.
    """

    tolerance: float = 1e-4
    max_iterations: int = 500

    def __post_init__(self) -> None:
        if not (0 <= self.tolerance < 1 and self.max_iterations >= 1):
            raise InputError(f"{self} needs a tolerance from 0 to below 1, and at least one iteration.")

    def solve(self, equations: NormalEquations, damping: Array) -> Array:
        from lfopt.solver.conjugate import conjugate_gradient

        return conjugate_gradient(equations.hessian, damping, -equations.gradient, self.tolerance, self.max_iterations)


def choose_solver(equations: NormalEquations) -> LinearSolver:
    size = len(equations.gradient)
    if isinstance(equations.hessian, np.ndarray) or size <= LARGEST_DENSE:
        return DenseCholesky()
    return SparseDirect() if size <= LARGEST_DIRECT else ConjugateGradient()
