"""Robust losses ρ(s) of an observation's squared error s, as Ceres defines them. The cost is ½Σρ(s)."""

from dataclasses import dataclass

import numpy as np

from lfopt.errors import InputError
from lfopt.solver.cauchy import cauchy_discount, cauchy_loss

LOSSES = ("squared", "huber", "cauchy")


@dataclass(frozen=True)
class Loss:
    """`scale` is the error, in pixels, from which an observation loses influence."""

    name: str = "squared"
    scale: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in LOSSES:
            raise InputError(f"There is no loss {self.name!r}; choose one of {', '.join(LOSSES)}.")
        if not 0 < self.scale < np.inf:
            raise InputError(f"The loss scale is {self.scale}; it must be a number of pixels above 0.")

    def values(self, squares: np.ndarray) -> np.ndarray:
        knee = self.scale**2
        if self.name == "huber":
            return np.where(squares <= knee, squares, 2 * self.scale * np.sqrt(squares) - knee)
        return cauchy_loss(squares, knee) if self.name == "cauchy" else squares

    def slopes(self, squares: np.ndarray) -> np.ndarray:
        """ρ′, the weight with which least squares has the gradient of the robust cost."""
        knee = self.scale**2
        if self.name == "huber":
            return np.sqrt(knee / np.maximum(squares, knee))
        return 1 / cauchy_discount(squares, knee) if self.name == "cauchy" else np.ones_like(squares)
