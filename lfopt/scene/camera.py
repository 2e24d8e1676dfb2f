"""The pinhole camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.errors import InputError
from lfopt.scene.arrays import frozen_array

ROTATION_TOLERANCE = 1e-3  # pose files are often written with five or six digits

Window = tuple[slice, slice]
"""The rows and the columns of a part of a picture."""


@dataclass(frozen=True, eq=False)
class Camera:
    """x_camera = R·x_world + t, with x right, y down and z forward. The first pixel's centre is (0.5, 0.5)."""

    K: np.ndarray
    R: np.ndarray
    t: np.ndarray
    width: int
    height: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "K", frozen_array("K", self.K, (3, 3)))
        object.__setattr__(self, "R", frozen_array("R", self.R, (3, 3)))
        object.__setattr__(self, "t", frozen_array("t", np.ravel(self.t), (3,)))
        if min(self.width, self.height) < 1 or self.width % 1 or self.height % 1:
            raise InputError(f"An image size must be two whole numbers from 1, not {self.width} × {self.height}.")
        object.__setattr__(self, "width", int(self.width))
        object.__setattr__(self, "height", int(self.height))
        if min(self.K[0, 0], self.K[1, 1]) <= 0 or not np.allclose([self.K[1, 0], *self.K[2]], [0, 0, 0, 1]):
            raise InputError("K must be upper triangular, with positive focal lengths and a last row of 0 0 1.")
        if np.abs(self.R).max() > 2 or np.abs(self.R @ self.R.T - np.eye(3)).max() > ROTATION_TOLERANCE:
            raise InputError("R is not a rotation: its rows are not orthonormal.")
        if np.linalg.det(self.R) < 0:
            raise InputError("R is not a rotation: it mirrors (its determinant is -1).")

    @classmethod
    def looking_at(
        cls, centre: np.ndarray, point: np.ndarray, down: np.ndarray, K: np.ndarray, width: int, height: int
    ) -> "Camera":
        """A camera at `centre` that faces `point`, with its y axis as near to `down` as can be."""
        forward = np.subtract(point, centre) / np.linalg.norm(np.subtract(point, centre))
        right = np.cross(down, forward)
        right = right / np.linalg.norm(right)
        R = np.array([right, np.cross(forward, right), forward])
        return cls(K, R, -R @ centre, width, height)

    @property
    def centre(self) -> np.ndarray:
        """Where the camera stands in the world."""
        return -self.R.T @ self.t

    @property
    def forward(self) -> np.ndarray:
        """The optical axis in the world."""
        return self.R[2]

    @property
    def focal(self) -> float:
        """The mean focal length in pixels."""
        return float(self.K[0, 0] + self.K[1, 1]) / 2

    @property
    def matrix(self) -> np.ndarray:
        """The 3×4 projection matrix K·[R t]."""
        return self.K @ np.column_stack([self.R, self.t])

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pixel positions [..., 2] and depths [...] of world points [..., 3]."""
        homogeneous = points @ (self.K @ self.R).T + self.K @ self.t
        with np.errstate(divide="ignore", invalid="ignore"):
            return homogeneous[..., :2] / homogeneous[..., 2:], homogeneous[..., 2]

    def unproject(self, pixels: np.ndarray, depth: np.ndarray | float) -> np.ndarray:
        """World points [..., 3] at `depth` (along z) behind pixel positions [..., 2]."""
        to_world = self.R.T @ np.linalg.inv(self.K)
        return (pixels @ to_world[:, :2].T + to_world[:, 2]) * np.asarray(depth)[..., None] + self.centre

    def sees(self, points: np.ndarray) -> np.ndarray:
        """Which world points [..., 3] lie in front of the camera and inside its image."""
        pixels, depth = self.project(points)
        return (depth > 0) & (pixels >= 0).all(-1) & (pixels <= (self.width, self.height)).all(-1)

    def pixel_centres(self) -> np.ndarray:
        """The (x, y) of every pixel, [height, width, 2]."""
        return np.stack(np.meshgrid(np.arange(self.width) + 0.5, np.arange(self.height) + 0.5), -1)

    def resized(self, width: int, height: int) -> "Camera":
        """The same field of view on another number of pixels."""
        K = np.diag([width / self.width, height / self.height, 1]) @ self.K
        return replace(self, K=K, width=width, height=height)

    def within(self, pixels: float) -> "Camera":
        """The same field of view on about that many pixels, if it has more."""
        scale = min(1, np.sqrt(pixels / (self.width * self.height)))
        return self.resized(max(2, round(self.width * scale)), max(2, round(self.height * scale)))

    def cropped(self, window: "Window") -> "Camera":
        """Only the pixels in a `window`."""
        rows, columns = window
        K = self.K - np.array([[0, 0, columns.start], [0, 0, rows.start], [0, 0, 0]])
        return replace(self, K=K, width=columns.stop - columns.start, height=rows.stop - rows.start)

    def window_round(self, pixels: np.ndarray, margin: float = 0) -> "Window":
        """The least that holds these positions [N, 2] and a `margin` round them, as far as the picture does."""
        size = np.array([self.width, self.height])
        left, top = low = np.floor(pixels.min(0) - margin).clip(0, size - 2).astype(int)
        right, bottom = np.ceil(pixels.max(0) + margin).clip(low + 2, size).astype(int)
        return slice(int(top), int(bottom)), slice(int(left), int(right))

    def widened(self, margin: int) -> "Camera":
        """The same pixels, with `margin` more on every side."""
        K = self.K + np.array([[0, 0, margin], [0, 0, margin], [0, 0, 0]])
        return replace(self, K=K, width=self.width + 2 * margin, height=self.height + 2 * margin)


def turned_camera(camera: Camera, turns: int) -> Camera:
    """The camera of a picture after so many quarter turns to the left, as `np.rot90` makes them."""
    for _ in range(turns % 4):
        moved = np.array([[0, 1, 0], [-1, 0, camera.width], [0, 0, 1]]) @ camera.K
        # The roll that makes K triangular again: a quarter turn, and a little more or less if it has skew.
        sine, cosine = moved[1, :2] / np.hypot(*moved[1, :2])
        roll = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
        camera = Camera(np.triu(moved @ roll.T), roll @ camera.R, roll @ camera.t, camera.height, camera.width)
    return camera


def nearest_cameras(camera: Camera, candidates: Sequence[Camera], count: int) -> list[int]:
    """Indices of the `count` candidates that stand nearest to `camera`, those that face away from it last."""
    distances = np.array([np.linalg.norm(other.centre - camera.centre) for other in candidates])
    faces_away = [other.forward @ camera.forward < 0 for other in candidates]
    # Rounded so that ties on a grid fall the same way at any scale.
    relative = np.round(distances / (distances.max(initial=0) or 1), 6)
    return np.lexsort((relative, faces_away))[:count].tolist()


def project_inside(camera: Camera, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points [N, 3] that fall on a pixel: their indices [M], that pixel's (column, row) [M, 2], and depths [M]."""
    pixels, depths = camera.project(points)
    x, y = pixels.T
    inside = np.flatnonzero((depths > 0) & (x >= 0) & (y >= 0) & (x < camera.width) & (y < camera.height))
    return inside, pixels[inside].astype(np.int32), depths[inside]
