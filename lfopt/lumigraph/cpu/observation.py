"""What the views see of each vertex and face. See `Backend.observe`."""

from collections.abc import Sequence

import numpy as np

from lfopt.jit import kernel, read_only
from lfopt.lumigraph.backend import Fragments
from lfopt.lumigraph.cpu.raster import rasterize
from lfopt.lumigraph.weights import CONTRAST, COUNT, LEAST_ANGLE, METRIC, METRIC_WEIGHT, SEEN_WITHIN, UNSEEN_WEIGHT
from lfopt.scene import Camera, Mesh
from lfopt.threads import thread_sums


def _local_contrast(rgba: np.ndarray) -> np.ndarray:
    """The root mean square of the colour gradient round each pixel, [H, W]."""
    squares, words = np.zeros(rgba.shape[:2], np.float32), read_only(rgba, np.uint8).view(np.uint32)[..., 0]
    _gradient_squares(words, squares)
    padded = np.pad(squares, 1, "edge")
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return np.sqrt((rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) * np.float32(1 / 9))


@kernel
def _gradient_squares(words: np.ndarray, squares: np.ndarray) -> None:
    """Roberts' cross, summed over the four bytes of each word."""
    for y in range(len(words) - 1):
        for x in range(words.shape[1] - 1):
            total = 0
            for shift in range(0, 32, 8):
                falling = (words[y + 1, x + 1] >> shift & 255) - (words[y, x] >> shift & 255)
                rising = (words[y + 1, x] >> shift & 255) - (words[y, x + 1] >> shift & 255)
                total += falling * falling + rising * rising
            squares[y, x] = np.float32(total) * np.float32(1 / 12)


@kernel
def _observe(
    vertices: np.ndarray, faces: np.ndarray, centre: np.ndarray, warp: np.ndarray, focal: float, triangle: np.ndarray,
    inverse_depth: np.ndarray, contrast: np.ndarray, shown: np.ndarray, sums: np.ndarray, pixels: np.ndarray,
) -> None:  # fmt: skip
    height, width = inverse_depth.shape
    for face in triangle:
        if face >= 0:
            at = np.uint32(face)
            pixels[at] += 1
            for corner in range(3):
                shown[np.uint32(faces[at, corner])] = True
    for vertex in range(len(vertices)):
        x, y, z = vertices[vertex, 0] - centre[0], vertices[vertex, 1] - centre[1], vertices[vertex, 2] - centre[2]
        depth = warp[2, 0] * x + warp[2, 1] * y + warp[2, 2] * z
        scale = 1 / max(depth, 1e-30)
        across = (warp[0, 0] * x + warp[0, 1] * y + warp[0, 2] * z) * scale
        down = (warp[1, 0] * x + warp[1, 1] * y + warp[1, 2] * z) * scale
        row, column = int(min(max(down, 0), height - 1)), int(min(max(across, 0), width - 1))
        inside = depth > 0 and 0 <= across < width and 0 <= down < height
        seen = shown[vertex] or (inside and inverse_depth[row, column] * depth < 1 + SEEN_WITHIN / focal)
        if not (seen or inside or sums[vertex, METRIC_WEIGHT] == 0):
            continue
        weight, square = 1.0 if seen else UNSEEN_WEIGHT, x * x + y * y + z * z + 1e-60
        sums[vertex, COUNT] += seen
        sums[vertex, CONTRAST] += contrast[row, column] * seen
        sums[vertex, METRIC_WEIGHT] += weight
        scale, whole = weight * focal * focal / (square * square), square * (1 + LEAST_ANGLE * LEAST_ANGLE)
        terms = whole - x * x, whole - y * y, whole - z * z, -x * y, -x * z, -y * z
        for term in range(6):
            sums[vertex, METRIC + term] += scale * terms[term]


def observe(
    mesh: Mesh, cameras: Sequence[Camera], images: Sequence[np.ndarray], rasters: Sequence[Fragments] | None
) -> list[np.ndarray]:
    def add(view: int, sums: np.ndarray, pixels: np.ndarray) -> None:
        camera = cameras[view]
        shown = rasters[view] if rasters else rasterize(mesh.vertices, mesh.faces, camera)
        pictures = shown.triangle.ravel(), shown.inverse_depth, _local_contrast(images[view])
        warp, marks = camera.K @ camera.R, np.zeros(len(mesh.vertices), bool)
        _observe(mesh.vertices, mesh.faces, camera.centre, warp, camera.focal, *pictures, marks, sums, pixels)

    return thread_sums(add, range(len(cameras)), (len(mesh.vertices), METRIC + 6), (len(mesh.faces),))
