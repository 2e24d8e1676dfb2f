"""Re-rasterises only the pixels that moving one vertex can change.

After a vertex moves, a pixel shows the nearer of the vertex's own triangles (its star) and the rest of the mesh. The
rest does not move, and is known for all vertices at once from one more pass over the mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.lumigraph.backend import Fragments, Outcome
from lfopt.lumigraph.cpu.raster import (
    Box,
    Point,
    as_point,
    bounds,
    inverse_depth_at,
    point_at,
    project,
    set_up,
    span,
    with_positions,
)
from lfopt.scene import Camera
from lfopt.threads import for_ranges, thread_map

BATCH_PIXELS = 1 << 16  # few enough for a batch to stay in the cache between rasterising and shading
BOX_SHARE = 1 / 16  # in sizing batches, the cost of a pixel of a star's box over that of one that the star shows
AT_REST = -1  # the number of the move that leaves a vertex where it is


@dataclass(frozen=True)
class Displaced:
    """What moving single vertices does to the depth image.

    Entry n says that moving `vertex[n]` alone, forwards (side 0) or backwards (side 1) by its offset d, leaves the flat
    index `pixel[n]` with `inverse_depth[d, side, n]`. Every pair that changes is listed once.
    """

    vertex: np.ndarray
    pixel: np.ndarray
    inverse_depth: np.ndarray


@exact_kernel
def _peel_rows(
    top: int, bottom: int, points: np.ndarray, faces: np.ndarray, winner: np.ndarray, behind: np.ndarray
) -> None:
    """For each corner of each pixel's triangle, finds the nearest surface that does not use that vertex."""
    window = (0, winner.shape[1], top, bottom)
    for face in range(len(faces)):
        i, j, k = faces[face, 0], faces[face, 1], faces[face, 2]
        a, b, c = point_at(points, i), point_at(points, j), point_at(points, k)
        box = bounds(a, b, c, window)
        if box[0] == box[1]:
            continue
        triangle = set_up(a, b, c)
        for row in range(box[2], box[3]):
            first, stop = span(triangle, row, box)
            for column in range(first, stop):
                front = winner[row, column]
                if front == face or front < 0:
                    continue
                value = inverse_depth_at(triangle, row, column)
                for corner in range(3):
                    vertex = faces[front, corner]
                    if vertex != i and vertex != j and vertex != k and value > behind[corner, row, column]:
                        behind[corner, row, column] = value


@inlined
def _moved(points: np.ndarray, vertex: int, offsets: np.ndarray, move: int) -> Point:
    """Moves 2d and 2d + 1 go forwards and backwards by offset d."""
    if move == AT_REST:
        return point_at(points, vertex)
    sign, offset = 1.0 - 2 * (move % 2), move // 2
    return as_point(
        points[vertex, 0] + sign * offsets[vertex, offset, 0],
        points[vertex, 1] + sign * offsets[vertex, offset, 1],
        points[vertex, 2] + sign * offsets[vertex, offset, 2],
    )


