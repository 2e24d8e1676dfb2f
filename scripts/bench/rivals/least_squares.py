"""`scipy.optimize.least_squares` on our residual and renderer."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from lfopt.lumigraph import Fragments
from lfopt.proxy.jacobian import central_jacobian
from lfopt.proxy.objective import Objective
from lfopt.proxy.presets.paper import DELTA
from lfopt.scene import Mesh
from scripts.bench.problems.paper import PaperProblem
from scripts.bench.rivals.race import Optimiser, Race

# SciPy's difference step and its first trust region are relative to x, so its unknowns are ours plus one.
ORIGIN = 1.0
PATTERN_STEP = 0.05  # the sparsity pattern holds while vertices move about this far


def _drawn(objective: Objective, x: np.ndarray) -> tuple[Mesh, Fragments]:
    mesh = objective.mesh_at(x)
    return mesh, objective.backend.rasterize(mesh.vertices, mesh.faces, objective.targets[0].camera)


def residuals(objective: Objective, x: np.ndarray) -> np.ndarray:
    """One whole render."""
    return objective.targets[0].comparison.residuals(_drawn(objective, x)[1].inverse_depth).ravel()


def jacobian(objective: Objective, x: np.ndarray, step: float = DELTA) -> sparse.csr_array:
    """Our central differences as a matrix."""
    mesh, fragments = _drawn(objective, x)
    parts, at_x = central_jacobian(objective.backend, mesh, objective.directions, step, objective.targets[0], fragments)
    rows = np.concatenate([part.pixel for part in parts]).repeat(3)
    columns = np.concatenate([3 * part.vertex[:, None] + np.arange(3, dtype=np.int32) for part in parts]).ravel()
    values = np.concatenate([part.values for part in parts], dtype=np.float64).ravel()
    return sparse.csr_array((values, (rows, columns)), shape=(len(at_x), len(x)))


def _solve(problem: PaperProblem, race: Race, **options: object) -> None:
    def function(x: np.ndarray) -> np.ndarray:
        values = residuals(problem.objective, x - ORIGIN).astype(np.float64)
        race.note(float(values @ values) / 2)
        return values

    race.start()
    least_squares(function, problem.objective.start() + ORIGIN, **options)


def _own_differences(problem: PaperProblem, race: Race, *, step: float, grouped: bool, scale: float) -> None:
    pattern = jacobian(problem.objective, problem.objective.start(), PATTERN_STEP) != 0 if grouped else None
    _solve(problem, race, jac="3-point" if grouped else "2-point", diff_step=step, jac_sparsity=pattern, x_scale=scale)


def _our_jacobian(problem: PaperProblem, race: Race, *, scale: float | str, inner: int | None) -> None:
    def matrix(x: np.ndarray) -> sparse.csr_array:
        return jacobian(problem.objective, x - ORIGIN)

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
