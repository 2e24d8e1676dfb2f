"""Warps of the world in which a unit cube, a voxel, is about as large as the photos can resolve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lfopt.scene import Camera

FORWARD_ANGLE = np.radians(35)  # the most that a forward-facing camera turns from the mean
FORWARD_FIELD = np.radians(65)  # the half-angle within which its scene lies
PARALLAX_A_VOXEL = 0.4


class Space(Protocol):
    """Both maps keep orientation."""

    def to_voxels(self, points: np.ndarray) -> np.ndarray: ...

    def to_world(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the world length of a voxel there along the line of sight."""


@dataclass(frozen=True)
class Frustum:
    """For forward-facing captures: a central camera's pixels, and inverse depth. It reaches almost to infinity."""

    R: np.ndarray
    centre: np.ndarray
    focal: float
    parallax: float
    farthest: float

    def to_voxels(self, points: np.ndarray) -> np.ndarray:
        local = (points - self.centre) @ self.R.T
        depth = np.maximum(local[..., 2:], 1e-9 * self.farthest)
        return np.concatenate([self.focal * local[..., :2], np.full_like(depth, -self.parallax)], -1) / depth

    def to_world(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        depth = self.parallax / np.maximum(-voxels[..., 2:], self.parallax / self.farthest)
        local = np.concatenate([voxels[..., :2] / self.focal * depth, depth], -1)
        return local @ self.R + self.centre, depth[..., 0] ** 2 / self.parallax


@dataclass(frozen=True)
class Ball:
    """For walk-arounds: uniform within `radius`, with all beyond drawn in to twice that (Barron et al. 2022)."""

    centre: np.ndarray
    radius: float
    voxel: float

    def to_voxels(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.centre
        reach = np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True) / self.radius, 1)
        return offsets * ((2 - 1 / reach) / reach / self.voxel)

    def to_world(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn_in = np.maximum(
            np.sqrt(np.einsum("...x,...x", voxels, voxels))[..., None] * (self.voxel / self.radius), 1
        )
        reach = 1 / np.maximum(2 - drawn_in, 0.01)
        return voxels * (reach / drawn_in * self.voxel) + self.centre, reach[..., 0] ** 2 * self.voxel


def choose_space(cameras: Sequence[Camera], points: np.ndarray, depth: float, parallax: float, size: float) -> Space:
    """A space for `points`, seen typically from `depth`, whose voxels are `size` pixels wide."""
    centres, axes = np.array([camera.centre for camera in cameras]), np.array([camera.forward for camera in cameras])
    focal = float(np.median([camera.focal for camera in cameras]))
    forward = axes.mean(0) / max(np.linalg.norm(axes.mean(0)), 1e-9)
    offsets = points - centres.mean(0)
    ahead = offsets @ forward > np.cos(FORWARD_FIELD) * np.linalg.norm(offsets, axis=1)
    if (axes @ forward).min() > np.cos(FORWARD_ANGLE) and ahead.mean() > 0.98:
        R = Camera.looking_at(np.zeros(3), forward, cameras[0].R[1], np.eye(3), 1, 1).R
        return Frustum(
            R, centres.mean(0), focal / size, parallax / (size * PARALLAX_A_VOXEL), 4 * (offsets @ forward).max()
        )
    centre = np.median(points, axis=0)
    return Ball(centre, float(np.linalg.norm(centres - centre, axis=1).mean()), size * depth / focal)
