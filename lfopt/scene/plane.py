"""The plane that something stands on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Plane:
    """The points with `up`·x = `level`, for a unit vector `up`."""

    up: np.ndarray
    level: float

    def heights(self, points: np.ndarray) -> np.ndarray:
        return points @ self.up - self.level
