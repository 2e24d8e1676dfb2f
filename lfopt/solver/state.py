"""Where a run stands, and what it returns."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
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


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a run.

    Attributes:
        x: The best iterate, which need not be the last.
        cost: The cost at `x`.
        history: The start and every accepted step.
        stop: Why the run ended, as a sentence.
        converged: False if it ran out of iterations or met derivatives that are not finite.
        rejected: How many trial steps were turned down.
    """

    x: Array
    cost: float
    history: tuple[Record, ...]
    stop: str
    converged: bool
    rejected: int

    @property
    def initial_cost(self) -> float:
        return self.history[0].cost

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration
