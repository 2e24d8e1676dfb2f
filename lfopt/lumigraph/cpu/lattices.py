"""Lattices as the targets of a comparison. See `RenderingError`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.lumigraph.backend import Comparison, ErrorModel, Fragments, Held, Lattice, Weighting
from lfopt.lumigraph.cpu.contours import add_contour_terms, contour_pairs
from lfopt.lumigraph.cpu.displace import Displaced
from lfopt.lumigraph.cpu.gather import RayDerivatives
from lfopt.lumigraph.cpu.holding import hold
from lfopt.lumigraph.cpu.rendering_error import LatticeError
from lfopt.lumigraph.cpu.targets import Score, Target, Targets
from lfopt.lumigraph.weights import lattice_sources
from lfopt.scene import Camera, Mesh
from lfopt.threads import thread_map, thread_stream


class RenderingError:
    def __init__(self, lattices: Sequence[Lattice], rasters: Sequence[Fragments], model: ErrorModel) -> None:
        pairs = zip(lattices, lattice_sources(lattices, rasters), strict=True)
        self._lattices, self._rasters, self._cutouts = lattices, rasters, model.cutouts
        self._errors = [LatticeError(lattice.target, lattice.tile_of, sources, model) for lattice, sources in pairs]

    def _survey(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        inverse_depth, alpha = self._rasters[view].inverse_depth, self._lattices[view].target.texels[:-1, :-1] >> 24
        covered, seen = np.flatnonzero((inverse_depth > 0) & (alpha > 0)), np.zeros_like(inverse_depth)
        seen.ravel()[covered], sums = self._errors[view].survey(covered, inverse_depth.take(covered))
        return seen, sums

    def survey(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return thread_stream(self._survey, range(len(self._lattices)))

    def hold(self, exposure: bool) -> list[Held]:
        def held(view: int) -> Held:
            inverse_depth = self._rasters[view].inverse_depth
            return hold(self._lattices[view], inverse_depth, *self._survey(view), self._cutouts, exposure)

        return thread_map(held, range(len(self._lattices)))

    def weighted(self, weightings: Sequence[Weighting], contours: bool) -> Comparison:
        def target(view: int) -> Target:
            lattice, held = self._lattices[view], weightings[view]
            error = self._errors[view].exposed(held.gains, held.offsets)
            pixels = np.flatnonzero(held.weights).astype(np.int32)
            return _Weighted(lattice.target.camera, error, lattice.sources, held, pixels, contours)

        return Targets(thread_map(target, range(len(self._lattices))))


@dataclass(frozen=True, eq=False)
class _Weighted(Target):
    """`pixels` are the flat indices of those that have a weight."""

    camera: Camera
    error: LatticeError
    sources: Sequence[int]
    held: Weighting
    pixels: np.ndarray
    contours: bool

    def _filled(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        if inverse_depths.all():
            return inverse_depths
        return np.where(inverse_depths > 0, inverse_depths, self.held.fallback.take(pixels))

    def _weighted(self, costs: np.ndarray, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        held, missed = self.held, inverse_depths == 0
        if held.sky is None:
            return (costs + np.float32(held.gap) * missed) * held.weights.take(pixels)
        sky = held.sky.take(pixels) > 0
        return (costs * ~(sky & missed) + np.float32(held.gap) * (sky != missed)) * held.weights.take(pixels)

    def _costs(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        """The weighted costs of any pixels at any inverse depths, 0 standing for a miss."""
        return self._weighted(self.error.costs(pixels, self._filled(pixels, inverse_depths)), pixels, inverse_depths)

    def occluded_by(self, rasters: Sequence[Fragments]) -> Target:
        return replace(self, error=self.error.occluded_by([rasters[other].inverse_depth for other in self.sources]))

    def score(self, raster: Fragments, differentiate: bool) -> Score:
        pixels, depths = self.pixels, raster.inverse_depth.take(self.pixels)
        if not differentiate:
            return Score(raster, float(self._costs(pixels, depths).sum(dtype=float)))
        along_rays = self.error.derivatives(pixels, self._filled(pixels, depths), self.held.step)
        return Score(raster, float(self._weighted(along_rays[0], pixels, depths).sum(dtype=float)), along_rays)

    def ray_derivatives(self, score: Score) -> RayDerivatives:
        assert score.along_rays is not None
        held, (_, slope, curvature) = self.held, score.along_rays
        lists = self.pixels, held.weights.take(self.pixels), slope, curvature
        return RayDerivatives(self.camera, score.raster.triangle, *lists, held.grazing, held.noise)

    def add_contours(self, mesh: Mesh, score: Score, terms: np.ndarray, gains: np.ndarray) -> None:
        assert score.along_rays is not None
        if not self.contours:
            return
        depths = score.raster.inverse_depth
        pairs, costs = contour_pairs(depths, self.held.weights, self.held.jump), np.empty(depths.size, np.float32)
        costs[self.pixels] = score.along_rays[0]
        exchanged = self._costs(pairs.ravel(), depths.take(pairs[::-1]).ravel()).reshape(2, -1)
        changes = exchanged - self._weighted(costs[pairs], pairs, depths.take(pairs))
        add_contour_terms(mesh, self.camera, score.raster.triangle, pairs, changes, terms, gains)

    def _magnitudes(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        return np.sqrt(2 * self._costs(pixels, inverse_depths).clip(0))

    def residuals(self, inverse_depth: np.ndarray) -> np.ndarray:
        return self._magnitudes(np.arange(inverse_depth.size, dtype=np.int32), inverse_depth.ravel())[:, None]

    def differences(self, inverse_depth: np.ndarray, residuals: np.ndarray, displaced: Displaced) -> np.ndarray:
        moved = displaced.inverse_depth
        sides = self._magnitudes(np.tile(displaced.pixel, 2 * len(moved)), moved.ravel()).reshape(moved.shape)
        return np.ascontiguousarray((sides[:, 0] - sides[:, 1]).T[..., None])
