"""The least-squares problem in all poses and facets, on one level of the image pyramid."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lfopt.proxy.poses.elimination import PoseMatrix
from lfopt.proxy.poses.facets import Facets
from lfopt.proxy.poses.moves import moved, relative_moves
from lfopt.proxy.poses.photo_consistency import MISMATCH, PATTERN, PhotoConsistency
from lfopt.proxy.poses.pyramid import PyramidLevel
from lfopt.scene import Camera
from lfopt.solver import NormalEquations
from lfopt.solver.cauchy import cauchy_loss
from lfopt.solver.factors import block_diagonal

SLOPE_WEIGHTS = np.array([0, 0.25, 0.25])  # on parallax and slopes: depth is free, slant stays near the surface's
LONGEST_SLIDE = 1.0  # pixels of the level in one step; the image's gradient is valid only about this far
SEARCH = (0.0, -1.5, 1.5)  # offsets in pixels of the level that `reseated` tries; beyond one step's reach


class PoseProblem:
    """For `lfopt.solver.minimize`. x holds each camera's move (see `moved`), then each facet's plane.

    Steps are in pixels of the level, so one damping suits them all. `units` [C, 6] are the moves of one full-size
    pixel, and 0 for a camera that is fixed. The moves m cost ½·mᵀ·`prior`·m.
    """

    def __init__(
        self, cameras: Sequence[Camera], level: PyramidLevel, facets: Facets, x: np.ndarray, units: np.ndarray,
        prior: sparse.sparray,
    ) -> None:  # fmt: skip
        self._cameras, self._facets, self._scale = cameras, facets, level.scale
        moves, planes = self.split(x)
        self._latest = moves.copy(), moved(cameras, moves)
        self._photos = PhotoConsistency(level, facets, self._moved(moves), planes)
        self._prior = prior
        self._move_units = units.ravel() / level.scale
        self._plane_units = np.array([1 / level.scale, 1 / PATTERN.max(), 1 / PATTERN.max()])

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moves [C, 6] and the planes [C, N, 3]."""
        size = 6 * len(self._cameras)
        return x[:size].reshape(-1, 6), x[size:].reshape(self._facets.planes.shape)

    def _moved(self, moves: np.ndarray) -> list[Camera]:
        """The latest are kept, since several costs and the derivatives are asked for at the same moves."""
        if not np.array_equal(moves, self._latest[0]):
            self._latest = moves.copy(), moved(self._cameras, moves)
        return self._latest[1]

    def _losses(self, moves: np.ndarray, planes: np.ndarray) -> np.ndarray:
        return cauchy_loss(self._photos.squares(self._moved(moves), planes), MISMATCH) / 2

    def patch_losses(self, x: np.ndarray) -> np.ndarray:
        """[C, N, P], and NaN where a partner does not see a facet."""
        return np.where(self._photos.used, self._losses(*self.split(x)), np.nan)

    def _facet_costs(self, moves: np.ndarray, planes: np.ndarray) -> np.ndarray:
        return self._losses(moves, planes).sum(2) + np.square(planes - self._facets.planes) @ SLOPE_WEIGHTS / 2

    def reseated(self, x: np.ndarray) -> np.ndarray:
        """x with each facet at the best of a few depths near its present one and near the surface's.

        On a coarser level a facet covers more of the scene, and may have followed some other part of it.
        """
        moves, planes = self.split(x)
        slides = np.outer(SEARCH, [1 / self._scale, 0, 0])
        starts = [planes] if np.array_equal(planes, self._facets.planes) else [planes, self._facets.planes]
        places = np.array([start + slide for start in starts for slide in slides])
        best = np.argmin([self._facet_costs(moves, place) for place in places], axis=0)
        return np.concatenate([moves.ravel(), np.take_along_axis(places, best[None, ..., None], 0).ravel()])

    def cost(self, x: np.ndarray) -> float:
        moves, planes = self.split(x)
        return float(self._facet_costs(moves, planes).sum() + moves.ravel() @ (self._prior @ moves.ravel()) / 2)

    def retract(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        (moves, planes), (more, slides) = self.split(x), self.split(step)
        more = more * self._move_units.reshape(-1, 6)
        turns = Rotation.from_rotvec(more[:, :3])
        rotations = (turns * Rotation.from_rotvec(moves[:, :3])).as_rotvec()
        moves = np.column_stack([rotations, turns.apply(moves[:, 3:]) + more[:, 3:]])
        planes = planes + slides.clip(-LONGEST_SLIDE, LONGEST_SLIDE) * self._plane_units
        return np.concatenate([moves.ravel(), planes.ravel()])

    def linearize(self, x: np.ndarray) -> NormalEquations:
        moves, planes = self.split(x)
        cameras = self._moved(moves)
        move_units, plane_units = sparse.diags_array(self._move_units), self._plane_units
        sums = self._photos.equations(cameras, planes)
        relative = relative_moves(cameras, self._facets.partners) @ move_units
        coupling = sums.coupling.reshape(*planes.shape, -1)
        coupling *= plane_units[:, None]
        poses = relative.T @ block_diagonal(sums.poses.reshape(-1, 6, 6)).tocsr() @ relative
        blocks = (sums.planes + np.diag(SLOPE_WEIGHTS)) * np.outer(plane_units, plane_units)
        matrix = PoseMatrix(
            kept=poses + move_units @ self._prior @ move_units,
            eliminated=block_diagonal(blocks.reshape(-1, 3, 3)),
            coupling=coupling.reshape(len(cameras), -1, coupling.shape[-1]),
            relative=relative,
        )
        by_moves = relative.T @ sums.by_poses.ravel() + move_units @ (self._prior @ moves.ravel())
        by_planes = (sums.by_planes + SLOPE_WEIGHTS * (planes - self._facets.planes)) * plane_units
        return NormalEquations(matrix, np.concatenate([by_moves, by_planes.ravel()]))
