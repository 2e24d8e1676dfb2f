"""Whether a run ended at a minimum.

Tiny steps and rejected steps are what a minimum looks like, but also what a wrong Jacobian or the edge of the cost's
domain looks like. The linear model at the result tells them apart, much as MINPACK's test of the gradient does.
"""

import numpy as np

from lfopt.solver import rules
from lfopt.solver.options import Options
from lfopt.solver.problem import Array, NormalEquations, Problem
from lfopt.solver.state import State

NEGLIGIBLE = 1e-6  # of the cost, or of the way from the start
ROUNDING = 1e-13  # of the parameters
STEP_SLACK = 100  # a damped step is shorter than the model's own
PROBE_LENGTHS = 0.25 ** np.arange(16)


def is_stationary(equations: NormalEquations, state: State, start: Array, options: Options) -> bool:
    """Whether the linear model at the best iterate promises nothing that the tolerances or rounding would notice."""
    diagonal = equations.diagonal()
    columns = np.sqrt(np.where(diagonal > 0, diagonal, 0.0))
    # How much of the residual the parameters could remove, each on its own.
    removable = np.linalg.norm(equations.gradient[columns > 0] / columns[columns > 0])

    def effect(change: Array) -> float:
        """About how far a change of x moves the residual. On a manifold, x has other entries than a step."""
        return float(np.linalg.norm(columns * (change if len(change) == len(columns) else np.abs(change).max())))

    return bool(
        removable**2 / 2 <= max(NEGLIGIBLE, np.sqrt(options.cost_tolerance)) * state.best_cost
        or removable <= NEGLIGIBLE * effect(state.best_x - start)
        or removable <= max(ROUNDING, STEP_SLACK * options.step_tolerance) * effect(state.best_x)
    )


def is_at_boundary(problem: Problem, equations: NormalEquations, state: State, options: Options) -> bool:
    """Whether the cost falls along the gradient from the best iterate until it is no longer finite."""
    retract = getattr(problem, "retract", np.add)
    downhill = -equations.gradient / rules.damping_scale(equations, options)
    step = downhill * -(downhill @ equations.gradient) / (downhill**2 @ equations.diagonal())
    for index, length in enumerate(PROBE_LENGTHS):
        cost = problem.cost(retract(state.best_x, length * step))
        if np.isfinite(cost):
            return index > 0 and cost <= state.best_cost
    return True
