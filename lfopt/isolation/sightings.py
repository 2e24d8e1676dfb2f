"""What small pictures show of a rough mesh of the whole scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfopt.lumigraph import Fragments, rasterize
from lfopt.scene import Camera, Mesh
from lfopt.scene.arrays import unit

PIXELS = 20_000  # of each picture; enough to tell shares of it
JUMP = 0.04  # of the depth; a greater step between two pixels is an occluding contour


@dataclass(frozen=True, eq=False)
class Sightings:
    """`rasters` has the `mesh` as each of the small `cameras` sees it."""

    mesh: Mesh
    cameras: list[Camera]
    rasters: list[Fragments]

    @classmethod
    def of(cls, mesh: Mesh, cameras: Sequence[Camera]) -> "Sightings":
        small = [camera.within(PIXELS) for camera in cameras]
        return cls(mesh, small, [rasterize(mesh, camera) for camera in small])

    @cached_property
    def middles(self) -> np.ndarray:
        """Of the faces, [F, 3]."""
        return self.mesh.vertices[self.mesh.faces].mean(1)

    @cached_property
    def normals(self) -> np.ndarray:
        return unit(self.mesh.area_normals())

    @cached_property
    def pixels(self) -> np.ndarray:
        """How many show each face, [F]."""
        return self.summed([np.ones(seen.triangle.shape) for seen in self.rasters])

    def sample(self, weights: np.ndarray, count: int) -> np.ndarray:
        """So many faces, drawn by their `weights` [F]."""
        return np.random.default_rng(0).choice(len(weights), count, p=weights / weights.sum())

    def summed(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """For each face [F], the sum of the `weights` [H, W] of the pixels that show it."""
        pairs = zip(self.rasters, weights, strict=True)
        count = len(self.mesh.faces)
        sums = (np.bincount(seen.triangle.ravel() + 1, weight.ravel(), count + 1)[1:] for seen, weight in pairs)
        return sum(sums, np.zeros(count))

    def silhouettes(self, chosen: np.ndarray) -> list[np.ndarray]:
        """In each picture, the pixels that show one of the `chosen` faces [F]."""
        return [np.append(chosen, False)[seen.triangle] for seen in self.rasters]

    def spanned(self, chosen: np.ndarray) -> float:
        """The share of the pictures in which the `chosen` faces reach two opposite borders."""
        borders = [(ours[[0, -1]].any(1), ours[:, [0, -1]].any(0)) for ours in self.silhouettes(chosen)]
        return float(np.all(borders, axis=2).any(1).mean())

    def attachment(self, chosen: np.ndarray, support: np.ndarray) -> float:
        """The share of the `chosen` faces' outline at which they go on: out of the picture, or into other faces.

        The rest of the outline is an occluding contour, or meets the faces of their `support`.
        """
        attached = outline = 0
        for seen, ours, under in zip(self.rasters, self.silhouettes(chosen), self.silhouettes(support), strict=True):
            border = sum(int(side.sum()) for side in (ours[0], ours[-1], ours[:, 0], ours[:, -1]))
            attached, outline = attached + border, outline + border
            for first, second in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
                crossing = ours[first] != ours[second]
                near, far = seen.inverse_depth[first][crossing], seen.inverse_depth[second][crossing]
                joined = (np.abs(near - far) < JUMP * near) & ~(under[first] | under[second])[crossing]
                attached, outline = attached + int(joined.sum()), outline + len(near)
        return attached / outline if outline else 1.0
