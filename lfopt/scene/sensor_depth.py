"""What a depth sensor beside the camera measured."""

from dataclasses import dataclass, replace

import numpy as np

from lfopt.scene.camera import Camera, turned_camera

LOW, MEDIUM, HIGH = 0, 1, 2  # ARKit's levels of confidence
# A phone's lidar resolves no better than a centimetre, and its error grows with the distance.
LEAST_ERROR, RELATIVE_ERROR = 0.01, 0.01  # metres, and a share of the depth
MEDIUM_ERROR = 2.0  # times that of a depth of high confidence


@dataclass(frozen=True, eq=False)
class SensorDepth:
    """A depth map in the frame of its view's camera, so that it moves with the pose. Unlike true depth, it is an input.

    Attributes:
        K: The intrinsics of the map's own pixels.
        depth: Along the axis, in metres, float32 [H, W]. 0 where the confidence is `LOW`.
        confidence: From `LOW` to `HIGH`, uint8 [H, W].
    """

    K: np.ndarray
    depth: np.ndarray
    confidence: np.ndarray

    def error(self) -> np.ndarray:
        """How far each depth may be off, in metres, [H, W]. Infinite where there is none."""
        factor = np.array([np.inf, MEDIUM_ERROR, 1], np.float32)[self.confidence]
        return factor * (LEAST_ERROR + RELATIVE_ERROR * self.depth)

    def camera(self, pose: Camera) -> Camera:
        """The camera of the map, standing as `pose` does."""
        return replace(pose, K=self.K, width=self.depth.shape[1], height=self.depth.shape[0])

    def turned(self, turns: int) -> "SensorDepth":
        """For a view whose camera was turned by `turned_camera`."""
        K = turned_camera(Camera(self.K, np.eye(3), np.zeros(3), *self.depth.shape[::-1]), turns).K
        return SensorDepth(K, np.rot90(self.depth, turns), np.rot90(self.confidence, turns))
