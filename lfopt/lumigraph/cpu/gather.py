"""Gathers the normal equations: from a stored sparse Jacobian, or face by face without one."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lfopt import simd, vectors
from lfopt.jit import inlined, kernel, read_only
from lfopt.lumigraph.backend import JacobianBlocks
from lfopt.lumigraph.cpu.raster import edge_functions, project
from lfopt.scene import Camera
from lfopt.threads import thread_map, thread_sums

BLOCKS_A_VERTEX = 32  # the room to begin with; a part that needs more is gathered again with four times as much
PARTS = 8  # ranges of vertices for the threads; a fixed number, so that results do not depend on the threads
AHEAD = 6  # pixels by which prefetching runs ahead, to cover a miss of the cache


class RayDerivatives(NamedTuple):
    """The derivatives of one view's error by the inverse depths of N of its pixels.

    Attributes:
        triangle: The face that each pixel of the view shows, [H, W].
        pixels: The flat indices [N], as int32.
        weights, slope, curvature: Each one's weight, and its error's slope and Gauss-Newton curvature, [N].
        grazing, noise: As in `Weighting`.
    """

    camera: Camera
    triangle: np.ndarray
    pixels: np.ndarray
    weights: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    grazing: float = 0.0
    noise: float = 0.0


@kernel
def _chain_pixels(pixel: np.ndarray, latest: np.ndarray, earlier: np.ndarray) -> None:
    """Links each entry to the one before it at the same pixel, which stands in for the transpose of J."""
    for entry in range(len(pixel)):
        earlier[entry] = latest[np.uint32(pixel[entry])]
        latest[np.uint32(pixel[entry])] = entry


@inlined
def _add_product(blocks: np.ndarray, slot: np.uint64, values: np.ndarray, ours: np.uint64, theirs: np.uint64) -> None:
    _, moves, channels = values.shape
    if moves == 3 and channels == 1:  # the paper's case, with constant bounds so that it unrolls
        x, y, z = values[theirs, 0, 0], values[theirs, 1, 0], values[theirs, 2, 0]
        for i in range(3):
            value = np.float64(values[ours, i, 0])
            blocks[slot, i, 0] += value * x
            blocks[slot, i, 1] += value * y
            blocks[slot, i, 2] += value * z
        return
    for i in range(moves):
        for j in range(moves):
            total = np.float32(0)
            for channel in range(channels):
                total += values[ours, i, channel] * values[theirs, j, channel]
            blocks[slot, i, j] += total


@kernel
def _lower_blocks(
    start: int, stop: int, vertex: np.ndarray, pixel: np.ndarray, values: np.ndarray, earlier: np.ndarray,
    residuals: np.ndarray, gradient: np.ndarray, places: np.ndarray, blocks: np.ndarray,
) -> int:  # fmt: skip
    """The blocks of JᵀJ on and below the diagonal for a run of whole vertices. Returns their count, or -1 if full."""
    slot_of = np.full(len(gradient), -1)
    count, row_start = 0, 0
    for entry in range(start, stop):
        ours = np.uint64(entry)
        row = np.uint32(vertex[ours])
        if entry > start and vertex[entry - 1] != row:
            row_start = count
        for move in range(values.shape[1]):
            for channel in range(values.shape[2]):
                gradient[row, move] += (
                    np.float64(values[ours, move, channel]) * residuals[np.uint32(pixel[ours]), channel]
                )
        other = entry
        while other >= 0:
            theirs = np.uint64(other)
            column = np.uint32(vertex[theirs])
            if slot_of[column] < row_start:
                if count == len(blocks):
                    return -1
                slot_of[column], places[count, 0], places[count, 1] = count, row, column
                count += 1
            _add_product(blocks, np.uint64(slot_of[column]), values, ours, theirs)
            other = earlier[theirs]
    return count


def normal_equations(
    jacobian: Sequence[JacobianBlocks], residuals: np.ndarray, vertex_count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Relies on the entries being in the order of their vertices, as `map_displaced` leaves them."""
    vertex, pixel, values = thread_map(
        lambda name: np.concatenate([getattr(part, name) for part in jacobian]), ("vertex", "pixel", "values")
    )
    moves = values.shape[1]
    earlier = np.empty(len(pixel), np.int32)
    _chain_pixels(pixel, np.full(len(residuals), -1, np.int32), earlier)

    def gather(part: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        start, stop = np.searchsorted(vertex, np.array(part, np.int32))
        room, count = BLOCKS_A_VERTEX * (part[1] - part[0]), -1
        while count < 0:
            places, blocks = np.empty((room, 2), np.int32), np.zeros((room, moves, moves))
            gradient = np.zeros((vertex_count, moves))
            count = _lower_blocks(start, stop, vertex, pixel, values, earlier, residuals, gradient, places, blocks)
            room *= 4
        return places[:count], blocks[:count], gradient[slice(*part)]

    parts = thread_map(gather, pairwise(vertex_count * part // PARTS for part in range(PARTS + 1)))
    places, blocks, gradient = (np.concatenate(column) for column in zip(*parts, strict=True))
    blocks[places[:, 0] == places[:, 1]] /= 2
    row_starts = np.searchsorted(places[:, 0], np.arange(vertex_count + 1))
    lower = sparse.bsr_array((blocks, places[:, 1], row_starts), shape=(moves * vertex_count,) * 2).tocsr()
    return sparse.csr_array(lower + lower.T), gradient.ravel()


@inlined
def depth_shares(
    points: np.ndarray, faces: np.ndarray, face: np.uint32, x: float, y: float
) -> tuple[tuple[float, ...], float, float]:
    """Each corner's share of the inverse depth at (x, y), the face's determinant, and that depth's squared gradient."""
    a, b, c = vectors.triangle(points, faces, face)
    u, v, w, determinant = edge_functions(a, b, c)
    scale = 1 / determinant
    shares = (
        (u[0] * x + u[1] * y + u[2]) * scale,
        (v[0] * x + v[1] * y + v[2]) * scale,
        (w[0] * x + w[1] * y + w[2]) * scale,
    )
    across, down = (u[0] + v[0] + w[0]) * scale, (u[1] + v[1] + w[1]) * scale
    return shares, determinant, across * across + down * down


@kernel
def _add_moments(
    points: np.ndarray, faces: np.ndarray, volume_scale: float, shown: np.ndarray, width: int, pixels: np.ndarray,
    weights: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, grazing: float, noise: float, moments: np.ndarray,
    gains: np.ndarray,
) -> None:  # fmt: skip
    last = len(pixels) - 1
    for entry in range(len(pixels)):
        # Most pixels show another face than the one before, and would wait for its corners and sums.
        later, soon = shown[pixels[min(entry + 2 * AHEAD, last)]], max(shown[pixels[min(entry + AHEAD, last)]], 0)
        simd.prefetch(faces, 3 * later)
        simd.prefetch(gains, later)
        for term in (0, 8):
            simd.prefetch(moments, 9 * later + term)
        for corner in range(3):
            simd.prefetch(points, 3 * faces[soon, corner])
        row, column = divmod(np.uint32(pixels[entry]), np.uint32(width))
        face, slope, curvature = shown[np.uint32(pixels[entry])], slopes[entry], curvatures[entry]
        if face < 0 or curvature == 0:
            continue
        at = np.uint32(face)
        (a, b, c), determinant, slant = depth_shares(points, faces, at, column + 0.5, row + 0.5)
        weight = weights[entry] / (1 + slant * grazing)
        gains[at] += weight * slope * slope / (curvature + noise)
        # A move of a corner changes the inverse depth by −share · N·move / N·(corner − camera), and that last product
        # is the determinant over det K.
        scale = -volume_scale / determinant
        g, h = weight * slope * scale, weight * curvature * scale * scale
        terms = g * a, g * b, g * c, h * a * a, h * b * b, h * c * c, h * a * b, h * a * c, h * b * c
        for term in range(9):
            moments[at, term] += terms[term]


def face_moments(
    vertices: np.ndarray, faces: np.ndarray, views: Sequence[RayDerivatives]
) -> tuple[np.ndarray, np.ndarray]:
    """The `faces` and `gains` of `Derivatives`, without those of contours."""
    faces = read_only(faces, np.int32)

    def add(view: RayDerivatives, moments: np.ndarray, gains: np.ndarray) -> None:
        points, volume_scale = project(vertices, view.camera), float(np.linalg.det(view.camera.K))
        pixels = view.triangle.ravel(), view.camera.width, view.pixels, view.weights, view.slope, view.curvature
        _add_moments(points, faces, volume_scale, *pixels, view.grazing, view.noise, moments, gains)

    moments, gains = thread_sums(add, views, (len(faces), 9), (len(faces),))
    return moments, gains
