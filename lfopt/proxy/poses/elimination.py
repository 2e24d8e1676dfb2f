"""JᵀJ in poses and facets. Its Schur complement stays sparse, so time and memory are linear in the number of views."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lfopt.solver.factors import BlockCholesky, block_diagonal
from lfopt.solver.partitioned import PartitionedMatrix


@dataclass(frozen=True, eq=False)
class PoseMatrix(PartitionedMatrix):
    """The 6 unknowns of each of C cameras are kept, and the 3 of each of a camera's N facets are eliminated.

    A facet depends only on how its host's P partners move against the host, so W is stored as the product
    block_diagonal(`coupling`)·`relative`. Taking the factors' absolute values makes `absolute_product` an upper bound.

    Attributes:
        coupling: Between each host's facets and its partners' relative moves, [C, 3N, 6P].
        relative: From the cameras' moves to those relative moves; sparse, [6PC, 6C].
    """

    kept: sparse.sparray
    eliminated: sparse.bsr_array
    coupling: np.ndarray
    relative: sparse.sparray

    def _eliminate(self, damping: np.ndarray, b: np.ndarray) -> tuple[BlockCholesky, sparse.sparray, np.ndarray]:
        factor, products = BlockCholesky(self.eliminated.data, damping), []
        for coupling, roots in zip(self.coupling, np.split(factor.inverse_roots, len(self.coupling)), strict=True):
            whitened = (roots @ coupling.reshape(len(roots), 3, -1)).reshape(coupling.shape)
            products.append(whitened.T @ whitened)
        matrix = self.relative.T @ block_diagonal(np.array(products)).tocsr() @ self.relative
        return factor, matrix, self.relative.T @ _by_host(self.coupling.mT, factor.solve(b))

    def _coupling_product(self, x: np.ndarray) -> np.ndarray:
        return _by_host(self.coupling, self.relative @ x)

    def _absolute_coupling_products(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coupling, relative = abs(self.coupling), abs(self.relative)
        return relative.T @ _by_host(coupling.mT, y), _by_host(coupling, relative @ x)

    def _sparse_coupling(self) -> sparse.sparray:
        return block_diagonal(self.coupling).tocsr() @ self.relative


def _by_host(blocks: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """block_diagonal(blocks)·vector."""
    return np.einsum("cij,cj->ci", blocks, vector.reshape(len(blocks), -1)).ravel()
