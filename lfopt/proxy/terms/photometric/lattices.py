"""Every view of a capture as a target: the lattice of its pixels that is scored, its sources, and their exposure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import median_depth
from lfopt.lumigraph.backend import Backend, ErrorModel, Fragments, Lattice, Photo, Weighting, download_rasters
from lfopt.lumigraph.weights import GAIN_LIMIT, TILE_SUMS, parallax_scale
from lfopt.proxy.options import RoundOptions
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.scene import Camera, Mesh
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

TILE = 12  # pixels of the lattice on a side; an offset for each follows a sheen, and is too coarse to follow a texture
LARGEST_OFFSET = 40.0  # grey levels; more is taken for an occlusion
RIM = 4  # pixels of the lattice round the mesh, which its silhouette may reach in one round
GAP = 50.0  # the cost of a pixel that the mesh misses, which is about what a covered one usually costs
LEAST_WEIGHT = 0.02  # of a pixel that is worth the time of scoring it
SAMPLED_POINTS = 150  # of a view's surface; enough to tell which sources share it
JUMP = 1.0  # pixels of parallax; a smaller step between two neighbours does not show as an occluding contour
STEEP = 1.0  # pixels of parallax from one pixel to the next, at which a face is so grazing that it counts half
NOISE_CURVATURE = 10.0  # in squared grey levels: what noise alone gives a pixel, for a pixel of parallax


class Lattices:
    """A mesh in the `images` of some `photos`, which hold every `stride`th pixel of them.

    Attributes:
        rasters: The mesh in each, on the host. Nothing else of their size comes down but the survey, once a round.
    """

    def __init__(
        self, backend: Backend, mesh: Mesh, photos: Sequence[Photo], images: Sequence[PosedImage], stride: int
    ) -> None:
        self._backend, self._mesh, self._photos, self._images, self._stride = backend, mesh, photos, images, stride
        self._on_device = backend.rasterize(mesh, [image.camera for image in images])
        self.rasters = download_rasters(backend, self._on_device)

    def term(self, model: ErrorModel, options: RoundOptions, settings: FitSettings) -> tuple[Photometric, float]:
        """Each photo's error as rendered from some of the others, and the summed weight of all pixels."""
        lattices = self._with_sources(options.sources)
        parallaxes = [
            float(np.mean([parallax_scale(each.target.camera, self._photos[other].camera) for other in each.sources]))
            for each in lattices
        ]
        step = options.step if settings.delta is None else settings.delta * _scene_parallax(parallaxes, self.rasters)
        error = self._backend.rendering_error(lattices, self._on_device, model)

        def weighting(surveyed: tuple[int, tuple[np.ndarray, np.ndarray]]) -> Weighting:
            view, (seen, sums) = surveyed
            return self._weighting(view, seen, sums, parallaxes[view], model.cutouts, replace(options, step=step))

        weightings = thread_map(weighting, enumerate(error.survey()))
        comparison, central = error.weighted(weightings, options.contours), settings.jacobian == "central"
        area = sum(float(each.weights.sum()) for each in weightings)
        return Photometric(self._backend, comparison, self._mesh, self._on_device, step, central), area

    def _with_sources(self, count: int) -> list[Lattice]:
        targets = self._backend.subsample(self._photos, [image.camera for image in self._images])
        chooser = SourceChooser([photo.camera for photo in self._photos])

        def lattice(view: int) -> Lattice:
            camera = targets[view].camera
            rows, columns = (np.arange(side, dtype=np.int32) // TILE for side in (camera.height, camera.width))
            tile_of = rows[:, None] * _tiles(camera)[1] + columns
            sources = _choose_sources(chooser, view, camera, self.rasters[view].inverse_depth, count)
            return Lattice(self._photos[view], targets[view], tile_of.ravel(), sources)

        return thread_map(lattice, range(len(targets)))

    def _weighting(
        self, view: int, seen: np.ndarray, sums: np.ndarray, parallax: float, cutouts: bool, options: RoundOptions
    ) -> Weighting:
        """From a view's survey. `parallax` is the pixels by which a unit of inverse depth moves it in its sources."""
        inverse_depth, image, whole = self.rasters[view].inverse_depth, self._images[view], self._photos[view].camera
        alpha = image.rgba[..., 3]
        covered, pixels_each = (
            np.flatnonzero((inverse_depth > 0) & (alpha > 0)),
            whole.width * whole.height / alpha.size,
        )
        gains, offsets = np.ones((len(sums), 3)), np.zeros((*sums.shape[:2], 3))
        if options.exposure:
            gains, offsets = _exposure(sums.reshape(len(sums), *_tiles(image.camera), TILE_SUMS))
        return Weighting(
            weights=_weights(inverse_depth, alpha, covered, seen.take(covered), cutouts) * pixels_each,
            fallback=np.zeros_like(inverse_depth) if cutouts or not len(covered) else _filled(inverse_depth, covered),
            gap=0.0 if cutouts else GAP,
            gains=gains,
            offsets=offsets,
            step=options.step / parallax,
            grazing=(parallax / (STEEP * self._stride)) ** 2,
            noise=NOISE_CURVATURE * parallax**2,
            jump=JUMP / parallax,
        )


def _tiles(camera: Camera) -> tuple[int, int]:
    return -(-camera.height // TILE), -(-camera.width // TILE)


def _scene_parallax(parallaxes: Sequence[float], rasters: Sequence[Fragments]) -> float:
    """The pixels by which the scene's distance moves a point in the sources."""
    pairs = zip(parallaxes, (median_depth(raster.inverse_depth) for raster in rasters), strict=True)
    return float(np.median([parallax / distance for parallax, distance in pairs if distance] or [1]))


def _filled(inverse_depth: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """With the median of the `covered` pixels in the gaps, as the renderer fills them."""
    return np.where(inverse_depth > 0, inverse_depth, np.median(inverse_depth.flat[covered[::7]]))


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
