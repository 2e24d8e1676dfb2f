"""A sample of the measured pixels of all views, as oriented points with their lines of sight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lfopt.jit import inlined, kernel
from lfopt.stereo.consistency import SEEN_THROUGH
from lfopt.stereo.packed_maps import (
    HEIGHT,
    MEASURED,
    START,
    TOLERANCE,
    WIDTH,
    DepthMaps,
    locate,
    pixel_ray,
    point_on_ray,
    surface_at,
    to_world,
)
from lfopt.threads import thread_map
from lfopt.vectors import Vector, set_row

f32 = np.float32

RIM = 0.1  # of a map's side; a measured pixel stands in for the places of a hole that are no farther from it
WINDOW, WINDOW_STEPS = 0.05, 3  # a normal is fitted over this share of a map's side each way, in so many steps
BLUR = 0.4  # pixels of a map by which a point may be off sideways, since a patch takes the depth of its best feature
NOISE_RANGE = 0.3, 1.0  # tolerances; views that share their sources agree more closely than they are right
# The cosines between a sample's normal and a plane's, from which the sample begins to count, and counts fully.
ASKEW, ALIGNED = 0.5, 0.85
LEAST_ALIGNMENT = 0.15  # what any sample counts for, since a match on a lone edge has a depth but no normal


class Samples(NamedTuple):
    """Vectors are [3, N], relative to `origin`, which keeps the digits of single precision.

    Attributes:
        eyes: The centre of each point's camera.
        normals: Of unit length, facing that camera.
        witnesses: Where a view that took no part in the match measured the point; the point itself if none did.
        sigmas: The standard deviation of each depth, as a share of it, [N].
        blurs: The same across the line of sight, in world units, [N].
        noise: The first in tolerances, which is the same for all.
    """

    origin: np.ndarray
    eyes: np.ndarray
    points: np.ndarray
    normals: np.ndarray
    witnesses: np.ndarray
    sigmas: np.ndarray
    blurs: np.ndarray
    noise: float

    def take(self, chosen: np.ndarray | slice) -> "Samples":
        """Those that a slice, a mask or a list of indices chooses."""
        indices = np.arange(len(self.sigmas))[chosen]
        taken: dict = {name: getattr(self, name).take(indices, -1) for name in self._fields[1:-1]}
        return self._replace(**taken)


@inlined
def height_over(planes: np.ndarray, plane: int, points: np.ndarray, i: int) -> f32:
    along_normal = planes[plane, 0] * points[0, i] + planes[plane, 1] * points[1, i] + planes[plane, 2] * points[2, i]
    return along_normal - planes[plane, 3]


@inlined
def deviation(planes: np.ndarray, plane: int, samples: Samples, i: int) -> f32:
    """That of a sample's height over a plane."""
    return samples.sigmas[i] * abs(height_over(planes, plane, samples.eyes, i)) + samples.blurs[i]


@inlined
def alignment(planes: np.ndarray, plane: int, normals: np.ndarray, i: int) -> f32:
    """What a sample counts for on a plane, by their normals: up to 1."""
    cosine = height_over(planes, plane, normals, i) + planes[plane, 3]
    return min(max((cosine - f32(ASKEW)) * f32(1 / (ALIGNED - ASKEW)), f32(LEAST_ALIGNMENT)), f32(1))


@inlined
def _fitted_plane(table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, view: int, row: int, column: int) -> Vector:
    """Through a pixel and the measured ones round it, by least squares. A patch alone is too small to tell a slant."""
    width, height, start = int(table[view, WIDTH]), int(table[view, HEIGHT]), int(table[view, START])
    ours, step = start + row * width + column, max(int(WINDOW * np.sqrt(width * height) / WINDOW_STEPS + 0.5), 1)
    u, v = pixel_ray(table, view, column + 0.5, row + 0.5)
    centre, ridge = surface_at(cells, ours, u, v), (pixel_ray(table, view, column + 0.5 + step, row + 0.5)[0] - u) ** 2
    uu, uv, vv, uw, vw = ridge, 0.0, ridge, ridge * cells[ours, 0], ridge * cells[ours, 1]
    for y in range(row - WINDOW_STEPS * step, row + WINDOW_STEPS * step + 1, step):
        for x in range(column - WINDOW_STEPS * step, column + WINDOW_STEPS * step + 1, step):
            if 0 <= x < width and 0 <= y < height and kinds[start + y * width + x] == MEASURED:
                their_u, their_v = pixel_ray(table, view, x + 0.5, y + 0.5)
                theirs = surface_at(cells, start + y * width + x, their_u, their_v)
                if abs(theirs - surface_at(cells, ours, their_u, their_v)) < SEEN_THROUGH * cells[ours, TOLERANCE]:
                    du, dv, dw = their_u - u, their_v - v, theirs - centre
                    uu, uv, vv, uw, vw = uu + du * du, uv + du * dv, vv + dv * dv, uw + du * dw, vw + dv * dw
    a, b = (vv * uw - uv * vw) / (uu * vv - uv * uv), (uu * vw - uv * uw) / (uu * vv - uv * uv)
    return a, b, centre - a * u - b * v


