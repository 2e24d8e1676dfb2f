"""Renders new views of a light field through a proxy."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph.backend import Array, Backend, Fragments, Photo
from lfopt.lumigraph.blends import Blend, SoftBlend
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.lumigraph.soft import LruCache, PreparedView, SoftRenderer, matte
from lfopt.scene import Camera, Mesh, View, nearest_cameras
from lfopt.threads import thread_map

CACHED_VIEWS = 48  # photos and occluders that the plain blend keeps; trades memory against making them again
BACKGROUNDS = {"white": 255, "black": 0}
SOLID = 0.5  # the alpha from which a cut-out with no background has its straight colour; below it, it fades to black


class Renderer:
    """Unstructured lumigraph rendering. Photos are loaded when first needed, and the recent ones kept.

    With a grey level as `background`, the photos are composited over it, and it shows wherever the proxy is missed.
    """

    def __init__(
        self,
        views: Sequence[View],
        mesh: Mesh,
        blend: Blend | None = None,
        backend: Backend | None = None,
        background: int | None = None,
    ) -> None:
        self.views, self.mesh, self.blend = tuple(views), mesh, blend or Blend()
        self.backend: Backend = backend or CpuBackend()
        self.background = background
        self._photos, self._occluders = LruCache[View, Photo](CACHED_VIEWS), LruCache[View, Array](CACHED_VIEWS)
        self.soft = SoftRenderer(self.views, mesh, self.backend)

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

    def sources(self, camera: Camera, exclude: str | None = None) -> list[View]:
        """The views that `render` blends for a camera."""
        if isinstance(self.blend, SoftBlend):
            return [self.views[index] for index in self.prepare(camera, exclude).sightings.index]
        candidates = [self.views[index] for index in self._candidates(exclude)]
        return [
            candidates[i] for i in nearest_cameras(camera, [view.camera for view in candidates], self.blend.sources)
        ]

    def prepare(self, camera: Camera, exclude: str | None = None) -> PreparedView:
        """What the soft blend needs for a view."""
        assert isinstance(self.blend, SoftBlend)
        return self.soft.prepare(camera, self._candidates(exclude), self.blend)

    def render(self, camera: Camera, exclude: str | None = None) -> np.ndarray:
        """The view from `camera`, float32 [H, W, 3] on 0..255, without the view named `exclude`."""
        if not isinstance(self.blend, SoftBlend):
            return self._render_plainly(camera, exclude)
        if self.background is not None:
            return self.render_on(camera, exclude, np.full(3, self.background))
        colour, alpha = self.soft.render(self.prepare(camera, exclude), self.blend)
        if self.blend.cutouts:  # its scores compare straight colours, weighted by the photograph's alpha
            return np.minimum(colour / np.maximum(alpha, SOLID)[..., None], 255)
        return colour

    def render_on(self, camera: Camera, exclude: str | None, background: np.ndarray) -> np.ndarray:
        """The mesh's object on the colour `background` [3]. The blend must be soft."""
        colour, alpha = self._matted(camera, exclude)
        for channel, level in enumerate(background.astype(np.float32)):
            colour[..., channel] += level * (1 - alpha)
        return colour

    def render_rgba(self, camera: Camera, exclude: str | None = None) -> np.ndarray:
        """The mesh's object with straight alpha, float32 [H, W, 4] on 0..255. The blend must be soft."""
        colour, alpha = self._matted(camera, exclude)
        return np.dstack([colour / np.maximum(alpha, 1e-6)[..., None], 255 * alpha]).clip(0, 255)

    def _matted(self, camera: Camera, exclude: str | None) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(self.blend, SoftBlend)
        view = self.prepare(camera, exclude)
        return matte(view, self.blend, *self.soft.render(view, self.blend))

    def _candidates(self, exclude: str | None) -> np.ndarray:
        indices = np.flatnonzero([view.name != exclude for view in self.views])
        if not len(indices):
            raise InputError("There is no view to render from.")
        return indices

    def _render_plainly(self, camera: Camera, exclude: str | None) -> np.ndarray:
        inverse_depth = self._inverse_depth(camera)
        if self.blend.fill and self.background is None:
            inverse_depth = self.backend.from_numpy(_filled(self.backend.to_numpy(inverse_depth)))
        views = self.sources(camera, exclude)
        photos = self.photos(views)
        occluders = self._occluders.get(views, self._make_occluders) if self.blend.occlusion else None
        picture = self.backend.to_numpy(self.backend.shade(camera, inverse_depth, photos, occluders))
        if self.background is None:
            return picture
        return np.where(self.backend.to_numpy(inverse_depth)[..., None] > 0, picture, np.float32(self.background))

    def photograph(self, view: View) -> np.ndarray:
        """A view's pixels as uint8 [H, W, 4], composited over the background if there is one."""
        return photograph(view, self.background)

    def depth(self, camera: Camera) -> np.ndarray:
        """The proxy's depth along the camera's axis, float32 [H, W]; 0 where it is missed."""
        inverse_depth = self.backend.to_numpy(self._inverse_depth(camera))
        return np.divide(1, inverse_depth, out=np.zeros_like(inverse_depth), where=inverse_depth > 0)

    def _inverse_depth(self, camera: Camera) -> Array:
        return self.backend.rasterize(self.mesh.vertices, self.mesh.faces, camera).inverse_depth

    def photos(self, views: Sequence[View]) -> list[Photo]:
        """The `photograph` of each view, on the backend's device."""
        return self._photos.get(views, self._make_photos)

    def _make_photos(self, views: list[View]) -> Iterator[Photo]:
        return map(self.backend.upload, [view.camera for view in views], thread_map(self.photograph, views))

    def _make_occluders(self, views: list[View]) -> Iterator[Array]:
        return self.backend.map(self._inverse_depth, [view.camera for view in views])


def photograph(view: View, background: int | None) -> np.ndarray:
    """A view's pixels as uint8 [H, W, 4], composited over the grey level `background` if there is one."""
    rgba = view.rgba()
    if background is None:
        return rgba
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


def rasterize(mesh: Mesh, camera: Camera) -> Fragments:
    """The nearest triangle and its inverse depth at each pixel, as NumPy arrays."""
    return CpuBackend.rasterize(mesh.vertices, mesh.faces, camera)


def barycentrics(mesh: Mesh, camera: Camera, fragments: Fragments) -> np.ndarray:
    """The perspective-correct weights of each pixel's three corners, [H, W, 3]; 0 where there is no triangle."""
    covered = fragments.triangle >= 0
    corners = (mesh.vertices @ camera.matrix[:, :3].T + camera.matrix[:, 3])[mesh.faces]
    edges = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])[fragments.triangle[covered]]
    x, y = camera.pixel_centres()[covered].T
    shares = edges[..., 0] * x[:, None] + edges[..., 1] * y[:, None] + edges[..., 2]
    weights = np.zeros((*covered.shape, 3), np.float32)
    weights[covered] = shares / shares.sum(1, keepdims=True)
    return weights
