"""Renders views by the soft blend: chooses the sources, matches their exposures, shades, and fills the holes."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import exposure
from lfopt.lumigraph.backend import Array, Backend, Mixture, Photo, Shading, SoftView, Source
from lfopt.lumigraph.blends import FULL_TRUST_FADE, HALO, SKY_DIP, SKY_FILL, SKY_MARGIN, SKY_PARALLAX, SoftBlend
from lfopt.lumigraph.holes import fill_holes
from lfopt.lumigraph.lru_cache import LruCache
from lfopt.lumigraph.own_depths import OwnDepths, mean_focal, voted_depth
from lfopt.lumigraph.source_choice import Candidates, Sightings
from lfopt.lumigraph.weights import parallax_scale
from lfopt.scene import Camera, Mesh, View
from lfopt.threads import thread_stream

CACHED_PIXELS = 48_000_000  # of photographs, unless one view needs more; trades memory against decoding them again
OCCLUDER_SHRINK = 2  # an occluder's sides are its photograph's over this; trades exact shadows against rasterising time
SMALLEST_OCCLUDER = 256  # pixels on the longer side; an occluder that would be smaller is cheap, and is not shrunk
CACHED_OWN_DEPTHS = 64  # each has about a megabyte at most
LIT = 64.0  # the grey level from which the rim of an object on black is opaque; darker pixels count as partly covered


@dataclass(frozen=True)
class PreparedView:
    """What rendering a view needs, apart from the blend's fitted parameters.

    Attributes:
        covered: Which pixels show the mesh, [H, W].
        inverse_depth: The mesh's, with its holes filled if the blend says so, [H, W].
        on_device: The same on the backend.
        shares: Each source's part in the picture, [S].
        exposures: The logarithms of the sources' exposures, [S, 3].
        weights: Each source's weight for its resolution, 1 / footprint², [S].
        parallax: The pixels by which a point typically moves in the sources for a unit of inverse depth.
        sky: The inverse depth that stands for infinity, or 0 if there is no sky.
    """

    camera: Camera
    covered: np.ndarray
    inverse_depth: np.ndarray
    on_device: Array
    sources: Sequence[Source]
    sightings: Sightings
    shares: np.ndarray
    exposures: np.ndarray
    weights: np.ndarray
    parallax: float
    sky: float

    def mixture(self, blend: SoftBlend) -> Mixture:
        # At a source's own place nothing is resampled or averaged, so the filter is faded out.
        novelty = min(1.0, self.parallax * float(self.inverse_depth[::8, ::8].max()))
        filtering = {name: novelty * getattr(blend, name) for name in ("sharpen", "soften_doubt", "soften_outlines")}
        fade, shares = self.sightings.fade, self.shares
        weights = self.weights * (shares / shares.max() + 1e-3) ** blend.favour
        followed = exposure.even_shares(self.sightings) if blend.steady else shares
        gains = exposure.gains(self.exposures, fade, followed, blend.follow_exposure)
        if blend.steady:  # the weight takes over most of the fading, which leaves the trust
            weights, fade = weights * np.maximum(fade, FULL_TRUST_FADE), np.minimum(fade / FULL_TRUST_FADE, 1)
        return Mixture(replace(blend, **filtering), fade, weights, gains, self.parallax, self.sky)

    def whole(self, blend: SoftBlend) -> SoftView:
        return SoftView(self.camera, self.on_device, self.sources, self.mixture(blend))


class Picture(NamedTuple):
    """Premultiplied `colour` [H, W, 3] on 0..255, the photographs' `alpha` on 0..1, and what the mesh has `covered`."""

    colour: np.ndarray
    alpha: np.ndarray
    covered: np.ndarray


def strip(view: SoftView, rows: slice) -> SoftView:
    """Some of a view's rows."""
    K, inverse_depth = view.camera.K - [[0, 0, 0], [0, 0, rows.start], [0, 0, 0]], view.inverse_depth[rows]
    return view._replace(camera=replace(view.camera, K=K, height=len(inverse_depth)), inverse_depth=inverse_depth)


