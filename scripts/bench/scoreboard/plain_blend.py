"""One fixed, plain way to render a view through a mesh, so that a change of score is a change of geometry.

lfopt's own renderer may improve and would take its scores with it. This one shares only the rasteriser, and must not
change: results from before and after would no longer compare.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh, View
from lfopt.threads import for_ranges, thread_map

CANDIDATES = 8  # the nearest cameras
BLENDED = 4  # of those, at each pixel
SAME_PLACE = 0.002  # of the median distance to the cameras; a source so near would show the photo through any mesh
HIDDEN_BEYOND = 1.03  # times the depth of the surface that a source sees
HIDDEN_PENALTY, OUTSIDE_PENALTY = 10.0, 1000.0
SKYLINE_PENALTY = 1e6  # a source that sees the mesh before a piece of sky would paint its skyline there
SKY_DISTANCE = 1e4  # times the median depth
LEAST_ANGLE, LEAST_WEIGHT = 1e-6, 1e-12
KEPT_SOURCES = 64


class PlainBlend:
    """Renders from `sources` through `mesh`.

    Pixels that the mesh misses take the grey `background`, or without one lie on a plane at the median depth, or
    with `sky` far away. With `cutouts`, the photographs' transparent parts take that grey too.
    """

    def __init__(
        self, sources: Sequence[View], mesh: Mesh, background: int | None, cutouts: bool, sky: bool = False
    ) -> None:
        self.sources, self.mesh, self.background, self.cutouts, self.sky = sources, mesh, background, cutouts, sky
        self.photo = lru_cache(KEPT_SOURCES)(self._photo)
        self._occluder = lru_cache(KEPT_SOURCES)(self._inverse_depth)

    def through(self, mesh: Mesh) -> "PlainBlend":
        """The same blend through another mesh. The two share their decoded photographs."""
        other = PlainBlend(self.sources, mesh, self.background, self.cutouts, self.sky)
        other.photo = self.photo
        return other

    def psnr(self, view: View) -> float:
        error = np.mean(np.square(self.render(view.camera) - self.photo(view)), dtype=np.float64)
        return 10 * math.log10(255**2 / error) if error else math.inf

    def render(self, camera: Camera) -> np.ndarray:
        """float32 [H, W, 3] on 0..255."""
        inverse_depth = rasterize(self.mesh, camera).inverse_depth
        covered = inverse_depth > 0
        image = np.full((*covered.shape, 3), self.background or 0, np.float32)
        if not covered.any():
            return image
        if self.background is None:
            backdrop = np.median(inverse_depth[covered]) / (SKY_DISTANCE if self.sky else 1)
            inverse_depth = np.where(covered, inverse_depth, backdrop)
        views = self._candidates(camera)
        photos, occluders = thread_map(self.photo, views), thread_map(self._occluder, views)
        # Points are taken from the camera's centre, which keeps their precision in map coordinates.
        rays = camera.R.T @ np.linalg.inv(camera.K)
        offsets = np.array([camera.centre - view.camera.centre for view in views])
        projections = np.array([view.camera.K @ view.camera.R for view in views])
        sizes = np.array([(view.camera.width, view.camera.height) for view in views])
        sources = offsets, projections, sizes, _stacked(photos), _stacked(occluders)
        for_ranges(_blend_rows, camera.height, inverse_depth, ~covered & self.sky, rays, *sources, image)
        return image

    def _candidates(self, camera: Camera) -> list[View]:
        distances = np.linalg.norm([view.camera.centre - camera.centre for view in self.sources], axis=1)
        order = np.argsort(distances, kind="stable")
        return [self.sources[i] for i in order[distances[order] > SAME_PLACE * np.median(distances)][:CANDIDATES]]

    def _photo(self, view: View) -> np.ndarray:
        """uint8 [H, W, 3]."""
        rgba = view.rgba()
        if not self.cutouts:
            return np.ascontiguousarray(rgba[..., :3])
        alpha = rgba[..., 3:] / np.float32(255)
        return np.rint(alpha * rgba[..., :3] + (1 - alpha) * (self.background or 0)).astype(np.uint8)

    def _inverse_depth(self, view: View) -> np.ndarray:
        return rasterize(self.mesh, view.camera).inverse_depth


def _stacked(images: Sequence[np.ndarray]) -> np.ndarray:
    """Images of any sizes in one array, each in its top left corner."""
    stack = np.zeros((len(images), *np.max([image.shape for image in images], axis=0)), images[0].dtype)
    for layer, image in zip(stack, images, strict=True):
        layer[: image.shape[0], : image.shape[1]] = image
    return stack


Vector = tuple[float, float, float]


@inlined
def _times(matrix: np.ndarray, x: float, y: float, z: float) -> Vector:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )


@inlined
def _angle(a: Vector, b: Vector) -> float:
    """The chord between two directions, which is their angle while that is small."""
    lengths = math.sqrt((a[0] ** 2 + a[1] ** 2 + a[2] ** 2) * (b[0] ** 2 + b[1] ** 2 + b[2] ** 2))
    return math.sqrt(max(2 - 2 * (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) / lengths, 0.0))


@inlined
def _clamped(position: float, size: int) -> float:
    return min(position, size - 1.0) if position > 0 else 0.0


@inlined
def _ranked(values: np.ndarray, rank: int) -> float:
    """The value that sorting would put at the index `rank`."""
    found = 0.0
    for value in values:
        smaller = 0
        for other in values:
            smaller += other < value
        found = max(found, value if smaller <= rank else 0.0)
    return found


@inlined
def _bilinear(photos: np.ndarray, source: int, x: float, y: float, channel: int) -> float:
    """`x` and `y` count from the first pixel's centre, and lie within the photo."""
    left, top, right, bottom = int(x), int(y), math.ceil(x), math.ceil(y)
    across, down = x - left, y - top
    upper = (1 - across) * photos[source, top, left, channel] + across * photos[source, top, right, channel]
    lower = (1 - across) * photos[source, bottom, left, channel] + across * photos[source, bottom, right, channel]
    return (1 - down) * upper + down * lower


