"""Factorisations that the linear solvers share. SciPy is imported when one first runs."""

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


def solve_positive_definite(matrix: Array, right: Array) -> Array:
    """Solves by Cholesky's method from the lower triangle, overwriting `matrix`."""
    from scipy.linalg import cho_factor, cho_solve

    # The transpose is in Fortran's order, which spares LAPACK a copy.
    return cho_solve(cho_factor(matrix.T, overwrite_a=True, check_finite=False), right, check_finite=False)


def factorize_sparse(matrix: Any, damping: Array) -> Any:
    """A factor of the symmetric positive definite matrix + diag(damping), with a method `solve`."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    damped = (as_csr(matrix) + sparse.diags_array(damping)).tocsc()
    try:
        # Pivoting on the diagonal keeps the symmetric ordering, and is stable for a positive definite matrix.
        return splu(damped, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