@kernel
def _describe(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, view: int, others: np.ndarray, pixels: np.ndarray,
    vectors: np.ndarray, numbers: np.ndarray,
) -> None:  # fmt: skip
    """Fills `vectors` [3, N, 3] with points, normals and witnesses, and `numbers` [2, N] with the tolerance as a share
    of the depth, and the witness's disagreement in tolerances, or -1."""
    for i in range(len(pixels)):
        row, column = pixels[i, 0], pixels[i, 1]
        ours = int(table[view, START]) + row * int(table[view, WIDTH]) + column
        u, v = pixel_ray(table, view, column + 0.5, row + 0.5)
        point = witness = point_on_ray(table, view, u, v, surface_at(cells, ours, u, v))
        numbers[0, i], numbers[1, i] = cells[ours, TOLERANCE] / surface_at(cells, ours, u, v), -1
        for other in others:
            cell, u, v, inverse_depth = locate(table, other, point)
            if cell >= 0 and kinds[cell] == MEASURED:
                gap = abs(surface_at(cells, cell, u, v) - inverse_depth) / cells[cell, TOLERANCE]
                if gap < SEEN_THROUGH:
                    witness, numbers[1, i] = point_on_ray(table, other, u, v, surface_at(cells, cell, u, v)), gap
                    break
        set_row(vectors[0], i, point)
        set_row(vectors[1], i, to_world(table, view, _fitted_plane(table, cells, kinds, view, row, column)))
        set_row(vectors[2], i, witness)


def _pixels(measured: np.ndarray, count: int, seed: int) -> np.ndarray:
    """[N, 2]: the measured pixels nearest to random places, so that those at the rim of a hole come up most often."""
    if not measured.any():
        return np.zeros((0, 2), np.int64)
    nearest = ndimage.distance_transform_edt(~measured, return_distances=False, return_indices=True)
    places = np.random.default_rng(seed).integers(0, measured.shape, (count, 2))
    pixels = nearest[:, *places.T].T
    return pixels[np.linalg.norm(pixels - places, axis=1) < RIM * np.sqrt(measured.size)].astype(np.int64)


def draw_samples(maps: DepthMaps, neighbours: Sequence[Sequence[int]], count: int) -> Samples:
    """Up to `count`, in a random order. The last of a view's `neighbours` that measured a point is its witness."""
    origin = maps.images[0].camera.centre

    def draw(view: int) -> tuple[np.ndarray, ...]:
        pixels = _pixels(maps[view].kind == MEASURED, count // len(maps) + 1, view)
        vectors, numbers = np.empty((3, len(pixels), 3)), np.empty((2, len(pixels)))
        others = np.array(neighbours[view][::-1], np.int64)
        _describe(maps.table, maps.cells, maps.kinds, view, others, pixels, vectors, numbers)
        points, normals, witnesses = vectors
        eyes = np.broadcast_to(maps.images[view].camera.centre, points.shape)
        normals /= -np.linalg.norm(normals, axis=1, keepdims=True)
        blurs = BLUR * np.linalg.norm(points - eyes, axis=1) / maps.images[view].camera.focal
        return eyes - origin, points - origin, normals, witnesses - origin, blurs, *numbers

    *vectors, blurs, tolerances, gaps = map(np.concatenate, zip(*thread_map(draw, range(len(maps))), strict=True))
    # The median of a difference of two normal errors is 0.95 of either's deviation.
    noise = float(np.clip(np.median(gaps[gaps >= 0]) / 0.95 if (gaps >= 0).any() else 0, *NOISE_RANGE))
    eyes, points, normals, witnesses = (each.T.astype(f32, order="C") for each in vectors)
    samples = Samples(
        origin, eyes, points, normals, witnesses, (noise * tolerances).astype(f32), blurs.astype(f32), noise
    )
    return samples.take(np.random.default_rng(0).permutation(len(gaps)))