@inlined
def _opposite(points: np.ndarray, faces: np.ndarray, use: int) -> tuple[Point, Point]:
    """The other two corners of a face. `use` is 3·face + corner."""
    return point_at(points, faces[use // 3, (use + 1) % 3]), point_at(points, faces[use // 3, (use + 2) % 3])


@exact_kernel
def _reach(
    points: np.ndarray, faces: np.ndarray, uses: np.ndarray, first_use: np.ndarray, offsets: np.ndarray, image: Box,
    reach: np.ndarray,
) -> None:  # fmt: skip
    """The box round each vertex's star, at rest and after every move."""
    for vertex in range(len(points)):
        left, right, top, bottom = image[1], 0, image[3], 0
        for use in range(first_use[vertex], first_use[vertex + 1]):
            b, c = _opposite(points, faces, uses[use])
            for move in range(AT_REST, 2 * offsets.shape[1]):
                box = bounds(_moved(points, vertex, offsets, move), b, c, image)
                if box[0] < box[1]:
                    left, right, top, bottom = (
                        min(left, box[0]),
                        max(right, box[1]),
                        min(top, box[2]),
                        max(bottom, box[3]),
                    )
        reach[vertex, 0], reach[vertex, 1] = left, max(left, right)
        reach[vertex, 2], reach[vertex, 3] = top, max(top, bottom)


@inlined
def _paint(a: Point, b: Point, c: Point, window: Box, patch: np.ndarray, origin: int, touched: np.ndarray) -> None:
    """Widens each row's `touched` columns, and draws into `patch` from `origin` on, unless that is negative."""
    box = bounds(a, b, c, window)
    if box[0] == box[1]:
        return
    triangle = set_up(a, b, c)
    for row in range(np.uint64(box[2]), np.uint64(box[3])):
        first, stop = span(triangle, row, box)
        if first >= stop:
            continue
        touched[row, 0], touched[row, 1] = min(touched[row, 0], first), max(touched[row, 1], stop)
        at = np.uint64(origin + (np.int64(row) - window[2]) * (window[1] - window[0]) + first - window[0])
        for step in range(np.uint64(stop - first if origin >= 0 else 0)):
            value = inverse_depth_at(triangle, row, np.uint64(first) + step)
            patch[at + step] = value if value > patch[at + step] else patch[at + step]


@inlined
def _corner_of(vertex: int, faces: np.ndarray, face: int) -> int:
    corner = -1
    for candidate in range(3):
        corner = candidate if face >= 0 and faces[face, candidate] == vertex else corner
    return corner


@exact_kernel
def _displace(
    start: int, stop: int, points: np.ndarray, faces: np.ndarray, uses: np.ndarray, first_use: np.ndarray,
    offsets: np.ndarray, reach: np.ndarray, winner: np.ndarray, base: np.ndarray, behind: np.ndarray,
    patch: np.ndarray, vertices: np.ndarray, pixels: np.ndarray, depths: np.ndarray,
) -> int:  # fmt: skip
    """Lists the pixels that moving each vertex changes, with their new inverse depths. Returns their count.

    `patch` is cleared as it is read, so a long, thin star costs only its own pixels and not its whole box.
    """
    moves, count = len(depths), 0
    touched = np.empty((len(base), 2), np.int64)
    for vertex in range(start, stop):
        window = left, right, top, bottom = reach[vertex, 0], reach[vertex, 1], reach[vertex, 2], reach[vertex, 3]
        area = (right - left) * (bottom - top)
        if area == 0:
            continue
        for row in range(top, bottom):
            touched[row, 0], touched[row, 1] = right, left
        for move in range(AT_REST, moves):
            a = _moved(points, vertex, offsets, move)
            for use in range(first_use[vertex], first_use[vertex + 1]):
                b, c = _opposite(points, faces, uses[use])
                _paint(a, b, c, window, patch, move * area, touched)
        face, corner = -1, -1
        for row in range(top, bottom):
            for column in range(touched[row, 0], touched[row, 1]):
                y, x, place = np.uint64(row), np.uint64(column), (row - top) * (right - left) + column - left
                if winner[y, x] != face:
                    face, corner = winner[y, x], _corner_of(vertex, faces, winner[y, x])
                before, changed = base[y, x], False
                without_star = before if corner < 0 else behind[np.uint64(corner), y, x]
                for move in range(moves):
                    at = np.uint64(move * area + place)
                    after, patch[at] = max(patch[at], without_star), 0
                    depths[move, np.uint64(count)] = after
                    changed |= after != before
                vertices[np.uint64(count)], pixels[np.uint64(count)] = vertex, row * base.shape[1] + column
                count += changed
    return count


def map_displaced(
    vertices: np.ndarray,
    faces: np.ndarray,
    camera: Camera,
    fragments: Fragments,
    offsets: np.ndarray,
    work: Callable[[Displaced], Outcome],
) -> list[Outcome]:
    """Moves each vertex alone by ± each of its `offsets` [V, D, 3], and hands batches of vertices to `work`."""
    points, faces = with_positions(project(vertices, camera)), read_only(faces, np.int32)
    behind = np.zeros((3, camera.height, camera.width), np.float32)
    for_ranges(_peel_rows, camera.height, points, faces, fragments.triangle, behind)

    uses = np.argsort(faces.ravel(), kind="stable")
    first_use = np.concatenate([[0], np.cumsum(np.bincount(faces.ravel(), minlength=len(points)))])
    stars = (points, faces, uses, first_use, np.ascontiguousarray(offsets @ (camera.K @ camera.R).T))
    reach = np.empty((len(points), 4), np.int64)
    _reach(*stars, (0, camera.width, 0, camera.height), reach)
    areas = (reach[:, 1] - reach[:, 0]) * (reach[:, 3] - reach[:, 2])
    moves = 2 * offsets.shape[1]

    def run(batch: tuple[int, int]) -> Outcome:
        room = areas[slice(*batch)]
        patch = np.zeros(moves * room.max(), np.float32)
        vertex, pixel = np.empty(room.sum(), np.int32), np.empty(room.sum(), np.int32)
        depths = np.empty((moves, room.sum()), np.float32)
        layers = (fragments.triangle, fragments.inverse_depth, behind)
        count = _displace(*batch, *stars, reach, *layers, patch, vertex, pixel, depths)
        return work(Displaced(vertex[:count], pixel[:count], depths[:, :count].reshape(moves // 2, 2, count)))

    shown_by_face = np.bincount(fragments.triangle.ravel() + 1, minlength=len(faces) + 1)[1:]
    shown = np.bincount(faces.ravel(), shown_by_face.repeat(3), len(points))
    cuts = np.flatnonzero(np.diff(np.cumsum(shown + BOX_SHARE * areas) // BATCH_PIXELS)) + 1
    return thread_map(run, pairwise([0, *cuts.tolist(), len(points)]))
