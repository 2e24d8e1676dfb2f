"""`scipy.optimize.least_squares` on our residual and renderer."""

from copy import copy
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from lfopt.proxy.recipes.paper import DELTA
from scripts.bench.problems.paper import PaperProblem
from scripts.bench.rivals.race import Optimiser, Race

# SciPy's difference step and its first trust region are relative to x, so its unknowns are ours plus one.
ORIGIN = 1.0
PATTERN_STEP = 0.05  # the sparsity pattern holds while vertices move about this far


def residuals(problem: PaperProblem, x: np.ndarray) -> np.ndarray:
    """One whole render."""
    comparison = problem.round.photometric.comparison
    return comparison.residuals(problem.backend.rasterize(problem.objective.mesh_at(x), comparison.cameras))[0].ravel()


def jacobian(problem: PaperProblem, x: np.ndarray, step: float = DELTA) -> sparse.csr_array:
    """Our central differences as a matrix."""
    term = copy(problem.round.photometric)
    term.step = step
    return term.rows(problem.round.unknowns.at(x)).jacobian


def _solve(problem: PaperProblem, race: Race, **options: object) -> None:
    def function(x: np.ndarray) -> np.ndarray:
        values = residuals(problem, x - ORIGIN).astype(np.float64)
        race.note(float(values @ values) / 2)
        return values

    race.start()
    least_squares(function, problem.x0 + ORIGIN, **options)


def _own_differences(problem: PaperProblem, race: Race, *, step: float, grouped: bool, scale: float) -> None:
    pattern = jacobian(problem, problem.x0, PATTERN_STEP) != 0 if grouped else None
    _solve(problem, race, jac="3-point" if grouped else "2-point", diff_step=step, jac_sparsity=pattern, x_scale=scale)


def _our_jacobian(problem: PaperProblem, race: Race, *, scale: float | str, inner: int | None) -> None:
    def matrix(x: np.ndarray) -> sparse.csr_array:
        return jacobian(problem, x - ORIGIN)

    _solve(problem, race, jac=matrix, x_scale=scale, tr_options={"maxiter": inner})


OWN_DIFFERENCES: dict[str, Optimiser] = {
    f"{'3-point with jac_sparsity' if grouped else '2-point, dense'}, step {step:g}": partial(
        _own_differences, step=step, grouped=grouped, scale=1.0
    )
    for grouped in (True, False)
    for step in (DELTA, DELTA / 10)
}
OUR_JACOBIAN: dict[str, Optimiser] = {
    f"x_scale {scale}, {inner or 'all'} LSMR iterations": partial(_our_jacobian, scale=scale, inner=inner)
    for scale in (1.0, "jac")
    for inner in (None, 20)
}
