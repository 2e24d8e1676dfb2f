"""The state of a run between steps, the reasons for which it can end, and its result."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lfopt.solver.problem import Array


@dataclass(frozen=True)
class Record:
    """One line of the history. `damping` is the λ that the next step starts from; `seconds` count from the start."""

    iteration: int
    cost: float
    damping: float
    seconds: float


@dataclass(frozen=True, eq=False)
class State:
    """Everything that the rest of a run depends on. Resuming from it repeats an unbroken run bit for bit.

    Attributes:
        x: The current iterate, which a nonmonotone method may have moved uphill from `best_x`.
        window: The latest costs, oldest first.
        history: The start and every accepted step.
        change: The relative size of the step that led here, if `step_tolerance` asks for it.
        rejected: How many trial steps were turned down so far.
    """

    x: Array
    window: tuple[float, ...]
    best_x: Array
    best_cost: float
    history: tuple[Record, ...]
    change: float = np.inf
    rejected: int = 0

    @property
    def iteration(self) -> int:
        return self.history[-1].iteration

    @property
    def cost(self) -> float:
        return self.history[-1].cost

    @property
    def damping(self) -> float:
        return self.history[-1].damping

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain numeric arrays, as `numpy.savez` takes them."""
        return {
            "x": self.x,
            "window": np.array(self.window),
            "best_x": self.best_x,
            "best_cost": np.array(self.best_cost),
            "history": np.array([astuple(record) for record in self.history]),
            "change": np.array(self.change),
            "rejected": np.array(self.rejected),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "State":
        return cls(
            x=np.array(arrays["x"], dtype=np.float64),
            window=tuple(arrays["window"].tolist()),
            best_x=np.array(arrays["best_x"], dtype=np.float64),
            best_cost=float(arrays["best_cost"]),
            history=tuple(Record(int(iteration), *rest) for iteration, *rest in arrays["history"].tolist()),
            change=float(arrays["change"]),
            rejected=int(arrays["rejected"]),
        )


class Termination(Enum):
    """Why a run ended. The first four are convergence: the derivatives confirm that `x` is a stationary point.

    Attributes:
        COST_TOLERANCE: The last step hardly changed the cost.
        STEP_TOLERANCE: The last step hardly changed the parameters.
        ZERO_GRADIENT: The gradient is exactly zero.
        PRECISION_LIMIT: No step lowers the cost, and the derivatives promise no more.
        ITERATION_LIMIT: The iterations ran out.
        STALLED: The steps failed or dwindled, though the derivatives promise a lower cost. The Jacobian is wrong,
            the cost is not smooth, or the damping is too strong.
        DOMAIN_BOUNDARY: The way downhill leads to where the cost is not finite.
        ZERO_JACOBIAN: The cost is above zero and no parameter changes it, so this may be a plateau or a maximum.
        NONFINITE_DERIVATIVES: The Jacobian holds NaN or infinity.
        LINEAR_SOLVER_FAILED: The damped equations had no solution at any damping.
        UNKNOWN: Only in a `Solution` that the solver did not make.
    """

    COST_TOLERANCE = "cost_tolerance"
    STEP_TOLERANCE = "step_tolerance"
    ZERO_GRADIENT = "zero_gradient"
    PRECISION_LIMIT = "precision_limit"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
    DOMAIN_BOUNDARY = "domain_boundary"
    ZERO_JACOBIAN = "zero_jacobian"
    NONFINITE_DERIVATIVES = "nonfinite_derivatives"
    LINEAR_SOLVER_FAILED = "linear_solver_failed"
    UNKNOWN = "unknown"

    @property
    def converged(self) -> bool:
        return self.name in ("COST_TOLERANCE", "STEP_TOLERANCE", "ZERO_GRADIENT", "PRECISION_LIMIT")

    @property
    def cut_short(self) -> bool:
        """Whether the run ended while its steps still made headway."""
        return self in (Termination.ITERATION_LIMIT, Termination.NONFINITE_DERIVATIVES)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a run.

    Attributes:
        x: The best iterate, which need not be the last.
        cost: The cost at `x`.
        history: The start and every accepted step.
        stop: Why the run ended, as a sentence.
        converged: Whether `x` is a stationary point, within the tolerances.
        rejected: How many trial steps were turned down.
        termination: Why the run ended, as a value.
    """

    x: Array
    cost: float
    history: tuple[Record, ...]
    stop: str
    converged: bool
    rejected: int
    termination: Termination = field(default=Termination.UNKNOWN, kw_only=True)

    @property
    def initial_cost(self) -> float:
        return self.history[0].cost

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration
