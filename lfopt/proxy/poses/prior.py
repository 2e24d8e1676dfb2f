"""What ties the cameras to their given poses, and so holds the world frame: as a whole, and round each camera."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lfopt.proxy.poses.moves import neighbourhood_moves
from lfopt.proxy.poses.photo_consistency import MISMATCH
from lfopt.scene import Camera
from lfopt.solver.factors import block_diagonal
from lfopt.stereo.view_selection import SourceChooser

OUTLIER = 2.0  # times the median move; the tie of a camera that needs more is loosened
NEIGHBOURS = 4
LOCAL_STIFFNESS = 15.0  # of the tie on a neighbourhood's mean move, against that on one camera's


class PosePrior:
    """A Gaussian on each camera's move, and a stiffer one on the mean move of it and its neighbours.

    The second keeps a long walk from bending away from the cameras that take no part, such as held-out ones.
    `metrics` are the `image_metrics`, and `least_error` is in their pixels.
    """

    def __init__(self, cameras: Sequence[Camera], metrics: np.ndarray, least_error: float) -> None:
        chooser, self._metrics, self._least_error = SourceChooser(cameras), metrics, least_error
        groups = [
            np.resize([view, *chooser.by_distance(view)[:NEIGHBOURS]], NEIGHBOURS + 1) for view in range(len(cameras))
        ]
        self._groups = np.array(groups)
        self._means = neighbourhood_moves(cameras, self._groups)

    def matrix(self, pixels: np.ndarray) -> sparse.csr_array:
        """The weights [6C, 6C] of the moves, against patches whose noise is `MISMATCH`.

        They only ever loosen with the `pixels` [C] moved so far. Tightening would shrink the moves, and so feed itself.
        """
        errors = np.maximum(max(self._least_error, np.median(pixels)), pixels / OUTLIER)
        weights = (6 * MISMATCH / errors**2)[:, None, None]
        # The diagonal also holds a shift that a turn makes up for, which would rescale the scene nearby.
        own = weights * (self._metrics + self._metrics * np.eye(6)) / 2
        local = LOCAL_STIFFNESS * weights[self._groups].min(1) * self._metrics
        return block_diagonal(own).tocsr() + self._means.T @ block_diagonal(local).tocsr() @ self._means
