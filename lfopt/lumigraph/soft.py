"""Renders views by the soft blend: chooses the sources, matches their exposures, shades, and fills the holes."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import exposure
from lfopt.lumigraph.backend import Array, Backend, Mixture, Photo, Shading, Source
from lfopt.lumigraph.blends import SoftBlend
from lfopt.lumigraph.holes import fill_holes
from lfopt.lumigraph.source_choice import Candidates, Sightings
from lfopt.lumigraph.weights import parallax_scale
from lfopt.scene import Camera, Mesh, View
from lfopt.threads import thread_stream

Key = TypeVar("Key")
Value = TypeVar("Value")

CACHED_PIXELS = 48_000_000  # of photographs, unless one view needs more; trades memory against decoding them again
OCCLUDER_SHRINK = 2  # an occluder's sides are its photograph's over this; trades exact shadows against rasterising time
SMALLEST_OCCLUDER = 256  # pixels on the longer side; an occluder that would be smaller is cheap, and is not shrunk
LIT = 64.0  # the grey level from which the rim of an object on black is opaque; darker pixels count as partly covered


class LruCache(Generic[Key, Value]):
    """A least-recently-used cache that makes all the missing values of a request in one call."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._values = capacity, dict[Key, Value]()

    def get(self, keys: Sequence[Key], make: Callable[[list[Key]], Iterable[Value]]) -> list[Value]:
        missing = [key for key in keys if key not in self._values]
        self._values.update(zip(missing, make(missing), strict=True))
        values = [self._values.pop(key) for key in keys]
        self._values.update(zip(keys, values, strict=True))
        for stale in list(self._values)[: -max(self._capacity, len(keys))]:
            del self._values[stale]
        return values


@dataclass(frozen=True)
class PreparedView:
    """What rendering a view needs, apart from the blend's fitted parameters.

    Attributes:
        covered: Which pixels show the mesh, [H, W].
        inverse_depth: The mesh's, with its holes filled if the blend says so, [H, W].
        shares: Each source's part in the picture, [S].
        exposures: The logarithms of the sources' exposures, [S, 3].
        weights: Each source's weight for its resolution, 1 / footprint², [S].
        parallax: The pixels by which a point typically moves in the sources for a unit of inverse depth.
    """

    camera: Camera
    covered: np.ndarray
    inverse_depth: np.ndarray
    sources: Sequence[Source]
    sightings: Sightings
    shares: np.ndarray
    exposures: np.ndarray
    weights: np.ndarray
    parallax: float

    def mixture(self, blend: SoftBlend) -> Mixture:
        # At a source's own place nothing is resampled or averaged, so the filter is faded out.
        novelty = min(1.0, self.parallax * float(self.inverse_depth[::8, ::8].max()))
        filtering = {name: novelty * getattr(blend, name) for name in ("sharpen", "soften_doubt", "soften_outlines")}
        fade, shares = self.sightings.fade, self.shares
        weights = self.weights * (shares / shares.max() + 1e-3) ** blend.favour
        gains = exposure.gains(self.exposures, fade, shares, blend.follow_exposure)
        return Mixture(replace(blend, **filtering), fade, weights, gains, self.parallax)


