"""The image of a wand that turns about a fixed end, as a partitioned least-squares problem.

x holds α, β, u₀, v₀ and the fixed end, which are kept, then one unit direction for each image, which is eliminated.
A direction moves in its tangent plane: the paper's two angles are singular where the wand points along the axis.
"""

from dataclasses import dataclass

import numpy as np

from lfopt.calibration.geometry import tangent_bases, unit
from lfopt.solver import BlockRows, NormalEquations, block_equations

KEPT = 7


def pack(K: np.ndarray, fixed_end: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.concatenate([K.diagonal()[:2], K[:2, 2], fixed_end, directions.ravel()])


def unpack(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """K, the fixed end and the directions [images, 3]."""
    return np.array([[x[0], 0, x[2]], [0, x[1], x[3]], [0, 0, 1]]), x[4:KEPT], x[KEPT:].reshape(-1, 3)


@dataclass(frozen=True, eq=False)
class WandProblem:
    """Beads at `positions` [beads] along the wand, seen at `pixels` [images, beads, 2], NaN where unseen."""

    pixels: np.ndarray
    positions: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.pixels[..., 0])

    def beads(self, x: np.ndarray) -> np.ndarray:
        _, fixed_end, directions = unpack(x)
        return fixed_end + self.positions[:, None] * directions[:, None]

    def errors(self, x: np.ndarray) -> np.ndarray:
        """Predicted less observed, [images, beads, 2]; 0 where unseen and infinite behind the camera."""
        beads = self.beads(x)
        errors = np.where(beads[..., 2:] > 0, beads[..., :2] / beads[..., 2:] * x[:2] + x[2:4] - self.pixels, np.inf)
        return np.where(self.seen[..., None], errors, 0.0)

    def cost(self, x: np.ndarray) -> float:
        return 0.5 * float(np.sum(self.errors(x) ** 2))

    def rows(self, x: np.ndarray) -> BlockRows:
        """One measurement for each image, made of all its beads."""
        beads, images = self.beads(x), len(self.pixels)
        rays, gain = beads[..., :2] / beads[..., 2:], x[:2] / beads[..., 2:]
        kept = np.zeros((*self.pixels.shape, KEPT))
        for axis in range(2):
            kept[..., axis, axis] = rays[..., axis]
            kept[..., axis, 2 + axis] = 1
            kept[..., axis, 4 + axis] = gain[..., axis]
        kept[..., 6] = -gain * rays
        kept[~self.seen] = 0
        by_direction = kept[..., 4:] * self.positions[:, None, None]
        return BlockRows(
            residual=self.errors(x).reshape(images, -1),
            kept=kept.reshape(images, -1, KEPT),
            columns=np.tile(np.arange(KEPT), (images, 1)),
            eliminated=by_direction.reshape(images, -1, 3) @ tangent_bases(unpack(x)[2]),
            starts=np.arange(images + 1),
        )

    def linearize(self, x: np.ndarray) -> NormalEquations:
        return block_equations(lambda: [self.rows(x)], KEPT)

    def retract(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        directions = unpack(x)[2]
        moved = directions + (tangent_bases(directions) @ step[KEPT:].reshape(-1, 2, 1))[..., 0]
        return np.concatenate([x[:KEPT] + step[:KEPT], unit(moved).ravel()])
