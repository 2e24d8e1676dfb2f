"""What the solver needs to know of a problem: its cost, and its normal equations at a point."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The linear model of the residual R round a point, with J its Jacobian.

    Attributes:
        hessian: JᵀJ with both triangles filled: a dense array, a SciPy sparse matrix or a partitioned matrix.
        gradient: JᵀR, shape [n].
    """

    hessian: Any
    gradient: Array

    def diagonal(self) -> Array:
        return np.asarray(self.hessian.diagonal(), dtype=np.float64)

    def absolute_product(self, vector: Array) -> Array:
        """|JᵀJ| · vector, with the absolute value taken entry by entry."""
        if hasattr(self.hessian, "absolute_product"):
            return self.hessian.absolute_product(vector)
        return abs(self.hessian) @ vector


class Problem(Protocol):
    """A least-squares problem in a flat float64 vector x.

    A problem on a manifold also defines `retract(x, step) -> x`, which then replaces `x + step`.
    Its steps may have fewer entries than x.

    A problem that cannot take every step defines `limit_step(x, step) -> step`. The solver then takes that one, and
    predicts its gain, for which JᵀJ must be a dense or sparse matrix.

    A problem whose derivatives come cheaply with its cost may define `cost_with_derivatives(x)`. That replaces `cost`
    wherever `linearize(x)` will follow if the step to x is accepted.
    """

    def cost(self, x: Array, /) -> float:
        """½‖R(x)‖², or a robust version of it. May be NaN or infinite where x is not allowed."""

    def linearize(self, x: Array, /) -> NormalEquations: ...


class LinearSolver(Protocol):
    """Solves the damped normal equations for `minimize`."""

    def solve(self, equations: NormalEquations, damping: Array, /) -> Array:
        """The step d with (JᵀJ + diag(damping)) d = −JᵀR. Raises `numpy.linalg.LinAlgError` if there is none."""