class SoftRenderer:
    """Renders by the soft blend. It loads photos and rasterises their occluders on demand, and caches both."""

    def __init__(self, views: Sequence[View], mesh: Mesh, backend: Backend, own: OwnDepths | None = None) -> None:
        self.views, self.mesh, self.backend = views, mesh, backend
        self.own = own if own and all(view.name in own for view in views) else {}
        self._own_depths = LruCache[int, tuple[Camera, np.ndarray]](CACHED_OWN_DEPTHS)
        self._candidates = Candidates([view.camera for view in views])
        self._occluder_cameras: dict[int, Camera] = {}
        self._capacity = CACHED_PIXELS // max((view.camera.width * view.camera.height for view in views), default=1)
        self._drawn = LruCache[tuple[int, int, int], Array](self._capacity)
        self._photos = LruCache[int, tuple[Photo, np.ndarray]](self._capacity)
        self._occluders = LruCache[tuple[int, bool, bool], tuple[Array, np.ndarray]](2 * self._capacity)

    def with_mesh(self, mesh: Mesh) -> "SoftRenderer":
        """A renderer for another proxy that shares the loaded photos. Own depths serve their own mesh alone."""
        other = copy(self)
        other.own = self.own if np.array_equal(mesh.vertices, self.mesh.vertices) else {}
        other.mesh, other._occluders, other._drawn = mesh, LruCache(2 * self._capacity), LruCache(self._capacity)
        return other

    def with_views(self, views: Sequence[View], own: OwnDepths | None = None) -> "SoftRenderer":
        """A renderer of the same views at any size, which shares the depth maps that are drawn for them."""
        other = SoftRenderer(views, self.mesh, self.backend, own)
        other._drawn = self._drawn
        return other

    def prepare(self, cameras: Sequence[Camera], among: Sequence[np.ndarray], blend: SoftBlend) -> list[PreparedView]:
        """`among` are the indices of the views that may be blended for each camera."""
        return self._prepare(cameras, self.backend.download(self._rasterize(cameras)), among, blend)

    def prepare_source(self, index: int, among: np.ndarray, blend: SoftBlend) -> PreparedView:
        """As `prepare`, for the camera of one of its own views."""
        camera = self.views[index].camera
        [drawn] = self.backend.download(self._depth_maps([index], [camera]))
        return self._prepare([camera], [drawn.copy()], [among], blend)[0]

    def _prepare(
        self, cameras: Sequence[Camera], depths: list[np.ndarray], among: Sequence[np.ndarray], blend: SoftBlend
    ) -> list[PreparedView]:
        covered = [inverse_depth > 0 for inverse_depth in depths]
        skies = [self._sky_inverse_depth(camera) if blend.zenith else 0.0 for camera in cameras]
        for camera, inverse_depth, known, sky in zip(cameras, depths, covered, skies, strict=True):
            if blend.fill and not known.all():
                fill_holes(inverse_depth[..., None], known.astype(np.float32))
                if blend.zenith:
                    inverse_depth[~_widened(known) & _over_horizon(camera, blend.zenith)] = sky

        shortlists = [self._candidates.shortlist(*view, blend) for view in zip(cameras, depths, among, strict=True)]
        if blend.occlusion:
            hiding = self._occluders_of(shortlists, blend)
            for camera, shortlist, theirs in zip(cameras, shortlists, hiding, strict=True):
                self._candidates.occlude(camera, shortlist, [on_host for _, on_host in theirs])
        sightings = [shortlist.best(blend.sources, blend.steady) for shortlist in shortlists]
        photos = self._photos.get([each.index.tolist() for each in sightings], self._make_photos)
        occluders = self._occluders_of(sightings, blend)
        if self.own:
            depths = list(map(self._with_own_depths, cameras, depths, sightings, skies))
        return list(map(self._prepared, cameras, covered, depths, sightings, photos, occluders, skies))

    def _with_own_depths(self, camera: Camera, mesh: np.ndarray, sightings: Sightings, sky: float) -> np.ndarray:
        """The inverse depths that the sources vote for. Empty space and the sky stay as they are."""
        sources = self._own_depths.get([sightings.index.tolist()], self._make_own_depths)[0]
        voted = voted_depth(camera, mesh, mean_focal(self.views, self.own), sources, sightings.fade)
        return np.where((voted > 0) & (mesh > 0) & (mesh != np.float32(sky)), voted, mesh)

    def _make_own_depths(self, indices: list[int]) -> list[tuple[Camera, np.ndarray]]:
        owns = [self.own[self.views[index].name] for index in indices]
        cameras = [own.camera(self.views[index].camera) for index, own in zip(indices, owns, strict=True)]
        drawn = zip(cameras, owns, self.backend.download(self._depth_maps(indices, cameras)), strict=True)
        return [(camera, own.inverse_depth(mesh)) for camera, own, mesh in drawn]

    def _sky_inverse_depth(self, camera: Camera) -> float:
        return SKY_PARALLAX / (max(parallax_scale(camera, view.camera) for view in self.views) or 1.0)

    def _prepared(
        self, camera: Camera, covered: np.ndarray, inverse_depth: np.ndarray, sightings: Sightings,
        photos: Sequence[tuple[Photo, np.ndarray]], occluders: Sequence[tuple[Array, np.ndarray]], sky: float,
    ) -> PreparedView:  # fmt: skip
        sources = [
            Source(photo, occluder, self._occluder_camera(index))
            for index, (photo, _), (occluder, _) in zip(sightings.index.tolist(), photos, occluders, strict=True)
        ]
        shares, seen = sightings.shares(), sightings.seen + 1e-9
        footprints = (seen * np.maximum(sightings.footprint, 1)).sum(1) / seen.sum(1)
        parallax = shares @ [parallax_scale(camera, photo.camera) for photo, _ in photos] / shares.sum()
        exposures = exposure.log_exposures(sightings, [thumbnail for _, thumbnail in photos])
        depths = covered, inverse_depth, self.backend.from_numpy(inverse_depth)
        return PreparedView(camera, *depths, sources, sightings, shares, exposures, footprints**-2.0, parallax, sky)

    def shade(self, views: Sequence[SoftView]) -> list[Shading]:
        """As NumPy arrays, and with no holes filled."""
        images = self.backend.download([image for shading in self.backend.shade_softly(views) for image in shading])
        return list(map(Shading, images[::3], images[1::3], images[2::3]))

    def render(self, views: Sequence[PreparedView], blend: SoftBlend) -> Iterator[Picture]:
        """With the holes filled."""
        for view, (colour, alpha, trust) in zip(views, self.shade([it.whole(blend) for it in views]), strict=True):
            if blend.fill:
                if view.sky:  # first, and from the sky alone, or the skyline's colours would smear into it
                    is_sky = view.inverse_depth == np.float32(view.sky)
                    fill_holes(colour, np.where(is_sky, trust, SKY_FILL * trust), np.where(is_sky, trust, 1))
                    trust = np.where(is_sky, 1, trust)
                fill_holes(colour, trust)
                yield Picture(colour, alpha, view.covered)
            else:
                keep = np.where(view.covered, trust, np.float32(1))
                fill_holes(colour, trust * view.covered, keep)
                yield Picture(colour, 1 - keep * (1 - alpha), view.covered)

    def _rasterize(self, cameras: Sequence[Camera]) -> list[Array]:
        return [raster.inverse_depth for raster in self.backend.rasterize(self.mesh, cameras)]

    def _depth_maps(self, indices: Sequence[int], cameras: Sequence[Camera]) -> list[Array]:
        """The mesh's inverse depths in some views, whose `cameras` have any size. Most uses ask for the same size."""
        keys = [(index, camera.width, camera.height) for index, camera in zip(indices, cameras, strict=True)]
        by_key = dict(zip(keys, cameras, strict=True))
        return self._drawn.get([keys], lambda missing: self._rasterize([by_key[key] for key in missing]))[0]

    def _make_photos(self, indices: list[int]) -> list[tuple[Photo, np.ndarray]]:
        def read(view: View) -> tuple[np.ndarray, np.ndarray]:
            rgba = view.rgba()
            return rgba, exposure.thumbnail(rgba)

        views = [self.views[index] for index in indices]
        pairs = zip(views, thread_stream(read, views), strict=True)
        return [(self.backend.upload([view.camera], [rgba])[0], small) for view, (rgba, small) in pairs]

    def _occluder_camera(self, index: int) -> Camera:
        if index not in self._occluder_cameras:
            self._occluder_cameras[index] = _occluder_camera(self.views[index].camera)
        return self._occluder_cameras[index]

    def _occluders_of(self, chosen: Sequence[Sightings], blend: SoftBlend) -> list[list[tuple[Array, np.ndarray]]]:
        keys = [[(index, bool(blend.zenith), blend.steady) for index in each.index.tolist()] for each in chosen]
        return self._occluders.get(keys, self._make_occluders)

    def _make_occluders(self, keys: list[tuple[int, bool, bool]]) -> list[tuple[Array, np.ndarray]]:
        """A key is a view's index, whether there is a sky, which the mesh hides with a margin, and `steady`."""
        indices = [index for index, *_ in keys]
        drawn = self._depth_maps(indices, list(map(self._occluder_camera, indices)))
        if self.own:
            pairs = zip(keys, self.backend.download(drawn), strict=True)
            drawn = [self.backend.from_numpy(self.own[self.views[key[0]].name].opened(mesh)) for key, mesh in pairs]
        occluders = list(zip(drawn, self.backend.download(drawn), strict=True))
        for at, (_, has_sky, steady) in enumerate(keys):
            if has_sky or steady:
                depths = _with_halo(occluders[at][1]) if steady else occluders[at][1]
                depths = np.where(depths > 0, depths, _widened(depths)) if has_sky else depths
                occluders[at] = self.backend.from_numpy(depths), depths
        return occluders


