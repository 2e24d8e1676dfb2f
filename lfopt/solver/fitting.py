"""`least_squares`: the solver for a problem given as a residual function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lfopt.errors import InputError
from lfopt.solver.covariance import Uncertainty, jacobian_uncertainty, uncertainty
from lfopt.solver.differences import CentralDifferences
from lfopt.solver.factors import block_diagonal
from lfopt.solver.loop import minimize
from lfopt.solver.options import Options
from lfopt.solver.problem import Array, LinearSolver, NormalEquations
from lfopt.solver.state import Solution, State

SYMMETRY_TOLERANCE = 1e-6  # in correlation; lets a covariance pass that was rounded to single precision


class _ResidualProblem:
    """A residual function and its Jacobian, both weighted so that the noise has unit covariance."""

    def __init__(
        self, residual: Callable[[Array], ArrayLike], jacobian: Callable[[Array], Any], weights: Any, count: int
    ) -> None:
        self._residual, self._jacobian, self._weights, self._count = residual, jacobian, weights, count

    def residual(self, x: Array) -> Array:
        values = _evaluate(self._residual, x)
        if len(values) != self._count:
            raise InputError(f"The residual function returned {self._count} values at first and now {len(values)}.")
        return values if self._weights is None else self._weights @ values

    def jacobian(self, x: Array) -> Any:
        matrix = self._jacobian(x)
        if not hasattr(matrix, "tocsr"):
            matrix = np.asarray(matrix, dtype=np.float64)
            matrix = matrix.reshape(-1, matrix.shape[-1]) if matrix.ndim > 2 else matrix
        if matrix.shape != (self._count, len(x)):
            raise InputError(
                f"The Jacobian has the shape {matrix.shape}; it needs a row for each of the {self._count} residuals "
                f"and a column for each of the {len(x)} parameters."
            )
        return matrix if self._weights is None else self._weights @ matrix

    def cost(self, x: Array) -> float:
        return 0.5 * float(np.sum(self.residual(x) ** 2))

    def linearize(self, x: Array) -> NormalEquations:
        jacobian = self.jacobian(x)
        return NormalEquations(jacobian.T @ jacobian, jacobian.T @ self.residual(x))

    def uncertainty(self, x: Array) -> Uncertainty:
        jacobian, known_noise = self.jacobian(x), self._weights is not None
        if isinstance(jacobian, np.ndarray):
            return jacobian_uncertainty(jacobian, self.cost(x), known_noise=known_noise)
        return uncertainty(self.linearize(x), self.cost(x), self._count, known_noise=known_noise)


@dataclass(frozen=True, eq=False)
class Estimate(Solution):
    """A `Solution` that can also tell its uncertainty."""

    _problem: _ResidualProblem = field(repr=False)

    def uncertainty(self) -> Uncertainty:
        """The covariance, rank and χ² test at `x`. The covariance is dense, also for a sparse problem."""
        return self._problem.uncertainty(self.x)


def least_squares(
    residual: Callable[[Array], ArrayLike],
    x0: ArrayLike,
    jacobian: Callable[[Array], Any] | None = None,
    *,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    sparsity: Any = None,
    options: Options | None = None,
    linear_solver: LinearSolver | None = None,
    callback: Callable[[State], None] | None = None,
) -> Estimate:
    """Minimises ½‖residual(x)‖², weighted by the noise of the measurements if that is given.

    Args:
        residual: Returns [M] numbers, or [N, m] for N measurements of m numbers each.
        x0: The start, [n].
        jacobian: Returns the dense or sparse [M, n] derivative, or [N, m, n]. By default, central differences.
        sigma: The standard deviations of independent residuals, broadcast to their shape.
        covariance: The covariance of each measurement, [N, m, m], or one [m, m] for all. Residuals [M] are one
            measurement.
        sparsity: Where the Jacobian may be non-zero, [M, n]. It makes the differences and the solve sparse.
        options: By default `Options.converging()`, and if that is cut short or a parameter loses all influence,
            a second run with Levenberg's scaling. The better one is returned.
    """
    start = np.atleast_1d(np.array(x0, dtype=np.float64))
    # Trial steps may overflow or leave the function's domain; the solver rejects them.
    with np.errstate(all="ignore"):
        shape = np.shape(np.atleast_1d(residual(start)))
        count = int(np.prod(shape))
        if sparsity is not None and np.shape(sparsity) != (count, start.size):
            raise InputError(f"sparsity has the shape {np.shape(sparsity)}, but the Jacobian {(count, start.size)}.")
        jacobian = jacobian or CentralDifferences(lambda x: _evaluate(residual, x), start, sparsity)
        problem = _ResidualProblem(residual, jacobian, _weights(shape, sigma, covariance), count)
        run = partial(minimize, problem, start, linear_solver=linear_solver, callback=callback)
        solution = run(options or Options.converging())
        if options is None and (solution.termination.cut_short or _lost_a_parameter(problem, start, solution.x)):
            solution = min(solution, run(Options.converging(scaling="levenberg")), key=lambda found: found.cost)
    return Estimate(**vars(solution), _problem=problem)


def _lost_a_parameter(problem: _ResidualProblem, start: Array, end: Array) -> bool:
    """Whether a parameter ran off to where it changes nothing, such as a decay rate to infinity.

    Marquardt's scaling hardly damps a parameter of little influence, so it allows this. Levenberg's λI prevents it.
    """
    before, after = (problem.linearize(x).diagonal() for x in (start, end))
    return bool((after < np.finfo(float).eps * before).any())


def _evaluate(residual: Callable[[Array], ArrayLike], x: Array) -> Array:
    # A copy, because the function may return the same buffer each time.
    return np.array(residual(x), dtype=np.float64).ravel()


def _weights(shape: tuple[int, ...], sigma: ArrayLike | None, covariance: ArrayLike | None) -> Any:
    """The sparse matrix L⁻¹, where L·Lᵀ is the covariance of the flattened residuals; None if that is unknown."""
    if sigma is None and covariance is None:
        return None
    from scipy import sparse

    if sigma is not None and covariance is not None:
        raise InputError("Give either sigma or covariance, not both.")
    if sigma is not None:
        deviations = _broadcast("sigma", sigma, shape).ravel()
        if not (deviations > 0).all():
            raise InputError("Every sigma must be above 0.")
        return sparse.diags_array(1 / deviations, format="csr")
    size = shape[-1]
    if np.shape(covariance)[-2:] != (size, size):  # type: ignore[arg-type]
        raise InputError(f"Measurements of {size} numbers need covariances of {size} × {size}; or give sigma.")
    blocks = _broadcast("covariance", covariance, (*shape, size)).reshape(-1, size, size)
    try:
        roots = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError as error:
        raise InputError("Every covariance must be positive definite.") from error
    deviations = np.sqrt(np.einsum("nii->ni", blocks))
    if (np.abs(blocks - blocks.mT) > SYMMETRY_TOLERANCE * deviations[:, :, None] * deviations[:, None, :]).any():
        raise InputError("Every covariance must be symmetric.")
    return block_diagonal(np.linalg.inv(roots)).tocsr()


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.broadcast_to(np.asarray(values, dtype=np.float64), shape)
    except ValueError as error:
        raise InputError(f"{name} has the shape {np.shape(values)}, which does not fit {shape}.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array
