"""How the cameras see each vertex of a mesh, and so what a move of it means in pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lfopt.jit import kernel
from lfopt.lumigraph import Fragments, rasterize
from lfopt.meshing.assembly import SYMMETRIC
from lfopt.scene import Mesh
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_sums

LEAST_ANGLE = 0.02  # radians; a move along the line of sight counts as if the rays were at least this far apart
UNSEEN_WEIGHT = 1e-4  # of a view that cannot see a vertex, against one that can; so every vertex has a metric
UNSEEN_VIEWS, PLAIN_CONTRAST = 0.1, 4.0  # views and grey levels; unseen and plain parts matter a little too
HIDDEN_BY = 3.0  # pixels behind the nearest surface, which allows for the slope across a pixel
# Columns of the sums: the views, their contrast, the metric's weight, and the metric as xx, yy, zz, xy, xz, yz.
COUNT, CONTRAST, WEIGHT, METRIC = range(4)


@dataclass(frozen=True, eq=False)
class Observation:
    """What the views see of a mesh.

    Attributes:
        views: How many see each vertex, [V].
        contrast: The mean contrast of their pictures there, in grey levels a pixel.
        metric: M [V, 3, 3], such that a move m displaces a vertex by a mean square of mᵀMm pixels.
        pixels: How many pixels show each face, [F].
        focal: The pictures' median focal length, in pixels.
    """

    views: np.ndarray
    contrast: np.ndarray
    metric: np.ndarray
    pixels: np.ndarray
    focal: float

    def squared_scale(self) -> np.ndarray:
        """The square of the pixels that a unit of length spans across the line of sight, [V]."""
        return np.einsum("vxx->v", self.metric) / 2

    def distance(self) -> np.ndarray:
        """Of each vertex from the cameras, [V]."""
        return self.focal / np.sqrt(self.squared_scale())

    def lines_of_sight(self) -> np.ndarray:
        """The unit moves [V, 3], of either sign, that displace the vertices least in the pictures."""
        return np.linalg.eigh(self.metric)[1][..., 0]

    def enlarged(self, factor: int) -> "Observation":
        """As in pictures that are `factor` times as wide and high."""
        return replace(self, metric=self.metric * factor**2, pixels=self.pixels * factor**2, focal=self.focal * factor)

    def importance(self) -> np.ndarray:
        """What a pixel of error matters at each vertex."""
        return (self.views + UNSEEN_VIEWS) * (PLAIN_CONTRAST + self.contrast)

    def take(self, vertices: np.ndarray) -> "Observation":
        views, contrast, metric = self.views[vertices], self.contrast[vertices], self.metric[vertices]
        return Observation(views, contrast, metric, self.pixels[:0], self.focal)


@kernel
def _gradient_squares(rgba: np.ndarray, squares: np.ndarray) -> None:
    for y in range(len(rgba) - 1):
        for x in range(rgba.shape[1] - 1):
            for c in range(4):
                falling, rising = (
                    np.int32(rgba[y + 1, x + 1, c]) - np.int32(rgba[y, x, c]),
                    np.int32(rgba[y + 1, x, c]) - np.int32(rgba[y, x + 1, c]),
                )
                squares[y, x] += np.float32(falling * falling + rising * rising) * np.float32(1 / 12)


def _local_contrast(rgba: np.ndarray) -> np.ndarray:
    """The root mean square of the colour gradient round each pixel, [H, W]."""
    squares = np.zeros(rgba.shape[:2], np.float32)
    _gradient_squares(np.array(rgba), squares)
    return np.sqrt(ndimage.uniform_filter(squares, 3).clip(0))


@kernel
def _observe(
    vertices: np.ndarray, faces: np.ndarray, centre: np.ndarray, warp: np.ndarray, focal: float, triangle: np.ndarray,
    inverse_depth: np.ndarray, contrast: np.ndarray, sums: np.ndarray, pixels: np.ndarray,
) -> None:  # fmt: skip
    height, width = triangle.shape
    shown = np.zeros(len(vertices), np.bool_)
    for face in triangle.ravel():
        if face >= 0:
            pixels[face] += 1
            shown[faces[face, 0]] = shown[faces[face, 1]] = shown[faces[face, 2]] = True
    for vertex in range(len(vertices)):
        x, y, z = vertices[vertex, 0] - centre[0], vertices[vertex, 1] - centre[1], vertices[vertex, 2] - centre[2]
        depth = warp[2, 0] * x + warp[2, 1] * y + warp[2, 2] * z
        scale = 1 / max(depth, 1e-30)
        across = (warp[0, 0] * x + warp[0, 1] * y + warp[0, 2] * z) * scale
        down = (warp[1, 0] * x + warp[1, 1] * y + warp[1, 2] * z) * scale
        row, column = int(min(max(down, 0), height - 1)), int(min(max(across, 0), width - 1))
        inside = depth > 0 and 0 <= across < width and 0 <= down < height
        seen = shown[vertex] or (inside and inverse_depth[row, column] * depth < 1 + HIDDEN_BY / focal)
        if not (seen or inside or sums[vertex, WEIGHT] == 0):
            continue
        weight, square = 1.0 if seen else UNSEEN_WEIGHT, x * x + y * y + z * z + 1e-60
        sums[vertex, COUNT] += seen
        sums[vertex, CONTRAST] += contrast[row, column] * seen
        sums[vertex, WEIGHT] += weight
        scale, whole = weight * (focal / square) ** 2, square * (1 + LEAST_ANGLE**2)
        terms = whole - x * x, whole - y * y, whole - z * z, -x * y, -x * z, -y * z
        for term in range(6):
            sums[vertex, METRIC + term] += scale * terms[term]


def observe(mesh: Mesh, images: Sequence[PosedImage], rasters: Sequence[Fragments] | None = None) -> Observation:
    """`rasters`, the mesh in each image as NumPy arrays, save rasterising it again."""

    def add(view: int, sums: np.ndarray, pixels: np.ndarray) -> None:
        camera = images[view].camera
        shown = rasters[view] if rasters else rasterize(mesh, camera)
        pictures = shown.triangle, shown.inverse_depth, _local_contrast(images[view].rgba)
        _observe(mesh.vertices, mesh.faces, camera.centre, camera.K @ camera.R, camera.focal, *pictures, sums, pixels)

    sums, pixels = thread_sums(add, range(len(images)), (len(mesh.vertices), METRIC + 6), (len(mesh.faces),))
    views, metric = sums[:, COUNT], sums[:, METRIC + SYMMETRIC] / sums[:, WEIGHT, None, None]
    focal = float(np.median([image.camera.focal for image in images]))
    return Observation(views, sums[:, CONTRAST] / views.clip(1), metric, pixels, focal)