def _with_halo(inverse_depth: np.ndarray) -> np.ndarray:
    """Brings the far side of each contour nearer, so that it hides itself from the source, less so with distance.

    A plane's inverse depth is linear in the picture, so the blur leaves it alone, however steep it is.
    """
    blurred = ndimage.gaussian_filter(inverse_depth, HALO * inverse_depth.size**0.5, mode="nearest", truncate=3)
    return np.maximum(inverse_depth, blurred * (inverse_depth > 0))


def _widened(image: np.ndarray) -> np.ndarray:
    """The largest value within `SKY_MARGIN` of each pixel."""
    return ndimage.maximum_filter(image, 2 * round(SKY_MARGIN * image.size**0.5) + 1)


def _over_horizon(camera: Camera, zenith: Sequence[float]) -> np.ndarray:
    """[H, W]. The horizon is a line in the picture, lowered by `SKY_DIP` at its centre."""
    across, down, offset = np.linalg.solve(camera.K.T, camera.R @ zenith)
    return (
        across * (np.arange(camera.width) + 0.5) > -SKY_DIP - offset - down * (np.arange(camera.height) + 0.5)[:, None]
    )


def _occluder_camera(camera: Camera) -> Camera:
    if max(camera.width, camera.height) < OCCLUDER_SHRINK * SMALLEST_OCCLUDER:
        return camera
    return camera.resized(-(-camera.width // OCCLUDER_SHRINK), -(-camera.height // OCCLUDER_SHRINK))


def matte(picture: Picture, blend: SoftBlend) -> tuple[np.ndarray, np.ndarray]:
    """Cuts the mesh's object out of a picture: premultiplied colours, and an alpha that is 0 elsewhere."""
    colour, alpha, covered = picture
    if blend.fill:  # the photographs do not say where the mesh's object ends
        alpha = ndimage.uniform_filter(covered.astype(np.float32), 3, mode="nearest").clip(0, 1)
        return colour * alpha[..., None], alpha
    if not blend.cutouts:
        brightest = np.maximum(np.maximum(colour[..., 0], colour[..., 1]), colour[..., 2])
        alpha = np.maximum(covered, np.minimum(brightest / np.float32(LIT), 1))
    return np.minimum(colour, 255 * alpha[..., None]), alpha
