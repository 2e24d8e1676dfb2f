"""A prior that keeps the cameras near their given poses. It fixes the world frame, globally and locally."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lfopt.proxy.poses.moves import neighbourhood_moves, world_moves
from lfopt.proxy.poses.photo_consistency import MISMATCH
from lfopt.scene import Camera
from lfopt.solver.factors import block_diagonal
from lfopt.stereo.view_selection import SourceChooser

OUTLIER = 2.0  # times the median move; a camera that moves farther gets a weaker prior, so that it can get there
NEIGHBOURS = 4  # nearest cameras in a neighbourhood; with fewer, its mean would also hold back one camera's own error
LOCAL_STIFFNESS = 15.0  # times the weight on one camera's move; more prevents drift, but also corrects less of it


class PosePrior:
    """A Gaussian on each camera's move, and a stiffer one on the mean move of it and its neighbours.

    The second keeps a long camera path from drifting away from the cameras that take no part, such as held-out ones.
    `metrics` are the `image_metrics`, and `least_error` is in their pixels.
    """

    def __init__(self, cameras: Sequence[Camera], metrics: np.ndarray, least_error: float) -> None:
        chooser, self._metrics, self._least_error = SourceChooser(cameras), metrics, least_error
        groups = [
            np.resize([view, *chooser.by_distance(view)[:NEIGHBOURS]], NEIGHBOURS + 1) for view in range(len(cameras))
        ]
        self._groups = np.array(groups)
        self._means = neighbourhood_moves(cameras, self._groups)
        self._world = world_moves(cameras)

    def matrix(self, pixels: np.ndarray) -> sparse.csr_array:
        """The weights [6C, 6C] of the moves, against patches whose noise is `MISMATCH`.

        They weaken as the `pixels` [C] moved so far grow, but never exceed those of `least_error`. Otherwise small
        moves would stiffen the prior, which would make the moves smaller still.
        """
        errors = np.maximum(max(self._least_error, np.median(pixels)), pixels / OUTLIER)
        weights = (6 * MISMATCH / errors**2)[:, None, None]
        # A shift and a turn can cancel in the image and still rescale the scene nearby. The diagonal penalises that.
        own = weights * (self._metrics + self._metrics * np.eye(6)) / 2
        local = LOCAL_STIFFNESS * weights[self._groups].min(1) * self._metrics
        return block_diagonal(own).tocsr() + self._means.T @ block_diagonal(local).tocsr() @ self._means

    def anchored(self, moves: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The `moves` [C, 6] in the world frame that the prior likes best. No photo can tell these frames apart.

        LM alone lets the scale drift by a percent or two where the cameras stand close together.
        """
        pulls = (self.matrix(pixels) @ self._world).T
        stiffness = pulls @ self._world
        units = 1 / np.sqrt(stiffness.diagonal())
        drift = units * np.linalg.lstsq(stiffness * np.outer(units, units), units * (pulls @ moves.ravel()))[0]
        return moves - (self._world @ drift).reshape(-1, 6)
