"""JᵀJ split into kept and eliminated unknowns, and the Schur complement that solves it.

    ⎡ U  Wᵀ ⎤ ⎡ x ⎤ = ⎡ a ⎤        (U − Wᵀ V⁻¹ W) x = a − Wᵀ V⁻¹ b
    ⎣ W  V  ⎦ ⎣ y ⎦   ⎣ b ⎦                       y = V⁻¹ (b − W x)

The kept unknowns x come first in every vector, and the eliminated ones y follow (de França et al., equations 12
and 13). `PartitionedMatrix` does this algebra. Its subclasses differ in how they store W, and supply its products.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lfopt.solver.factors import as_csr, as_dense, damped, factorize_sparse, solve_positive_definite
from lfopt.solver.problem import Array, NormalEquations

COLUMNS_AT_ONCE = 32  # columns of V⁻¹W that are held at a time; it is dense, so all of it may not fit in memory


class Reduced(NamedTuple):
    """The system of the kept unknowns alone, and the function that gives the eliminated ones from its solution."""

    matrix: Any
    right: Array
    back_substitute: Callable[[Array], Array]


class PartitionedMatrix(ABC):
    """A JᵀJ that `SchurComplement` can solve. `kept` is U, dense or sparse, and `eliminated` is V, sparse."""

    kept: Any
    eliminated: Any

    @abstractmethod
    def _eliminate(self, damping: Array, b: Array) -> tuple[Any, Any, Array]:
        """For the damped V: a factor with a method `solve`, WᵀV⁻¹W (sparse if U is) and WᵀV⁻¹b."""

    @abstractmethod
    def _coupling_product(self, x: Array) -> Array:
        """W·x."""

    @abstractmethod
    def _absolute_coupling_products(self, x: Array, y: Array) -> tuple[Array, Array]:
        """|W|ᵀ·y and |W|·x."""

    @abstractmethod
    def _sparse_coupling(self) -> Any:
        """W as one sparse matrix."""

    def _split(self, vector: Array) -> list[Array]:
        return np.split(vector, [self.kept.shape[0]])

    def reduce(self, damping: Array, right: Array) -> Reduced:
        """Eliminates y from (JᵀJ + diag(damping)) (x, y) = right."""
        (kept_damping, eliminated_damping), (a, b) = self._split(damping), self._split(right)
        factor, from_matrix, from_right = self._eliminate(eliminated_damping, b)
        complement = damped(self.kept - from_matrix, kept_damping)
        return Reduced(complement, a - from_right, lambda x: factor.solve(b - self._coupling_product(x)))

    def diagonal(self) -> Array:
        return np.concatenate([self.kept.diagonal(), self.eliminated.diagonal()])

    def absolute_product(self, vector: Array) -> Array:
        x, y = self._split(vector)
        upper, lower = self._absolute_coupling_products(x, y)
        return np.concatenate([abs(self.kept) @ x + upper, lower + abs(self.eliminated) @ y])

    def tocsr(self) -> Any:
        from scipy import sparse

        coupling = self._sparse_coupling()
        return sparse.block_array([[as_csr(self.kept), coupling.T], [coupling, self.eliminated]]).tocsr()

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

    def _eliminate(self, damping: Array, b: Array) -> tuple[Any, Array, Array]:
        factor = factorize_sparse(damped(as_csr(self.eliminated), damping))
        coupling = self.coupling.tocsc() if hasattr(self.coupling, "tocsc") else self.coupling
        product = np.empty(self.kept.shape)
        for start in range(0, len(product), COLUMNS_AT_ONCE):
            columns = slice(start, start + COLUMNS_AT_ONCE)
            product[:, columns] = coupling.T @ factor.solve(as_dense(coupling[:, columns]))
        return factor, product, coupling.T @ factor.solve(b)

    def _coupling_product(self, x: Array) -> Array:
        return self.coupling @ x

    def _absolute_coupling_products(self, x: Array, y: Array) -> tuple[Array, Array]:
        sizes = abs(self.coupling)
        return sizes.T @ y, sizes @ x

    def _sparse_coupling(self) -> Any:
        return as_csr(self.coupling)
