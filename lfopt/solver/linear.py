"""Solvers for the damped normal equations. SciPy and Numba are imported when a solver first runs."""

from dataclasses import dataclass

import numpy as np

from lfopt.errors import InputError
from lfopt.solver.factors import as_csr, as_dense, damped, solve_positive_definite
from lfopt.solver.partitioned import PartitionedMatrix, SchurComplement
from lfopt.solver.problem import Array, LinearSolver, NormalEquations

LARGEST_DENSE = 400  # unknowns up to which a sparse matrix is factorised faster as a dense one
LARGEST_DIRECT = 30_000  # unknowns from which the fill of a sparse factor costs more than iterating


@dataclass(frozen=True)
class DenseCholesky:
    """Exact; for up to a few thousand unknowns."""

    def solve(self, equations: NormalEquations, damping: Array) -> Array:
        return solve_positive_definite(damped(as_dense(equations.hessian), damping), -equations.gradient)


@dataclass(frozen=True)
class SparseDirect:
    """Exact; SuperLU with a symmetric minimum-degree ordering."""

    def solve(self, equations: NormalEquations, damping: Array) -> Array:
        return solve_positive_definite(damped(as_csr(equations.hessian), damping), -equations.gradient)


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
        from lfopt.solver.conjugate import JacobiSystem, conjugate_gradient

        right = -np.asarray(equations.gradient, dtype=np.float64)
        return conjugate_gradient(JacobiSystem(equations.hessian, damping), right, self.tolerance, self.max_iterations)


def choose_solver(equations: NormalEquations) -> LinearSolver:
    if isinstance(equations.hessian, PartitionedMatrix):
        return SchurComplement()
    size = len(equations.gradient)
    if isinstance(equations.hessian, np.ndarray) or size <= LARGEST_DENSE:
        return DenseCholesky()
    return SparseDirect() if size <= LARGEST_DIRECT else ConjugateGradient()
