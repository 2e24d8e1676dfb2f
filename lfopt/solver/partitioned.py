"""JᵀJ split into kept and eliminated unknowns, and the Schur complement that solves it.

    ⎡ U  Wᵀ ⎤ ⎡ kept       ⎤ = right        S = U − Wᵀ V⁻¹ W
    ⎣ W  V  ⎦ ⎣ eliminated ⎦

The kept unknowns come first in every vector. S is their matrix once the others are eliminated
(de França et al., equations 12 and 13).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lfopt.solver.factors import as_dense, factorize_sparse, solve_positive_definite
from lfopt.solver.problem import Array, NormalEquations

COLUMNS_AT_ONCE = 32  # of V⁻¹W, which is dense


class Reduced(NamedTuple):
    """The system of the kept unknowns alone, and the way from its solution to the eliminated ones."""

    matrix: Array
    right: Array
    back_substitute: Callable[[Array], Array]


class PartitionedMatrix(ABC):
    """A JᵀJ that `SchurComplement` can solve."""

    @abstractmethod
    def reduce(self, damping: Array, right: Array) -> Reduced:
        """Eliminates from (JᵀJ + diag(damping)) d = right."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def absolute_product(self, vector: Array) -> Array:
        """|JᵀJ| · vector."""

    @abstractmethod
    def tocsr(self) -> Any:
        """The whole matrix, for the other linear solvers."""

    def toarray(self) -> Array:
        return self.tocsr().toarray()


@dataclass(frozen=True)
class SchurComplement:
    """Exact; for a partitioned JᵀJ with up to a few thousand kept unknowns."""

    def solve(self, equations: NormalEquations, damping: Array) -> Array:
        if not isinstance(equations.hessian, PartitionedMatrix):
            raise TypeError("SchurComplement needs the equations from block_equations(), or a BorderedMatrix.")
        reduced = equations.hessian.reduce(damping, -equations.gradient)
        kept = solve_positive_definite(reduced.matrix, reduced.right)
        return np.concatenate([kept, reduced.back_substitute(kept)])


@dataclass(frozen=True, eq=False)
class BorderedMatrix(PartitionedMatrix):
    """One large sparse matrix with a thin border, such as mesh vertices bordered by camera poses.

    Attributes:
        kept: U, dense, [k, k].
        coupling: W, dense or sparse, [n, k].
        eliminated: V, sparse, [n, n].
    """

    kept: Array
    coupling: Any
    eliminated: Any

    def reduce(self, damping: Array, right: Array) -> Reduced:
        size = len(self.kept)
        factor = factorize_sparse(self.eliminated, damping[size:])
        coupling = self.coupling.tocsc() if hasattr(self.coupling, "tocsc") else self.coupling
        matrix = self.kept + np.diag(damping[:size])
        for start in range(0, size, COLUMNS_AT_ONCE):
            columns = slice(start, start + COLUMNS_AT_ONCE)
            matrix[:, columns] -= coupling.T @ factor.solve(as_dense(coupling[:, columns]))
        return Reduced(
            matrix,
            right[:size] - coupling.T @ factor.solve(right[size:]),
            lambda kept: factor.solve(right[size:] - coupling @ kept),
        )

    def diagonal(self) -> Array:
        return np.concatenate([self.kept.diagonal(), self.eliminated.diagonal()])

    def absolute_product(self, vector: Array) -> Array:
        kept, eliminated = np.split(vector, [len(self.kept)])
        coupling = abs(self.coupling)
        return np.concatenate(
            [abs(self.kept) @ kept + coupling.T @ eliminated, coupling @ kept + abs(self.eliminated) @ eliminated]
        )

    def tocsr(self) -> Any:
        from scipy import sparse

        coupling = sparse.csr_array(self.coupling)
        return sparse.block_array([[sparse.csr_array(self.kept), coupling.T], [coupling, self.eliminated]]).tocsr()