class SoftRenderer:
    """Renders by the soft blend. It loads photos and rasterises their occluders on demand, and caches both."""

    def __init__(self, views: Sequence[View], mesh: Mesh, backend: Backend) -> None:
        self.views, self.mesh, self.backend = views, mesh, backend
        self._candidates = Candidates([view.camera for view in views])
        self._capacity = CACHED_PIXELS // max((view.camera.width * view.camera.height for view in views), default=1)
        self._photos = LruCache[int, tuple[Photo, np.ndarray]](self._capacity)
        self._occluders = LruCache[int, tuple[Array, np.ndarray]](2 * self._capacity)

    def with_mesh(self, mesh: Mesh) -> "SoftRenderer":
        """A renderer for another proxy that shares the loaded photos."""
        other = copy(self)
        other.mesh, other._occluders = mesh, LruCache(2 * self._capacity)
        return other

    def prepare(self, camera: Camera, among: np.ndarray, blend: SoftBlend) -> PreparedView:
        """`among` are the indices of the views that may be blended."""
        inverse_depth = self.backend.to_numpy(self._rasterize(camera))
        covered = inverse_depth > 0
        if blend.fill and not covered.all():
            fill_holes(inverse_depth[..., None], covered.astype(np.float32))

        def on_host(indices: np.ndarray) -> list[np.ndarray]:
            return [occluder for _, occluder in self._occluders.get(indices.tolist(), self._make_occluders)]

        sightings = self._candidates.choose(
            camera, inverse_depth, among, blend.sources, on_host if blend.occlusion else None
        )
        photos, thumbnails = zip(*self._photos.get(sightings.index.tolist(), self._make_photos), strict=True)
        occluders = self._occluders.get(sightings.index.tolist(), self._make_occluders)
        sources = [
            Source(photo, occluder, _occluder_camera(photo.camera))
            for photo, (occluder, _) in zip(photos, occluders, strict=True)
        ]
        shares, seen = sightings.shares(), sightings.seen + 1e-9
        footprints = (seen * np.maximum(sightings.footprint, 1)).sum(1) / seen.sum(1)
        parallax = shares @ [parallax_scale(camera, photo.camera) for photo in photos] / shares.sum()
        exposures = exposure.log_exposures(sightings, thumbnails)
        weights = footprints**-2.0
        return PreparedView(camera, covered, inverse_depth, sources, sightings, shares, exposures, weights, parallax)

    def shade(self, view: PreparedView, blend: SoftBlend, rows: slice | None = None) -> Shading:
        """The view, or some of its rows, as NumPy arrays and with no holes filled."""
        camera, inverse_depth = view.camera, view.inverse_depth
        if rows is not None:
            K = camera.K - [[0, 0, 0], [0, 0, rows.start], [0, 0, 0]]
            camera, inverse_depth = replace(camera, K=K, height=len(inverse_depth[rows])), inverse_depth[rows]
        depths = self.backend.from_numpy(inverse_depth)
        shading = self.backend.shade_softly(camera, depths, view.sources, view.mixture(blend))
        return Shading(*map(self.backend.to_numpy, shading))

    def render(self, view: PreparedView, blend: SoftBlend) -> tuple[np.ndarray, np.ndarray]:
        """Premultiplied colours [H, W, 3] on 0..255, and the alpha [H, W] on 0..1 that the photographs give."""
        colour, alpha, trust = self.shade(view, blend)
        if blend.fill:
            fill_holes(colour, trust)
            return colour, alpha
        keep = np.where(view.covered, trust, np.float32(1))
        fill_holes(colour, trust * view.covered, keep)
        return colour, 1 - keep * (1 - alpha)

    def _rasterize(self, camera: Camera) -> Array:
        return self.backend.rasterize(self.mesh.vertices, self.mesh.faces, camera).inverse_depth

    def _make_photos(self, indices: list[int]) -> list[tuple[Photo, np.ndarray]]:
        def read(view: View) -> tuple[np.ndarray, np.ndarray]:
            rgba = view.rgba()
            return rgba, exposure.thumbnail(rgba)

        views = [self.views[index] for index in indices]
        pairs = zip(views, thread_stream(read, views), strict=True)
        return [(self.backend.upload(view.camera, rgba), small) for view, (rgba, small) in pairs]

    def _make_occluders(self, indices: list[int]) -> list[tuple[Array, np.ndarray]]:
        cameras = [_occluder_camera(self.views[index].camera) for index in indices]
        return [(each, self.backend.to_numpy(each)) for each in self.backend.map(self._rasterize, cameras)]


def _occluder_camera(camera: Camera) -> Camera:
    if max(camera.width, camera.height) < OCCLUDER_SHRINK * SMALLEST_OCCLUDER:
        return camera
    return camera.resized(-(-camera.width // OCCLUDER_SHRINK), -(-camera.height // OCCLUDER_SHRINK))


def matte(view: PreparedView, blend: SoftBlend, colour: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts the mesh's object out of the result of `render`: premultiplied colours, and an alpha that is 0 elsewhere."""
    if blend.fill:  # the photographs do not say where the mesh's object ends
        alpha = ndimage.uniform_filter(view.covered.astype(np.float32), 3, mode="nearest").clip(0, 1)
        return colour * alpha[..., None], alpha
    if not blend.cutouts:
        brightest = np.maximum(np.maximum(colour[..., 0], colour[..., 1]), colour[..., 2])
        alpha = np.maximum(view.covered, np.minimum(brightest / np.float32(LIT), 1))
    return np.minimum(colour, 255 * alpha[..., None]), alpha
