"""The regular grid on which a solid is sampled."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass(frozen=True, eq=False)
class Grid:
    """Node (i, j, k) lies at `origin` + `spacing`·(i, j, k). The layer k = 0 lies on the floor, z = 0."""

    origin: np.ndarray
    spacing: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray, spacing: float, margin: int) -> "Grid":
        """From the floor up, round the box from `low` to `high`, with `margin` more nodes beside and above it."""
        origin = np.append(low[:2] - margin * spacing, 0)
        return cls(origin, spacing, tuple(np.ceil((high - origin) / spacing).astype(int) + margin + 1))

    def halved(self) -> "Grid":
        """With a node between every two."""
        return Grid(self.origin, self.spacing / 2, tuple(2 * count - 1 for count in self.shape))

    def points(self, nodes: np.ndarray) -> np.ndarray:
        return self.origin + self.spacing * nodes

    def nodes(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) / self.spacing


def on_halved_grid(values: np.ndarray) -> np.ndarray:
    """The `values` of a grid's nodes, interpolated linearly to those of `Grid.halved`."""
    for axis in range(values.ndim):
        coarse = np.moveaxis(values, axis, 0)
        values = np.empty((*values.shape[:axis], 2 * len(coarse) - 1, *values.shape[axis + 1 :]), values.dtype)
        fine = np.moveaxis(values, axis, 0)
        fine[::2], fine[1::2] = coarse, (coarse[:-1] + coarse[1:]) / 2
    return values


def sampled(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The `values` of a grid's nodes, interpolated linearly to places [N, 3] between them."""
    return ndimage.map_coordinates(values, nodes.T, float, order=1)
