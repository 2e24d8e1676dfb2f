"""Renders new views of a light field through a proxy."""

from collections.abc import Callable, Collection, Iterator, Sequence
from copy import copy
from typing import NamedTuple, TypeVar

import numpy as np

from lfopt.errors import InputError
from lfopt.interrupts import interruptible
from lfopt.lumigraph.backend import Array, Backend, Fragments, Photo, PlainView, download_rasters
from lfopt.lumigraph.blends import Blend, SoftBlend
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.lumigraph.lru_cache import LruCache
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.lumigraph.soft import Picture, PreparedView, SoftRenderer, matte
from lfopt.scene import Camera, Mesh, View, nearest_cameras
from lfopt.threads import thread_map

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

SIDE_BY_SIDE_PIXELS = 2_500_000  # larger pictures are made one after another, since each takes much memory
CACHED_VIEWS = 48  # photos and occluders that the plain blend keeps; trades memory against making them again
BACKGROUNDS = {"white": 255, "black": 0}
SOLID = 0.5  # the alpha from which a cut-out with no background has its straight colour; below it, it fades to black


class Shot(NamedTuple):
    """The view from a camera, without the photograph named `exclude`."""

    camera: Camera
    exclude: str | None = None


class Renderer:
    """Unstructured lumigraph rendering. Photos are loaded when first needed, and the recent ones kept.

    With a grey level as `background`, the photos are composited over it, and it shows wherever the proxy is missed.
    A series of pictures is made as it is read, in batches of the backend's size.
    """

    def __init__(
        self,
        views: Sequence[View],
        mesh: Mesh,
        blend: Blend | None = None,
        backend: Backend | None = None,
        background: int | None = None,
        own_depths: OwnDepths | None = None,
    ) -> None:
        self.views, self.mesh, self.blend = tuple(views), mesh, blend or Blend()
        self.backend: Backend = backend or CpuBackend()
        self.background = background
        self._photos, self._occluders = LruCache[View, Photo](CACHED_VIEWS), LruCache[View, Array](CACHED_VIEWS)
        self.soft = SoftRenderer(self.views, mesh, self.backend, own_depths)
        self._left_out: Collection[str] = ()

    def with_mesh(self, mesh: Mesh) -> "Renderer":
        """A renderer for another proxy that shares the loaded photos."""
        other = copy(self)
        other.mesh, other._occluders, other.soft = mesh, LruCache(CACHED_VIEWS), self.soft.with_mesh(mesh)
        return other

    def with_blend(self, blend: Blend) -> "Renderer":
        """A renderer with another blend that shares all that is loaded."""
        other = copy(self)
        other.blend = blend
        return other

    def with_own_depths(self, own: OwnDepths) -> "Renderer":
        """A renderer with these own depths, which shares the depth maps that are drawn."""
        other = copy(self)
        other.soft = self.soft.with_views(self.views, own)
        return other

    def without(self, names: Collection[str]) -> "Renderer":
        """A renderer that blends none of these views, and shares all that is loaded."""
        other = copy(self)
        other._left_out = {*self._left_out, *names}
        return other

    def sources(self, camera: Camera, exclude: str | None = None) -> list[View]:
        """The views that `render` blends for a camera."""
        if isinstance(self.blend, SoftBlend):
            return [self.views[index] for index in self.prepare([Shot(camera, exclude)])[0].sightings.index]
        candidates = [self.views[index] for index in self._candidates(exclude)]
        return [
            candidates[i] for i in nearest_cameras(camera, [view.camera for view in candidates], self.blend.sources)
        ]

    def prepare(self, shots: Sequence[Shot]) -> list[PreparedView]:
        """What the soft blend needs for one batch."""
        assert isinstance(self.blend, SoftBlend)
        among = [self._candidates(shot.exclude) for shot in shots]
        return self.soft.prepare([shot.camera for shot in shots], among, self.blend)

    def render(self, camera: Camera, exclude: str | None = None) -> np.ndarray:
        """The view from `camera`, float32 [H, W, 3] on 0..255, without the view named `exclude`."""
        return next(self.render_all([Shot(camera, exclude)]))

    def render_all(self, shots: Sequence[Shot]) -> Iterator[np.ndarray]:
        """As `render`, for a series."""
        if not isinstance(self.blend, SoftBlend):
            for run in batches(self.backend, [shot.camera for shot in shots]):
                yield from self._render_plainly(shots[run])
        elif self.background is not None:
            yield from self.render_on(shots, np.full(3, self.background))
        else:
            for picture in self._render_softly(shots):
                yield _without_background(picture, self.blend)

    def render_also_on(self, shots: Sequence[Shot], level: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each picture with no background, and on the grey `level`. A soft blend renders once for both."""
        assert self.background is None
        if not isinstance(self.blend, SoftBlend):
            laid = Renderer(self.views, self.mesh, self.blend, self.backend, level).without(self._left_out)
            yield from zip(self.render_all(shots), laid.render_all(shots), strict=True)
            return
        for picture in self._render_softly(shots):
            colour, alpha = matte(picture, self.blend)
            yield _without_background(picture, self.blend), colour + level * (1 - alpha[..., None])

    def render_on(self, shots: Sequence[Shot], background: np.ndarray) -> Iterator[np.ndarray]:
        """The mesh's object on the colour `background` [3]. The blend must be soft."""
        for colour, alpha in self._matted(shots):
            for channel, level in enumerate(background.astype(np.float32)):
                colour[..., channel] += level * (1 - alpha)
            yield colour

    def render_rgba(self, shots: Sequence[Shot]) -> Iterator[np.ndarray]:
        """The mesh's object with straight alpha, float32 [H, W, 4] on 0..255. The blend must be soft."""
        for colour, alpha in self._matted(shots):
            yield np.dstack([colour / np.maximum(alpha, 1e-6)[..., None], 255 * alpha]).clip(0, 255)

    def _matted(self, shots: Sequence[Shot]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        assert isinstance(self.blend, SoftBlend)
        return (matte(picture, self.blend) for picture in self._render_softly(shots))

    def _render_softly(self, shots: Sequence[Shot]) -> Iterator[Picture]:
        assert isinstance(self.blend, SoftBlend)
        for run in batches(self.backend, [shot.camera for shot in shots]):
            yield from self.soft.render(self.prepare(shots[run]), self.blend)

    def _candidates(self, exclude: str | None) -> np.ndarray:
        indices = np.flatnonzero([view.name != exclude and view.name not in self._left_out for view in self.views])
        if not len(indices):
            raise InputError("There is no view to render from.")
        return indices

    def _render_plainly(self, shots: Sequence[Shot]) -> list[np.ndarray]:
        backend, cameras = self.backend, [shot.camera for shot in shots]
        depths, views = self._inverse_depths(cameras), [self.sources(*shot) for shot in shots]
        if self.blend.fill and self.background is None:
            depths = [backend.from_numpy(_filled(inverse_depth)) for inverse_depth in backend.download(depths)]
        batch = list(map(PlainView, cameras, depths, self._photos.get(views, self._make_photos)))
        if self.blend.occlusion:
            pairs = zip(batch, self._occluders.get(views, self._make_occluders), strict=True)
            batch = [view._replace(occluders=occluders) for view, occluders in pairs]
        pictures = backend.download(backend.shade(batch))
        if self.background is None:
            return pictures
        shown = zip(backend.download(depths), pictures, strict=True)
        return [np.where(depth[..., None] > 0, picture, np.float32(self.background)) for depth, picture in shown]

    def photograph(self, view: View) -> np.ndarray:
        """A view's pixels as uint8 [H, W, 4], composited over the background if there is one."""
        return photograph(view, self.background)

    def depth(self, camera: Camera) -> np.ndarray:
        """The proxy's depth along the camera's axis, float32 [H, W]; 0 where it is missed."""
        return next(self.depths([camera]))

    def depths(self, cameras: Sequence[Camera]) -> Iterator[np.ndarray]:
        """As `depth`, for a series."""
        for run in batches(self.backend, cameras):
            for inverse_depth in self.backend.download(self._inverse_depths(cameras[run])):
                yield np.divide(1, inverse_depth, out=np.zeros_like(inverse_depth), where=inverse_depth > 0)

    def _inverse_depths(self, cameras: Sequence[Camera]) -> list[Array]:
        return [raster.inverse_depth for raster in self.backend.rasterize(self.mesh, cameras)]

    def photos(self, views: Sequence[View]) -> list[Photo]:
        """The `photograph` of each view, on the backend's device."""
        return self._photos.get([views], self._make_photos)[0]

    def _make_photos(self, views: list[View]) -> list[Photo]:
        return self.backend.upload([view.camera for view in views], thread_map(self.photograph, views))

    def _make_occluders(self, views: list[View]) -> list[Array]:
        return self._inverse_depths([view.camera for view in views])


def batches(backend: Backend, cameras: Sequence[Camera]) -> Iterator[slice]:
    """Cuts a series into the backend's batches."""
    first = 0
    while first < len(cameras):
        stop = first + backend.batch_size(cameras[first])
        yield slice(first, stop)
        first = stop


def side_by_side(
    work: Callable[[Item], Outcome], items: Sequence[Item], backend: Backend | None, cameras: Sequence[Camera] = ()
) -> list[Outcome]:
    """`work` of each item, which may draw the pictures of `cameras`. Only the CPU's backend takes several threads."""
    is_small = all(camera.width * camera.height <= SIDE_BY_SIDE_PIXELS for camera in cameras)
    on_cpu = backend is None or isinstance(backend, CpuBackend)
    return thread_map(work, items) if is_small and on_cpu else list(map(interruptible(work), items))


def _without_background(picture: Picture, blend: SoftBlend) -> np.ndarray:
    """A cut-out's scores compare straight colours, weighted by the photograph's alpha."""
    colour, alpha, _ = picture
    return np.minimum(colour / np.maximum(alpha, SOLID)[..., None], 255) if blend.cutouts else colour


def photograph(view: View, background: int | None) -> np.ndarray:
    """A view's pixels as uint8 [H, W, 4], composited over the grey level `background` if there is one."""
    return view.rgba() if background is None else laid_on(view.rgba(), background)


def laid_on(rgba: np.ndarray, background: int) -> np.ndarray:
    """A picture [H, W, 4] with straight alpha over a grey level, as opaque uint8 [H, W, 4]."""
    alpha = rgba[..., 3:].astype(np.uint16)
    laid = ((rgba * alpha + background * (255 - alpha) + 127) // 255).astype(np.uint8)
    laid[..., 3] = 255
    return laid


def median_depth(inverse_depth: np.ndarray) -> float | None:
    """The median depth of the pixels that a mesh covers, or `None` if it covers none."""
    covered = inverse_depth[inverse_depth > 0]
    return 1 / float(np.median(covered)) if len(covered) else None


def _filled(inverse_depth: np.ndarray) -> np.ndarray:
    covered = inverse_depth > 0
    if covered.all() or not covered.any():
        return inverse_depth
    return np.where(covered, inverse_depth, np.median(inverse_depth[covered]))


def rasterize(mesh: Mesh, camera: Camera, backend: Backend | None = None) -> Fragments:
    """The nearest triangle and its inverse depth at each pixel, as NumPy arrays. By default the CPU draws them."""
    return next(rasterize_all(mesh, [camera], backend))


def rasterize_all(mesh: Mesh, cameras: Sequence[Camera], backend: Backend | None = None) -> Iterator[Fragments]:
    """As `rasterize`, for a series. It is drawn as it is read, in batches."""
    backend = backend or CpuBackend()
    for run in batches(backend, cameras):
        yield from download_rasters(backend, backend.rasterize(mesh, cameras[run]))


def barycentrics(mesh: Mesh, camera: Camera, fragments: Fragments) -> np.ndarray:
    """The perspective-correct weights of each pixel's three corners, [H, W, 3]; 0 where there is no triangle."""
    covered = fragments.triangle >= 0
    if not covered.any():
        return np.zeros((*covered.shape, 3), np.float32)
    corners = (mesh.vertices @ camera.matrix[:, :3].T + camera.matrix[:, 3])[mesh.faces]
    edges = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]]).transpose(2, 1, 0)
    x, y = np.arange(camera.width) + 0.5, np.arange(camera.height)[:, None] + 0.5
    shares = [
        by_x.take(fragments.triangle) * x + by_y.take(fragments.triangle) * y + constant.take(fragments.triangle)
        for by_x, by_y, constant in zip(*edges, strict=True)
    ]
    scale = np.divide(1, sum(shares), out=np.zeros(covered.shape), where=covered)
    return np.stack([share * scale for share in shares], -1, dtype=np.float32)
