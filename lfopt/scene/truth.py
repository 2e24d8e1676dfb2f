"""True depth maps, which have a size of their own whatever the size of the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lfopt.scene.camera import Camera, turned_camera

ReadDepth = Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False)
class TrueDepth:
    """Called, it reads a view's true depth for the pixels of `camera`. `read_own` does so for the file's, `own_camera`.

    Both are then given `turns` quarter turns to the left, as the view was.
    """

    camera: Camera
    read: ReadDepth
    own_camera: Camera
    read_own: ReadDepth
    turns: int = 0

    def __call__(self) -> np.ndarray:
        return _turned(self.read(), self.turns)


def turned_truth(truth: ReadDepth, turns: int) -> ReadDepth:
    """The true depth of a view that is given so many quarter turns to the left."""
    if isinstance(truth, TrueDepth):
        return replace(truth, turns=truth.turns + turns)
    return lambda: _turned(truth(), turns)


def at_own_size(truth: ReadDepth, camera: Camera) -> tuple[Camera, np.ndarray]:
    """The truth of the view whose camera is now `camera`, unreduced, and that camera with the truth's pixels."""
    if not isinstance(truth, TrueDepth):
        return camera, truth()
    working, own = (turned_camera(each, truth.turns) for each in (truth.camera, truth.own_camera))
    if (camera.width, camera.height) != (working.width, working.height):  # a script has put another camera there
        return camera, truth()
    # Only the pixels change, since the camera may have been refined.
    K = np.triu(own.K @ np.linalg.solve(working.K, camera.K))
    return replace(camera, K=K, width=own.width, height=own.height), _turned(truth.read_own(), truth.turns)


def _turned(depth: np.ndarray, turns: int) -> np.ndarray:
    return np.ascontiguousarray(np.rot90(depth, turns))
