"""Every view of a capture as a target: the lattice of its pixels that is scored, its sources, and their exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import median_depth
from lfopt.lumigraph.backend import (
    Array,
    Backend,
    Displaced,
    ErrorModel,
    Fragments,
    Photo,
    RayDerivatives,
    RenderingError,
    Source,
)
from lfopt.lumigraph.weights import GAIN_LIMIT, parallax_scale
from lfopt.proxy.options import RoundOptions
from lfopt.proxy.terms.photometric.contours import add_contour_terms, contour_pairs
from lfopt.proxy.terms.photometric.target import Score, Target
from lfopt.scene import Camera, Mesh
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import SourceChooser

TILE = 12  # pixels of the lattice on a side; an offset for each follows a sheen, and is too coarse to follow a texture
LARGEST_OFFSET = 40.0  # grey levels; more is taken for an occlusion
RIM = 4  # pixels of the lattice round the mesh, which its silhouette may reach in one round
GAP = 50.0  # the cost of a pixel that the mesh misses, which is about what a covered one usually costs
LEAST_WEIGHT = 0.02  # of a pixel that is worth the time of scoring it
SAMPLED_POINTS = 150  # of a view's surface; enough to tell which sources share it
JUMP = 1.0  # pixels of parallax; a smaller step between two neighbours does not show as an occluding contour
STEEP = 1.0  # pixels of parallax from one pixel to the next, at which a face is so grazing that it counts half
NOISE_CURVATURE = 10.0  # in squared grey levels: what noise alone gives a pixel, for a pixel of parallax


@dataclass(frozen=True, eq=False)
class Lattice(Target):
    """Scores every `stride`th pixel of a view under the `ErrorModel`, as rendered from other views.

    Attributes:
        weights: What each pixel counts for, [H, W]. They are held, so that hiding a pixel gains nothing.
        pixels: The flat indices of those that count.
        fallback: The inverse depths [H, W] that count where the mesh misses a pixel: 0 in empty space, else those at
            the start, or the median of those as the renderer fills a gap.
        gap: What such a pixel costs besides, so that a mesh grows to cover the pictures.
        occluder: The mesh's inverse depths on the backend, which the targets read that have this view for a source.
        parallax: The pixels by which a unit of inverse depth moves a point in the sources.
    """

    backend: Backend
    camera: Camera
    error: RenderingError
    weights: np.ndarray
    pixels: np.ndarray
    fallback: np.ndarray
    gap: float
    occluder: Array
    parallax: float
    stride: int
    options: RoundOptions

    def _filled(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        if inverse_depths.all():
            return inverse_depths
        return np.where(inverse_depths > 0, inverse_depths, self.fallback.take(pixels))

    def _weighted(self, costs: np.ndarray, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        return (costs + np.float32(self.gap) * (inverse_depths == 0)) * self.weights.take(pixels)

    def _costs(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        """The weighted costs of any pixels at any inverse depths, 0 standing for a miss."""
        return self._weighted(self.error.costs(pixels, self._filled(pixels, inverse_depths)), pixels, inverse_depths)

    def occlude(self, raster: Fragments) -> None:
        self.occluder[...] = raster.inverse_depth

    def score(self, raster: Fragments, differentiate: bool) -> Score:
        pixels, depths = self.pixels, self.backend.to_numpy(raster.inverse_depth).take(self.pixels)
        if not differentiate:
            return Score(raster, float(self._costs(pixels, depths).sum(dtype=float)))
        along_rays = self.error.derivatives(pixels, self._filled(pixels, depths), self.options.step / self.parallax)
        return Score(raster, float(self._weighted(along_rays[0], pixels, depths).sum(dtype=float)), along_rays)

    def ray_derivatives(self, score: Score) -> RayDerivatives:
        assert score.along_rays is not None
        lists = self.pixels, self.weights.take(self.pixels), *score.along_rays[1:]
        pixels, weights, slope, curvature = map(self.backend.from_numpy, lists)
        grazing, noise = (self.parallax / (STEEP * self.stride)) ** 2, NOISE_CURVATURE * self.parallax**2
        return RayDerivatives(self.camera, score.raster.triangle, pixels, weights, slope, curvature, grazing, noise)

    def add_contours(self, mesh: Mesh, score: Score, terms: np.ndarray, gains: np.ndarray) -> None:
        assert score.along_rays is not None
        if not self.options.contours:
            return
        raster = on_host(self.backend, score.raster)
        pairs, depths = contour_pairs(raster.inverse_depth, self.weights, JUMP / self.parallax), raster.inverse_depth
        costs = np.empty(depths.size, np.float32)
        costs[self.pixels] = score.along_rays[0]
        exchanged = self._costs(pairs.ravel(), depths.take(pairs[::-1]).ravel()).reshape(2, -1)
        changes = exchanged - self._weighted(costs[pairs], pairs, depths.take(pairs))
        add_contour_terms(mesh, self.camera, raster.triangle, pairs, changes, terms, gains)

    def _magnitudes(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        """One residual for each pixel, as in the paper: the root of twice its cost."""
        return np.sqrt(2 * self._costs(pixels, inverse_depths).clip(0))

    def residuals(self, inverse_depth: Array) -> Array:
        depths = self.backend.to_numpy(inverse_depth).ravel()
        return self.backend.from_numpy(self._magnitudes(np.arange(len(depths), dtype=np.int32), depths)[:, None])

    def differences(self, inverse_depth: Array, residuals: Array, displaced: Displaced) -> Array:
        pixels, moved = self.backend.to_numpy(displaced.pixel), self.backend.to_numpy(displaced.inverse_depth)
        sides = self._magnitudes(np.tile(pixels.astype(np.int32), 2 * len(moved)), moved.ravel()).reshape(moved.shape)
        return self.backend.from_numpy(np.ascontiguousarray((sides[:, 0] - sides[:, 1]).T[..., None]))


def on_host(backend: Backend, raster: Fragments) -> Fragments:
    triangle = backend.to_numpy(raster.triangle).astype(np.int32, copy=False)
    return Fragments(triangle, backend.to_numpy(raster.inverse_depth))


def lattice_targets(
    backend: Backend, photos: Sequence[Photo], lattices: Sequence[PosedImage], depths: Sequence[np.ndarray],
    stride: int, model: ErrorModel, options: RoundOptions,
) -> list[Lattice]:  # fmt: skip
    """Each of the `photos` from some of the others. `depths` are the mesh's inverse depths in their `lattices`."""
    views, chooser = range(len(photos)), SourceChooser([photo.camera for photo in photos])
    sources = [Source(photos[view], backend.from_numpy(depths[view].copy()), lattices[view].camera) for view in views]

    def target(view: int) -> Lattice:
        lattice, inverse_depth = lattices[view], depths[view]
        camera, alpha = lattice.camera, lattice.rgba[..., 3]
        theirs = [sources[other] for other in _choose_sources(chooser, view, camera, inverse_depth, options.sources)]
        tiles = -(-camera.height // TILE), -(-camera.width // TILE)
        tile_of = np.arange(camera.height)[:, None] // TILE * tiles[1] + np.arange(camera.width) // TILE
        error = backend.rendering_error(backend.upload(camera, lattice.rgba), tile_of.ravel(), theirs, model)
        covered = np.flatnonzero((inverse_depth > 0) & (alpha > 0)).astype(np.int32)
        seen, sums = error.survey(covered, inverse_depth.ravel()[covered])
        if options.exposure:
            error.set_exposure(*_exposure(sums.reshape(len(theirs), *tiles, 7)))
        whole = photos[view].camera
        pixels_each = whole.width * whole.height / alpha.size
        weights = _weights(inverse_depth, alpha, covered, seen, model.cutouts) * pixels_each
        fallback = np.zeros(alpha.shape, np.float32)
        if not model.cutouts and len(covered):
            fallback[:] = np.where(inverse_depth > 0, inverse_depth, np.median(inverse_depth.flat[covered[::7]]))
        parallax = float(np.mean([parallax_scale(camera, other.photo.camera) for other in theirs]))
        pixels, gap = np.flatnonzero(weights).astype(np.int32), 0.0 if model.cutouts else GAP
        return Lattice(
            backend, camera, error, weights, pixels, fallback, gap, sources[view].occluder, parallax, stride, options
        )

    return list(backend.map(target, views))


def with_step(targets: Sequence[Lattice], depths: Sequence[np.ndarray], delta: float) -> list[Lattice]:
    """With differences over the share `delta` of the scene's distance, which the mesh's inverse `depths` tell."""
    pairs = zip(targets, map(median_depth, depths), strict=True)
    parallax = float(np.median([target.parallax / distance for target, distance in pairs if distance] or [1]))
    return [replace(target, options=replace(target.options, step=delta * parallax)) for target in targets]


def _choose_sources(
    chooser: SourceChooser, view: int, camera: Camera, inverse_depth: np.ndarray, count: int
) -> list[int]:
    """Mostly the nearest views, which a renderer would blend, and then those that tell depth best."""
    covered = np.flatnonzero(inverse_depth)
    if not len(covered):
        return chooser.by_distance(view)[:count].tolist()
    rows, columns = np.divmod(covered[:: len(covered) // SAMPLED_POINTS + 1], camera.width)
    points = camera.unproject(np.column_stack([columns, rows]) + 0.5, 1 / inverse_depth[rows, columns].astype(float))
    return chooser.by_shared_points(view, points, count, nearest=(3 * count + 2) // 5)


def _weights(
    inverse_depth: np.ndarray, alpha: np.ndarray, covered: np.ndarray, seen: np.ndarray, cutouts: bool
) -> np.ndarray:
    """From 0 to 1, by how well the sources see the `covered` pixels; and for a rim that a silhouette may move into."""
    weights = np.zeros(alpha.shape, np.float32)
    if cutouts:  # a silhouette needs no source
        weights[ndimage.maximum_filter((inverse_depth > 0) | (alpha > 0), 2 * RIM + 1)] = 1
        weights.flat[covered] = np.maximum(seen.clip(0, 1), alpha.flat[covered] < 255)
    else:
        weights.flat[covered] = seen.clip(0, 1)
        if not inverse_depth.all():
            weights = np.where(inverse_depth > 0, weights, ndimage.maximum_filter(weights, 2 * RIM + 1))
        weights *= alpha / np.float32(255)
    return weights * (weights > LEAST_WEIGHT)


def _exposure(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A gain for each source, and smooth offsets for what that leaves: vignetting, sheen and the photographer's shadow.

    A surface that is a little brighter in one view would otherwise slide along its own texture, and end in ridges.
    """
    totals = sums.sum((1, 2), dtype=float) + 1
    gains = (totals[:, 1:4] / totals[:, 4:]).clip(1 / GAIN_LIMIT, GAIN_LIMIT)
    for axis in (1, 2):
        sums = ndimage.correlate1d(sums, np.array([0.3, 1, 0.3]), axis, mode="constant")
    offsets = (sums[..., 1:4] - gains[:, None, None] * sums[..., 4:]) / (sums[..., :1] + TILE)
    return gains, np.round(2 * offsets.clip(-LARGEST_OFFSET, LARGEST_OFFSET)).reshape(len(gains), -1, 3) / 2
