"""Conversions and factorisations that the linear solvers share. SciPy is imported when one first runs."""

from typing import Any

import numpy as np

from lfopt.solver.problem import Array


def as_dense(matrix: Any) -> Array:
    """A new float64 array with the entries of a dense, sparse or partitioned matrix."""
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64)


def as_csr(matrix: Any) -> Any:
    """A dense, sparse or partitioned matrix as a float64 CSR array, shared where it already is one."""
    from scipy import sparse

    return sparse.csr_array(matrix.tocsr() if hasattr(matrix, "tocsr") else matrix, dtype=np.float64)


def block_diagonal(blocks: Array) -> Any:
    """The BSR array that has `blocks` [count, rows, columns] on its diagonal. Its `data` are those blocks."""
    from scipy import sparse

    count, rows, columns = blocks.shape
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), (count * rows, count * columns))


def damped(matrix: Any, damping: Array) -> Any:
    """matrix + diag(damping). A dense matrix is changed in place."""
    if isinstance(matrix, np.ndarray):
        matrix[np.diag_indices_from(matrix)] += damping
        return matrix
    from scipy import sparse

    return matrix + sparse.diags_array(damping)


def solve_positive_definite(matrix: Any, right: Array) -> Array:
    """Solves a sparse system by SuperLU, and a dense one by Cholesky's method, which overwrites `matrix`."""
    from scipy.linalg import cho_factor, cho_solve

    if not isinstance(matrix, np.ndarray):
        return factorize_sparse(matrix).solve(right)
    # The transpose is in Fortran's order, which spares LAPACK a copy.
    return cho_solve(cho_factor(matrix.T, overwrite_a=True, check_finite=False), right, check_finite=False)


def factorize_sparse(matrix: Any) -> Any:
    """A factor of a sparse symmetric positive definite matrix, with a method `solve`."""
    from scipy.sparse.linalg import splu

    try:
        # Pivoting on the diagonal keeps the symmetric ordering, and is stable for a positive definite matrix.
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


class BlockCholesky:
    """The factors L·Lᵀ of a damped block-diagonal matrix. `inverse_roots` holds each block's L⁻¹.

    A Schur complement formed as U − YᵀY, with Y = L⁻¹W, rounds far better than U − Wᵀ(V⁻¹W).
    """

    def __init__(self, blocks: Array, damping: Array) -> None:
        from lfopt.solver import block_kernels

        self.inverse_roots = np.zeros_like(blocks)
        if not block_kernels.inverse_roots(blocks, damping.reshape(blocks.shape[:2]), self.inverse_roots):
            raise np.linalg.LinAlgError("An eliminated block is not positive definite.")

    def whiten(self, vector: Array) -> Array:
        """L⁻¹·vector, with a row for each block."""
        return np.einsum("bij,bj->bi", self.inverse_roots, vector.reshape(self.inverse_roots.shape[:2]))

    def solve(self, vector: Array) -> Array:
        return np.einsum("bji,bj->bi", self.inverse_roots, self.whiten(vector)).ravel()
