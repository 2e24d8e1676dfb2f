"""The image of a wand that turns about a fixed end, as a partitioned least-squares problem.

x holds α, β, u₀, v₀ and the fixed end, which are kept, then one unit direction for each image, which is eliminated.
A direction moves in its tangent plane: the paper's two angles are singular where the wand points along the axis.
"""

from dataclasses import dataclass

import numpy as np

from lfopt.calibration.geometry import tangent_bases
from lfopt.scene.arrays import unit
from lfopt.solver import BlockRows, NormalEquations, block_equations

KEPT = 7  # unknowns: fx, fy, cx, cy and the fixed end
FAN_TILTS, FAN_LEVELS = 9, 5  # tilts on each grid, and grids; together they find a tilt to within 0.02°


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
        return self._errors_of(self.beads(x), x)

    def _errors_of(self, beads: np.ndarray, x: np.ndarray) -> np.ndarray:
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
        return block_equations(lambda: [self._with_curvature(self.rows(x), x)], KEPT)

    def _with_curvature(self, rows: BlockRows, x: np.ndarray) -> BlockRows:
        """Adds the curvature of the sphere of directions to JᵀJ, as two rows without a residual in each image.

        A wand that lies across the line of sight can tilt without changing its image, to first order. If noise makes
        it look too long, Gauss-Newton tilts it without bound, and the damping against that would slow all unknowns.
        """
        by_length = (rows.kept[..., 4:] @ unpack(x)[2][..., None])[..., 0] * np.repeat(self.positions, 2)
        curvature = np.maximum(-np.sum(by_length * rows.residual, axis=1), 0)
        return rows._replace(
            residual=np.pad(rows.residual, [(0, 0), (0, 2)]),
            kept=np.pad(rows.kept, [(0, 0), (0, 2), (0, 0)]),
            eliminated=np.hstack([rows.eliminated, np.sqrt(curvature)[:, None, None] * np.eye(2)]),
        )

    def best_directions(self, x: np.ndarray) -> np.ndarray:
        """x with each direction replaced by the best of a fan of tilts, if that fits its image better.

        A wand that leans towards the camera looks much like one that leans away, so each image has two minima.
        The fan holds all tilts that keep the wand on its line in the image.
        """
        K, fixed_end, directions = unpack(x)
        sight = unit(fixed_end)
        across = directions - np.outer(directions @ sight, sight)
        across /= np.linalg.norm(across, axis=1, keepdims=True) + np.finfo(float).tiny
        now = np.arccos(np.clip(directions @ sight, -1, 1))

        def costs(tilts: np.ndarray) -> np.ndarray:
            fan = np.cos(tilts)[..., None] * sight + np.sin(tilts)[..., None] * across
            beads = fixed_end + self.positions[:, None] * fan[..., None, :]
            return np.sum(self._errors_of(beads, x) ** 2, axis=(-2, -1))

        # Each half of the fan is searched on ever finer grids.
        tilts, width = np.broadcast_to([[np.pi / 4], [3 * np.pi / 4]], (2, len(now))), np.pi / 4
        for _ in range(FAN_LEVELS):
            grid = tilts + np.linspace(-width, width, FAN_TILTS)[:, None, None]
            tilts, width = np.take_along_axis(grid, costs(grid).argmin(axis=0)[None], 0)[0], 2 * width / (FAN_TILTS - 1)
        choices = np.vstack([now, tilts])
        best = np.take_along_axis(choices, costs(choices).argmin(axis=0)[None], 0).T
        return pack(K, fixed_end, unit(np.cos(best) * sight + np.sin(best) * across))

    def retract(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        directions = unpack(x)[2]
        moved = directions + (tangent_bases(directions) @ step[KEPT:].reshape(-1, 2, 1))[..., 0]
        return np.concatenate([x[:KEPT] + step[:KEPT], unit(moved).ravel()])
