"""Gathers the normal equations: from a stored sparse Jacobian, or face by face without one."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from lfopt.jit import exact_kernel, inlined, kernel, read_only
from lfopt.lumigraph.backend import Fragments, JacobianBlocks
from lfopt.lumigraph.cpu.raster import Line, edge_functions, point_at, project
from lfopt.scene import Camera
from lfopt.threads import thread_map

BLOCKS_A_VERTEX = 32  # the room to begin with; a part that needs more is gathered again with four times as much
PARTS = 8  # ranges of vertices for the threads; a fixed number, so that results do not depend on the threads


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
def _bilinear_form(sums: np.ndarray, u: Line, v: Line) -> float:
    """Σ curvature·(u·p)·(v·p) over a face's pixels p = (x, y, 1), from its sums of monomials."""
    squares = u[0] * v[0] * sums[3] + u[1] * v[1] * sums[4] + u[2] * v[2] * sums[5]
    mixed = (u[0] * v[1] + u[1] * v[0]) * sums[6] + (u[0] * v[2] + u[2] * v[0]) * sums[7]
    return squares + mixed + (u[1] * v[2] + u[2] * v[1]) * sums[8]


@exact_kernel
def _face_moments(
    points: np.ndarray, faces: np.ndarray, volume_scale: float, winner: np.ndarray, slope: np.ndarray,
    curvature: np.ndarray, moments: np.ndarray,
) -> None:  # fmt: skip
    for row in range(winner.shape[0]):
        for column in range(winner.shape[1]):
            if winner[row, column] < 0 or curvature[row, column] == 0:
                continue
            shown, x, y = np.uint32(winner[row, column]), column + 0.5, row + 0.5
            g, h = np.float64(slope[row, column]), np.float64(curvature[row, column])
            terms = (g * x, g * y, g, h * x * x, h * y * y, h, h * x * y, h * x, h * y)
            for term in range(9):
                moments[shown, term] += terms[term]
    for face in range(len(faces)):
        sums = moments[face]
        if sums[5] == 0:
            continue
        a, b, c = point_at(points, faces[face, 0]), point_at(points, faces[face, 1]), point_at(points, faces[face, 2])
        u, v, w, determinant = edge_functions(a, b, c)
        # A corner's share of the inverse depth is its edge function over the determinant. Moving it changes the
        # inverse depth by -share · N·move / N·(corner - camera), and that last product is determinant / det K.
        scale = -volume_scale / (determinant * determinant)
        gathered = (
            (u[0] * sums[0] + u[1] * sums[1] + u[2] * sums[2]) * scale,
            (v[0] * sums[0] + v[1] * sums[1] + v[2] * sums[2]) * scale,
            (w[0] * sums[0] + w[1] * sums[1] + w[2] * sums[2]) * scale,
            _bilinear_form(sums, u, u) * scale * scale,
            _bilinear_form(sums, v, v) * scale * scale,
            _bilinear_form(sums, w, w) * scale * scale,
            _bilinear_form(sums, u, v) * scale * scale,
            _bilinear_form(sums, u, w) * scale * scale,
            _bilinear_form(sums, v, w) * scale * scale,
        )
        for term in range(9):
            sums[term] = gathered[term]


def face_moments(
    vertices: np.ndarray,
    faces: np.ndarray,
    camera: Camera,
    fragments: Fragments,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> np.ndarray:
    moments = np.zeros((len(faces), 9))
    geometry = (project(vertices, camera), read_only(faces, np.int32), float(np.linalg.det(camera.K)))
    _face_moments(*geometry, fragments.triangle, slope, curvature, moments)
    return moments
