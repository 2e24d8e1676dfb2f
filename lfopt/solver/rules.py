"""When a step is accepted and how λ changes: algorithms 3.1 to 3.3 of Hopfgartner et al.

The rules are published for the damping λI. With λD they are applied to the variables D^½·x, in which the
damping is λI again, so that they do not depend on the units of x.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.solver.options import Options
from lfopt.solver.problem import Array, NormalEquations

# Without a floor, a long run of good steps would round λ to 0, which no rejection can raise again.
SMALLEST_DAMPING = 1e-300


@dataclass(frozen=True, eq=False)
class Trial:
    """A solution `step` of (JᵀJ + damping·diag(scale)) d = −JᵀR, or one `limited` from it, and the cost there."""

    equations: NormalEquations
    scale: Array
    damping: float
    step: Array
    cost: float
    limited: bool = False

    @property
    def squared_step(self) -> float:
        return float(np.sum(self.scale * self.step**2))

    @property
    def squared_gradient(self) -> float:
        return float(np.sum(self.equations.gradient**2 / self.scale))

    @property
    def matrix_norm(self) -> float:
        """‖JᵀJ + λI‖∞. The diagonal of JᵀJ is not negative, so λ adds to every row sum."""
        unit = 1 / np.sqrt(self.scale)
        return float(np.max(unit * self.equations.absolute_product(unit))) + self.damping


def window_length(options: Options) -> int:
    """How many of the latest costs a trial is compared with."""
    return 1 if options.method == "mlm" else options.memory + 1


def predicted_reduction(trial: Trial, options: Options) -> float:
    """Equation 25 for NMLM2, else equation 22 (step 4 of algorithm 3.1 misprints a sign).

    Those are the falls of the damped and the undamped model at a solution. A limited step needs the model itself.
    """
    descent = -0.5 * float(np.sum(trial.equations.gradient * trial.step))
    if trial.limited:
        hessian = trial.equations.hessian
        curvature = float(np.sum(trial.step * (hessian @ trial.step.astype(hessian.dtype))))
        descent = 2 * descent - 0.5 * (curvature + trial.damping * trial.squared_step)
    return descent if options.method == "nmlm2" else descent + 0.5 * trial.damping * trial.squared_step


def relaxed_threshold(trial: Trial, predicted: float, options: Options) -> float:
    """The second argument of the minimum in step 5 of algorithms 3.2 and 3.3."""
    threshold = options.relaxation * trial.squared_gradient * trial.squared_step / predicted
    return threshold * trial.matrix_norm if options.method == "nmlm2" else threshold


def accepts(trial: Trial, window: Sequence[float], options: Options) -> bool:
    """Whether the trial falls far enough below the largest of the latest costs, `window`."""
    predicted = predicted_reduction(trial, options)
    if not (np.isfinite(trial.cost) and predicted > 0):
        return False
    ratio = (max(window) - trial.cost) / predicted
    if ratio >= options.acceptance:
        return True
    return window_length(options) > 1 and ratio > 0 and ratio >= relaxed_threshold(trial, predicted, options)


def damping_after(accepted: bool, damping: float, options: Options) -> float:
    if not accepted:
        return damping * options.damping_factor
    floor = options.min_damping if options.method == "nmlm2" else 0.0
    return max(damping / options.damping_factor, floor, SMALLEST_DAMPING)


def damping_scale(equations: NormalEquations, options: Options) -> Array:
    """The diagonal of D in the damping λD."""
    if options.scaling == "levenberg":
        return np.ones(len(equations.gradient))
    diagonal = equations.diagonal()
    # A variable that nothing depends on has no gradient either, so any positive damping keeps it still.
    return np.where(diagonal > 0, diagonal, 1.0)