@exact_kernel
def _blend_rows(
    start: int,
    stop: int,
    inverse_depth: np.ndarray,
    is_sky: np.ndarray,
    rays: np.ndarray,
    offsets: np.ndarray,
    projections: np.ndarray,
    sizes: np.ndarray,
    photos: np.ndarray,
    occluders: np.ndarray,
    image: np.ndarray,
) -> None:
    """Weighs each source by 1/penalty, less that of the best source that is left out (Buehler et al. 2001)."""
    count = len(photos)
    penalties, xs, ys = np.empty(count), np.empty(count), np.empty(count)
    for row in range(start, stop):
        for column in range(image.shape[1]):
            if inverse_depth[row, column] <= 0:
                continue
            depth = 1 / np.float64(inverse_depth[row, column])
            point = _times(rays, (column + 0.5) * depth, (row + 0.5) * depth, depth)
            for source in range(count):
                seen = point[0] + offsets[source, 0], point[1] + offsets[source, 1], point[2] + offsets[source, 2]
                x, y, z = _times(projections[source], *seen)
                x, y, width, height = x / z, y / z, sizes[source, 0], sizes[source, 1]
                penalty = _angle(point, seen) + LEAST_ANGLE
                inside = z > 0 and 0 <= x <= width and 0 <= y <= height
                if occluders[source, int(_clamped(y, height)), int(_clamped(x, width))] * z > HIDDEN_BEYOND:
                    penalty *= SKYLINE_PENALTY if inside and is_sky[row, column] else HIDDEN_PENALTY
                if not inside:
                    penalty *= OUTSIDE_PENALTY
                penalties[source] = penalty
                xs[source], ys[source] = _clamped(x - 0.5, width), _clamped(y - 0.5, height)
            threshold = _ranked(penalties, min(BLENDED, count - 1))
            red = green = blue = total = 0.0
            for source in range(count):
                if penalties[source] <= threshold:
                    weight = 1 / penalties[source] - 1 / threshold + LEAST_WEIGHT
                    red += weight * _bilinear(photos, source, xs[source], ys[source], 0)
                    green += weight * _bilinear(photos, source, xs[source], ys[source], 1)
                    blue += weight * _bilinear(photos, source, xs[source], ys[source], 2)
                    total += weight
            image[row, column, 0], image[row, column, 1] = red / total, green / total
            image[row, column, 2] = blue / total
