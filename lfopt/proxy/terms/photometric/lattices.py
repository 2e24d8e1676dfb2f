"""Every view of a capture as a target: the lattice of its pixels that is scored, its sources, and their exposure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import median_depth
from lfopt.lumigraph.backend import Backend, ErrorModel, Held, Lattice, Photo, Weighting
from lfopt.lumigraph.holes import fill_holes
from lfopt.lumigraph.weights import RIM, parallax_scale, square_tiles
from lfopt.proxy.options import RoundOptions
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.scene import Camera, Mesh
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

GAP = 50.0  # the cost of a pixel that the mesh misses, which is about what a covered one usually costs
SAMPLED_POINTS = 150  # of a view's surface; enough to tell which sources share it
JUMP = 1.0  # pixels of parallax; a smaller step between two neighbours does not show as an occluding contour
STEEP = 1.0  # pixels of parallax from one pixel to the next, at which a face is so grazing that it counts half
NOISE_CURVATURE = 10.0  # in squared grey levels: what noise alone gives a pixel, for a pixel of parallax
FARTHEST = 1e-3  # of the mesh's inverse depth, the least of its backdrop's, since 0 stands for empty space
APART = 1.0  # pixels of parallax; a backdrop that lies less far behind a contour may be the same surface going on


class Backdrop(NamedTuple):
    """What a lattice shows besides a cropped mesh: the `inverse_depth` [H, W] behind it, and where it is `hidden`."""

    inverse_depth: np.ndarray
    hidden: np.ndarray


class Lattices:
    """A mesh in the `cameras` that hold every `stride`th pixel of some `photos`. `skies` mark their sky.

    A cropped mesh has `backdrops`.

    Attributes:
        rasters: The mesh in each, on the backend.
        parallaxes: Once there is a `term`, the pixels by which a unit of inverse depth moves each in its sources.
    """

    def __init__(
        self, backend: Backend, mesh: Mesh, photos: Sequence[Photo], cameras: Sequence[Camera], stride: int,
        skies: Sequence[np.ndarray] | None = None, backdrops: Sequence[Backdrop] | None = None,
    ) -> None:  # fmt: skip
        self._backend, self._mesh, self._photos, self._cameras, self._stride = backend, mesh, photos, cameras, stride
        self._skies, self._backdrops = skies, backdrops
        self.rasters = backend.rasterize(mesh, cameras)

    def term(self, model: ErrorModel, options: RoundOptions, settings: FitSettings) -> tuple[Photometric, float]:
        """Each photo's error as rendered from some of the others, and the summed weight of all pixels."""
        lattices = self._with_sources(options.sources)
        self.parallaxes = parallaxes = [
            float(np.mean([parallax_scale(each.target.camera, self._photos[other].camera) for other in each.sources]))
            for each in lattices
        ]
        step = options.step if settings.delta is None else settings.delta * self._scene_parallax(parallaxes)
        error = self._backend.rendering_error(lattices, self.rasters, model)
        held = error.hold(options.exposure)
        weightings = [self._weighting(*pair, step, model.cutouts) for pair in zip(held, parallaxes, strict=True)]
        if self._skies is not None:
            weightings = self._under_sky(weightings, self._skies)
        if self._backdrops is not None:
            weightings = self._before_backdrops(weightings, self._backdrops, model.cutouts)
        comparison, central = error.weighted(weightings, options.contours), settings.jacobian == "central"
        area = sum(each.area for each in held)
        return Photometric(self._backend, comparison, self._mesh, self.rasters, step, central), area

    def _with_sources(self, count: int) -> list[Lattice]:
        targets = self._backend.subsample(self._photos, self._cameras)
        samples = self._backend.sample_surface(self.rasters, SAMPLED_POINTS)
        chooser = SourceChooser([photo.camera for photo in self._photos])

        def lattice(view: int) -> Lattice:
            camera = targets[view].camera
            sources = _choose_sources(chooser, view, camera, *samples[view], count)
            return Lattice(self._photos[view], targets[view], square_tiles(camera), sources)

        return thread_map(lattice, range(len(targets)))

    def _weighting(self, held: Held, parallax: float, step: float, cutouts: bool) -> Weighting:
        """`parallax` is the pixels by which a unit of inverse depth moves a view in its sources."""
        return Weighting(
            weights=held.weights,
            fallback=held.fallback,
            gap=0.0 if cutouts else GAP,
            gains=held.gains,
            offsets=held.offsets,
            step=step / parallax,
            grazing=(parallax / (STEEP * self._stride)) ** 2,
            noise=NOISE_CURVATURE * parallax**2,
            jump=JUMP / parallax,
        )

    def _under_sky(self, weightings: Sequence[Weighting], skies: Sequence[np.ndarray]) -> list[Weighting]:
        """The sky near the mesh counts fully, whether sources see it or not.

        Another pixel that the mesh misses has the depth beside it, as in the renderer. At the median depth the skyline
        would cost so much that no step could gain what it promised.
        """
        on_device = [raster.inverse_depth for raster in self.rasters] + [each.weights for each in weightings]
        arrays, upload = self._backend.download(on_device), self._backend.from_numpy

        def changed(view: int) -> tuple[np.ndarray, ...]:
            fallback, weights, covered = arrays[view].copy(), arrays[len(skies) + view], arrays[view] > 0
            fill_holes(fallback[..., None], covered.astype(np.float32))
            near = ndimage.maximum_filter(covered, 2 * RIM + 1) & skies[view]
            return np.where(near, np.float32(self._stride**2), weights), fallback, skies[view].astype(np.float32)

        return [
            replace(each, weights=upload(weights), fallback=upload(fallback), sky=upload(sky))
            for each, (weights, fallback, sky) in zip(weightings, thread_map(changed, range(len(skies))), strict=True)
        ]

    def _before_backdrops(
        self, weightings: Sequence[Weighting], backdrops: Sequence[Backdrop], cutouts: bool
    ) -> list[Weighting]:
        """A pixel that the mesh misses costs what it does on the backdrop, so a contour lies where it would in a whole
        scene. Where the two meet, as on a floor, neither covering a pixel nor uncovering it changes the cost.
        """
        on_device = [raster.inverse_depth for raster in self.rasters] + [each.weights for each in weightings]
        arrays, upload = self._backend.download(on_device), self._backend.from_numpy

        def changed(view: int) -> tuple[np.ndarray, np.ndarray]:
            drawn, weights, (behind, hidden) = arrays[view], arrays[len(backdrops) + view], backdrops[view]
            beside = with_rim(drawn)
            apart = (beside - behind) * self.parallaxes[view] > APART
            fallback = np.where(apart, behind.clip(0 if cutouts else FARTHEST * beside), beside)
            return weights * (~hidden & (beside > 0) & (apart | (drawn > 0))), fallback

        return [
            replace(each, weights=upload(weights), fallback=upload(fallback), gap=0.0)
            for each, (weights, fallback) in zip(weightings, thread_map(changed, range(len(backdrops))), strict=True)
        ]

    def _scene_parallax(self, parallaxes: Sequence[float]) -> float:
        """The pixels by which the scene's distance moves a point in the sources."""
        distances = map(median_depth, self._backend.download([raster.inverse_depth for raster in self.rasters]))
        pairs = zip(parallaxes, distances, strict=True)
        return float(np.median([parallax / distance for parallax, distance in pairs if distance] or [1]))


def with_rim(inverse_depth: np.ndarray) -> np.ndarray:
    """A raster's inverse depths [H, W], carried on into the rim that its silhouette may move into."""
    return np.where(inverse_depth > 0, inverse_depth, ndimage.maximum_filter(inverse_depth, 2 * RIM + 1))


def _choose_sources(
    chooser: SourceChooser, view: int, camera: Camera, pixels: np.ndarray, inverse_depths: np.ndarray, count: int
) -> list[int]:
    """Mostly the nearest views, which a renderer would blend, and then those that tell depth best."""
    if not len(pixels):
        return chooser.by_distance(view)[:count].tolist()
    rows, columns = np.divmod(pixels, camera.width)
    points = camera.unproject(np.column_stack([columns, rows]) + 0.5, 1 / inverse_depths.astype(float))
    return chooser.by_shared_points(view, points, count, nearest=(3 * count + 2) // 5)
