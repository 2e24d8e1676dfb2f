"""A view whose pixels are scored."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lfopt.lumigraph.backend import Array, Backend, Comparison, Displaced, Fragments, RayDerivatives
from lfopt.scene import Camera, Mesh


class Score(NamedTuple):
    """A mesh's `raster` in a target and its cost there, with the derivatives `along_rays` if they came with that."""

    raster: Fragments
    cost: float
    along_rays: np.ndarray | None = None


class Target(Protocol):
    """What the photometric term asks of a view. Its cost depends on the mesh through the views' rasters alone."""

    camera: Camera

    def occlude(self, raster: Fragments) -> None:
        """Shows the mesh in this view to the targets that have the view for a source."""
        return

    def score(self, raster: Fragments, differentiate: bool) -> Score:
        """Only a score that was made with `differentiate` may go to the next two methods."""

    def ray_derivatives(self, score: Score) -> RayDerivatives: ...

    def add_contours(self, mesh: Mesh, score: Score, terms: np.ndarray, gains: np.ndarray) -> None:
        """Adds what moving the occluding contours does to the vertices' `terms` [V, 9] and the faces' `gains` [F]."""
        return

    def residuals(self, inverse_depth: Array) -> Array:
        """As in `Comparison`."""

    def differences(self, inverse_depth: Array, residuals: Array, displaced: Displaced) -> Array:
        """As in `Comparison`."""


@dataclass(frozen=True, eq=False)
class WholeView(Target):
    """Every pixel counts. What its sources see is held, and its contours have no derivatives.

    `ray_step` is the step of the central differences along the rays, in inverse depth.
    """

    backend: Backend
    camera: Camera
    comparison: Comparison
    ray_step: float

    def score(self, raster: Fragments, differentiate: bool) -> Score:
        return Score(raster, self.comparison.cost(raster.inverse_depth))

    def ray_derivatives(self, score: Score) -> RayDerivatives:
        along_rays = self.comparison.along_rays(score.raster.inverse_depth, self.ray_step)
        return RayDerivatives.of_all_pixels(self.backend, self.camera, score.raster.triangle, *along_rays)

    def residuals(self, inverse_depth: Array) -> Array:
        return self.comparison.residuals(inverse_depth)

    def differences(self, inverse_depth: Array, residuals: Array, displaced: Displaced) -> Array:
        return self.comparison.differences(inverse_depth, residuals, displaced)
