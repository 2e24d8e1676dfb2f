"""How well a least-squares solution is determined, and whether the residuals agree with the stated noise."""

import logging
from dataclasses import dataclass

import numpy as np

from lfopt.solver.factors import as_dense
from lfopt.solver.partitioned import PartitionedMatrix
from lfopt.solver.problem import Array, NormalEquations

log = logging.getLogger(__name__)

# Singular values of the column-normalised J count as zero below this share of the largest. Central differences give
# J to about 1e-10. JᵀJ is good to about 1e-14, but holds their squares, so it resolves them only to about 1e-7.
JACOBIAN_RANK_TOLERANCE = 1e-9
NORMAL_RANK_TOLERANCE = 1e-6
NULL_SHARE = 1e-4  # a parameter is undetermined if this much of its unit axis lies in the null space


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The linearised uncertainty of a solution.

    Attributes:
        covariance: (JᵀN⁻¹J)⁻¹ for the noise covariance N. Where the noise is unknown it is (JᵀJ)⁻¹·RSS/dof.
            An undetermined parameter has an infinite variance and NaN covariances.
        rank: How many combinations of those parameters the data determine.
        chi_squared: The sum of the squared weighted residuals, which is twice the cost.
        degrees_of_freedom: The number of residuals less the rank of the whole problem.
        p_value: The chance of a χ² this large if model and noise are right. None where the noise is unknown.
    """

    covariance: Array
    rank: int
    chi_squared: float
    degrees_of_freedom: int
    p_value: float | None

    @property
    def standard_deviations(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def rank_deficient(self) -> bool:
        return self.rank < len(self.covariance)

    @property
    def undetermined(self) -> list[int]:
        """The parameters that can change without changing the residuals."""
        return np.flatnonzero(np.isinf(self.covariance.diagonal())).tolist()


def uncertainty(equations: NormalEquations, cost: float, residuals: int, *, known_noise: bool = False) -> Uncertainty:
    """The uncertainty at a minimum with these equations and this cost, over so many scalar `residuals`.

    `known_noise` says that the residuals were divided by their standard deviations. For partitioned equations the
    result covers the kept unknowns, with the others marginalised; a singular eliminated part raises `LinAlgError`.
    """
    size, hessian = len(equations.gradient), equations.hessian
    if isinstance(hessian, PartitionedMatrix):
        hessian = hessian.reduce(np.zeros(size), np.zeros(size)).matrix
    matrix = as_dense(hessian)
    lengths = _positive(np.sqrt(equations.diagonal()[: len(matrix)]))
    squares, axes = np.linalg.eigh(matrix / np.outer(lengths, lengths))
    singular = np.sqrt(squares.clip(0))
    # The threshold is at least that of the normalised diagonal, 1, since elimination may leave only rounding errors.
    singular[singular <= NORMAL_RANK_TOLERANCE * max(singular.max(), 1.0)] = 0
    return _summarise(singular, axes / lengths[:, None], axes, cost, residuals - (size - len(matrix)), known_noise)


def jacobian_uncertainty(jacobian: Array, cost: float, *, known_noise: bool) -> Uncertainty:
    """The uncertainty from a dense J itself, which keeps twice as many digits as JᵀJ does."""
    residuals, size = jacobian.shape
    lengths = _positive(np.linalg.norm(jacobian, axis=0))
    padded = np.vstack([jacobian / lengths, np.zeros((max(size - residuals, 0), size))])
    _, singular, rows = np.linalg.svd(padded, full_matrices=False)
    singular[singular <= JACOBIAN_RANK_TOLERANCE * singular.max()] = 0
    return _summarise(singular, rows.T / lengths[:, None], rows.T, cost, residuals, known_noise)


def _positive(lengths: Array) -> Array:
    return np.where(lengths > 0, lengths, 1.0)


def _summarise(
    singular: Array, directions: Array, axes: Array, cost: float, residuals: int, known_noise: bool
) -> Uncertainty:
    """`axes` holds the singular vectors of the normalised J as columns, `directions` the same in the units of x."""
    from scipy.special import chdtrc

    determined = singular > 0
    rank, chi_squared = int(determined.sum()), 2 * float(cost)
    freedom = residuals - rank
    root = directions[:, determined] / singular[determined]
    covariance = root @ root.T
    if not known_noise:
        covariance *= chi_squared / freedom if freedom > 0 else np.nan
    loose = np.flatnonzero(np.linalg.norm(axes[:, ~determined], axis=1) > NULL_SHARE)
    covariance[loose, :] = covariance[:, loose] = np.nan
    covariance[loose, loose] = np.inf
    if len(loose):
        log.warning("The problem has rank %d of %d; parameters %s are undetermined.", rank, len(axes), loose.tolist())
    p_value = float(chdtrc(freedom, chi_squared)) if known_noise and freedom > 0 else None
    return Uncertainty(covariance, rank, chi_squared, freedom, p_value)
