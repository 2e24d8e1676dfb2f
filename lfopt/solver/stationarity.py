"""Whether a run ended at a minimum.

A run ends in tiny or rejected steps at a minimum, but also with a wrong Jacobian or at the edge of the cost's domain.
The gradient at the result tells these apart, much as in MINPACK's test of the gradient.
"""

import numpy as np

from lfopt.solver import rules
from lfopt.solver.options import Options
from lfopt.solver.problem import Array, NormalEquations, Problem
from lfopt.solver.state import State

NEGLIGIBLE = 1e-6  # of the cost, or of the distance from the start; a smaller predicted change is not worth a step
ROUNDING = 1e-13  # of the parameters; a few hundred times the precision of a double
STEP_SLACK = 100  # times the step tolerance, since the damped step that met it is shorter than the undamped one
PROBE_LENGTHS = 0.25 ** np.arange(16)  # of a step down the gradient; tried in turn until the cost is finite


def is_stationary(equations: NormalEquations, state: State, start: Array, options: Options) -> bool:
    """Whether the linear model at the best iterate predicts no gain beyond the tolerances and rounding."""
    diagonal = equations.diagonal()
    columns = np.sqrt(np.where(diagonal > 0, diagonal, 0.0))
    # Entry i is the length of residual that parameter i alone could remove: the gradient over its column's norm.
    removable = np.linalg.norm(equations.gradient[columns > 0] / columns[columns > 0])

    def effect(change: Array) -> float:
        """About how far a change of x moves the residual. On a manifold, the largest entry stands for all."""
        return float(np.linalg.norm(columns * (change if len(change) == len(columns) else np.abs(change).max())))

    return bool(
        removable**2 / 2 <= max(NEGLIGIBLE, np.sqrt(options.cost_tolerance)) * state.best_cost
        or removable <= NEGLIGIBLE * effect(state.best_x - start)
        or removable <= max(ROUNDING, STEP_SLACK * options.step_tolerance) * effect(state.best_x)
    )


def is_at_boundary(problem: Problem, equations: NormalEquations, state: State, options: Options) -> bool:
    """Whether going down the gradient from the best iterate lowers the cost and then leaves the cost's domain."""
    retract = getattr(problem, "retract", np.add)
    downhill = -equations.gradient / rules.damping_scale(equations, options)
    step = downhill * -(downhill @ equations.gradient) / (downhill**2 @ equations.diagonal())
    for index, length in enumerate(PROBE_LENGTHS):
        cost = problem.cost(retract(state.best_x, length * step))
        if np.isfinite(cost):
            return index > 0 and cost <= state.best_cost
    return True
