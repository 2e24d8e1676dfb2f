"""How the cameras see each vertex of a mesh, and so what a move of it means in pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.lumigraph.backend import Backend, Fragments
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.lumigraph.weights import CONTRAST, COUNT, METRIC, METRIC_WEIGHT
from lfopt.meshing.assembly import SYMMETRIC
from lfopt.scene import Mesh
from lfopt.stereo.posed_image import PosedImage

UNSEEN_VIEWS, PLAIN_CONTRAST = 0.1, 4.0  # views and grey levels; unseen and plain parts matter a little too


@dataclass(frozen=True, eq=False)
class Observation:
    """What the views see of a mesh.

    Attributes:
        views: How many see each vertex, [V].
        contrast: The mean contrast of their pictures there, in grey levels a pixel.
        metric: M [V, 3, 3], such that a move m displaces a vertex by a mean square of mᵀMm pixels.
        pixels: How many pixels show each face, [F].
        focal: The pictures' median focal length, in pixels.
    """

    views: np.ndarray
    contrast: np.ndarray
    metric: np.ndarray
    pixels: np.ndarray
    focal: float

    def squared_scale(self) -> np.ndarray:
        """The square of the pixels that a unit of length spans across the line of sight, [V]."""
        return np.einsum("vxx->v", self.metric) / 2

    def distance(self) -> np.ndarray:
        """Of each vertex from the cameras, [V]."""
        return self.focal / np.sqrt(self.squared_scale())

    def lines_of_sight(self) -> np.ndarray:
        """The unit moves [V, 3], of either sign, that displace the vertices least in the pictures."""
        return np.linalg.eigh(self.metric)[1][..., 0]

    def enlarged(self, factor: int) -> "Observation":
        """As in pictures that are `factor` times as wide and high."""
        return replace(self, metric=self.metric * factor**2, pixels=self.pixels * factor**2, focal=self.focal * factor)

    def importance(self) -> np.ndarray:
        """What a pixel of error matters at each vertex."""
        return (self.views + UNSEEN_VIEWS) * (PLAIN_CONTRAST + self.contrast)

    def take(self, vertices: np.ndarray) -> "Observation":
        views, contrast, metric = self.views[vertices], self.contrast[vertices], self.metric.take(vertices, axis=0)
        return Observation(views, contrast, metric, self.pixels[:0], self.focal)


def observe(
    mesh: Mesh, images: Sequence[PosedImage], backend: Backend | None = None, rasters: Sequence[Fragments] | None = None
) -> Observation:
    """By default on the CPU. `rasters`, the mesh in each image on the backend, save rasterising it again."""
    cameras = [image.camera for image in images]
    sums, pixels = (backend or CpuBackend()).observe(mesh, cameras, [image.rgba for image in images], rasters)
    views, metric = sums[:, COUNT], sums[:, METRIC + SYMMETRIC] / sums[:, METRIC_WEIGHT, None, None]
    focal = float(np.median([camera.focal for camera in cameras]))
    return Observation(views, sums[:, CONTRAST] / views.clip(1), metric, pixels, focal)
