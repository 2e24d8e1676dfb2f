"""The z-buffered rasteriser.

It works on homogeneous pixel coordinates (Olano and Greer 1997). The three edge functions of a triangle are positive
together only in front of the camera, so triangles that cross the near plane need no clipping, and their sum is the
inverse depth, so interpolation is perspective-correct.
"""

import math

import numpy as np

from lfopt import vectors
from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.lumigraph.backend import Fragments
from lfopt.scene import Camera
from lfopt.threads import for_ranges
from lfopt.vectors import cross, dot

Corner = tuple[float, ...]  # x·z, y·z and z, for the pixel position x, y and the depth z
Point = tuple[float, float, float, float, float]  # a corner, and then x and y
Line = tuple[float, float, float]
Box = tuple[int, int, int, int]  # left, right, top, bottom; the right and bottom are exclusive
Triangle = tuple[Line, Line, Line, Line, float]  # three borders, the inverse-depth plane, the largest inverse depth

OVERLAP = 1e-6  # pixels by which every triangle is widened, so that rounding opens no crack between neighbours
NEAREST = 1e30  # stands in for infinity, as an inverse depth and as an x; float32 holds it
BATCH, SPANS = 200, 512  # faces and their rows, as many as stay in the L1 cache; whole vectors, but no power of two
LEFT, RIGHT, TOP, BOTTOM, KEPT = range(3 * BATCH, 8 * BATCH, BATCH)  # in a batch, after the codes of its corners
SECOND, THIRD, PLANE, LIMIT = range(3 * BATCH, 13 * BATCH, 3 * BATCH)  # in a table of `Triangle`s
FIELD = 28  # bits for each of the column and the row in a vertex's code
FIELD_MASK, BEHIND = (1 << FIELD) - 1, 16  # the last is the highest bit of an outcode


@inlined
def as_point(x: float, y: float, z: float) -> Point:
    return (x, y, z, x / z, y / z) if z > 0 else (x, y, z, 0.0, 0.0)


@inlined
def point_at(points: np.ndarray, vertex: int | np.uint32) -> Point:
    return points[vertex, 0], points[vertex, 1], points[vertex, 2], points[vertex, 3], points[vertex, 4]


@exact_kernel
def _project(vertices: np.ndarray, matrix: tuple[float, ...], points: np.ndarray) -> None:
    """The arrays are flat, and the matrix is a tuple, so that the loop vectorises."""
    x0, x1, x2, x3, y0, y1, y2, y3, z0, z1, z2, z3 = matrix
    for vertex in range(len(vertices) // 3):
        x, y, z = vertices[3 * vertex], vertices[3 * vertex + 1], vertices[3 * vertex + 2]
        points[3 * vertex] = x0 * x + x1 * y + x2 * z + x3
        points[3 * vertex + 1] = y0 * x + y1 * y + y2 * z + y3
        points[3 * vertex + 2] = z0 * x + z1 * y + z2 * z + z3


def project(vertices: np.ndarray, camera: Camera) -> np.ndarray:
    """The `Corner` of every vertex, [V, 3]."""
    points = np.empty(vertices.size)
    _project(read_only(vertices, np.float64).ravel(), tuple(camera.matrix.ravel().tolist()), points)
    return points.reshape(-1, 3)


def with_positions(corners: np.ndarray) -> np.ndarray:
    """Each `Corner` as a `Point`, [V, 5]."""
    positions = np.divide(corners[:, :2], corners[:, 2:], out=np.zeros((len(corners), 2)), where=corners[:, 2:] > 0)
    return np.hstack([corners, positions])


@inlined
def _least(a: float, b: float) -> float:
    """`min`, in the form that compiles to one instruction and not to a branch. NaN gives `b`."""
    return a if a < b else b


@inlined
def _most(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def _pixels_between(low: float, high: float, first: int, stop: int) -> tuple[int, int]:
    """The pixels of first..stop whose centres lie in low..high."""
    low = _least(_most(low - 0.5 - OVERLAP, float(first)), float(stop))
    high = _least(_most(high + 0.5 + OVERLAP, float(first)), float(stop))
    return math.ceil(low), int(high)


@inlined
def bounds(a: Point, b: Point, c: Point, window: Box) -> Box:
    """The pixels of `window` that a triangle may cover."""
    if not (a[2] > 0 and b[2] > 0 and c[2] > 0):
        return window if a[2] > 0 or b[2] > 0 or c[2] > 0 else (0, 0, 0, 0)
    left, right = _pixels_between(min(a[3], b[3], c[3]), max(a[3], b[3], c[3]), window[0], window[1])
    top, bottom = _pixels_between(min(a[4], b[4], c[4]), max(a[4], b[4], c[4]), window[2], window[3])
    return (left, right, top, bottom) if left < right and top < bottom else (0, 0, 0, 0)


@inlined
def edge_functions(a: Corner, b: Corner, c: Corner) -> tuple[Line, Line, Line, float]:
    """The lines opposite each corner, and the determinant that scales them to barycentrics over depth."""
    first = cross(b, c)
    return first, cross(c, a), cross(a, b), dot(first, a)


@inlined
def _border(edge: Line, sign: float) -> Line:
    """An edge as x = slope·y + offset, and then ±NEAREST, whose sign tells on which side of it the triangle lies."""
    along_x, along_y = edge[0] * sign, edge[1] * sign
    constant = edge[2] * sign + OVERLAP * abs(along_y)
    least = 1e-14 * (abs(along_y) + 1e-6 * abs(constant))  # tilts a level edge by far less than the overlap
    along_x = along_x if abs(along_x) > least else least
    scale = -1 / along_x
    return along_y * scale, constant * scale, math.copysign(NEAREST, along_x)


@inlined
def set_up(a: Corner, b: Corner, c: Corner) -> Triangle:
    """Prepares a triangle for `span`. One without area gets the inverse depth 0, which loses every depth test."""
    first, second, third, determinant = edge_functions(a, b, c)
    sign = 1.0 if determinant > 0 else -1.0
    scale = 1 / determinant if determinant != 0 else 0.0
    plane = (
        (first[0] + second[0] + third[0]) * scale,
        (first[1] + second[1] + third[1]) * scale,
        (first[2] + second[2] + third[2]) * scale,
    )
    least_depth = _least(_least(a[2], b[2]), c[2])
    nearest = 1 / least_depth if least_depth > 0 else NEAREST
    return _border(first, sign), _border(second, sign), _border(third, sign), plane, nearest


@inlined
def span(triangle: Triangle, row: int, box: Box) -> tuple[int, int]:
    """The columns that a triangle covers in one row."""
    low, high = -NEAREST, NEAREST
    for slope, offset, inside in (triangle[0], triangle[1], triangle[2]):
        x = slope * (row + 0.5) + offset
        low, high = _most(_least(x, inside), low), _least(_most(x, inside), high)
    return _pixels_between(low, high, box[0], box[1])


@inlined
def inverse_depth_at(triangle: Triangle, row: int, column: int | np.uint64) -> np.float32:
    plane, nearest = triangle[3], triangle[4]
    value = plane[0] * (np.int32(column) + 0.5) + (plane[1] * (row + 0.5) + plane[2])
    # Within the overlap, the plane of a triangle seen edge-on is far from the triangle itself.
    return np.float32(value if value < nearest else nearest)


@exact_kernel
def _encode_vertices(points: np.ndarray, width: int, height: int, codes: np.ndarray) -> None:
    """Packs all that culling needs of a vertex into one word: its column, its row, and its outcode.

    The column is 2n + 1 on the centre of pixel n, and 2n just before it, and so is the row. The outcode has a bit for
    each side of the frustum that the vertex lies beyond.
    """
    for vertex in range(len(codes)):
        x, y, z = points[3 * vertex], points[3 * vertex + 1], points[3 * vertex + 2]
        left, right = _pixels_between(x / z, x / z, 0, width)
        top, bottom = _pixels_between(y / z, y / z, 0, height)
        outcode = (x < 0) + 2 * (x > width * z) + 4 * (y < 0) + 8 * (y > height * z) + BEHIND * (z <= 0)
        codes[vertex] = (left + right) | (top + bottom) << FIELD | outcode << 2 * FIELD


@inlined
def _extent(a: int, b: int, c: int, is_cut: bool, first: int, stop: int) -> tuple[int, int]:
    """The pixels of first..stop between the lowest fields of three codes; or all, if the near plane cuts their face."""
    a, b, c = a & FIELD_MASK, b & FIELD_MASK, c & FIELD_MASK
    low, high = max(min(min(a, b), c) >> 1, first), min(max(max(a, b), c) + 1 >> 1, stop)
    return first if is_cut else low, stop if is_cut else high


@inlined
def _cull(codes: np.ndarray, corners: np.ndarray, first: int, count: int, window: Box, batch: np.ndarray) -> int:
    """Finds the `Box` of `count` faces from `first` on. Lists those that may cover a pixel, and returns how many."""
    for index in range(count):
        for corner in range(3):
            batch[corner * BATCH + index] = codes[np.uint32(corners[np.uint64(3 * (first + index) + corner)])]
    for index in range(count):
        a, b, c = batch[index], batch[BATCH + index], batch[2 * BATCH + index]
        is_cut = (a | b | c) >> 2 * FIELD >= BEHIND
        left, right = _extent(a, b, c, is_cut, window[0], window[1])
        top, bottom = _extent(a >> FIELD, b >> FIELD, c >> FIELD, is_cut, window[2], window[3])
        batch[LEFT + index], batch[RIGHT + index], batch[TOP + index], batch[BOTTOM + index] = left, right, top, bottom
        batch[KEPT + index] = (left < right) & (top < bottom) & ((a & b & c) >> 2 * FIELD == 0)
    kept = 0
    for index in range(count):
        is_kept, batch[np.uint64(KEPT + kept)] = batch[KEPT + index], index
        kept += is_kept
    return kept


@inlined
def _get(table: np.ndarray, at: int) -> Line:
    """Three numbers from a flat table whose rows are `BATCH` long, from the index `at` downwards."""
    return table[np.uint64(at)], table[np.uint64(at + BATCH)], table[np.uint64(at + 2 * BATCH)]


@inlined
def _put(table: np.ndarray, at: int, values: Line) -> None:
    table[np.uint64(at)], table[np.uint64(at + BATCH)], table[np.uint64(at + 2 * BATCH)] = values


@inlined
def _stored(table: np.ndarray, index: int) -> Triangle:
    u, v, w = _get(table, index), _get(table, SECOND + index), _get(table, THIRD + index)
    return u, v, w, _get(table, PLANE + index), table[np.uint64(LIMIT + index)]


@inlined
def _set_up_batch(table: np.ndarray, count: int) -> None:
    """Replaces the corners of `count` faces in the `table` by their `Triangle`s."""
    for index in range(count + 7 & -8):  # whole vectors; the spare lanes hold old numbers, and are never read
        u, v, w, plane, nearest = set_up(_get(table, index), _get(table, SECOND + index), _get(table, THIRD + index))
        _put(table, index, u)
        _put(table, SECOND + index, v)
        _put(table, THIRD + index, w)
        _put(table, PLANE + index, plane)
        table[np.uint64(LIMIT + index)] = nearest


@inlined
def _fill(
    table: np.ndarray, batch: np.ndarray, first: int, spans: np.ndarray, count: int, winner: np.ndarray,
    inverse_depth: np.ndarray,
) -> None:  # fmt: skip
    for entry in range(count):
        index, row = spans[entry, 0], spans[entry, 1]
        triangle, face = _stored(table, int(np.int64(index))), first + batch[KEPT + index]
        for column in range(np.uint64(spans[entry, 2]), np.uint64(spans[entry, 3])):
            value, before = inverse_depth_at(triangle, row, column), inverse_depth[row, column]
            inverse_depth[row, column] = value if value > before else before
            winner[row, column] += (face - winner[row, column]) * (value > before)


@exact_kernel
def _rasterize_rows(
    top: int, bottom: int, points: np.ndarray, codes: np.ndarray, corners: np.ndarray, batch: np.ndarray,
    table: np.ndarray, spans: np.ndarray, winner: np.ndarray, inverse_depth: np.ndarray,
) -> None:  # fmt: skip
    """Culls, sets up, spans and fills a batch of faces at a time.

    Most faces cover a pixel or two. Taken one by one, each loop's exit would be a mispredicted branch. And once their
    corners are copied side by side, culling and setting up are loops that vectorise.
    """
    for first in range(0, len(corners) // 3, BATCH):
        size, window = min(BATCH, len(corners) // 3 - first), (0, winner.shape[1], top, bottom)
        count = _cull(codes, corners, first, size, window, batch)
        for index in range(count):
            for corner in range(3):
                vertex = corners[np.uint64(3 * (first + batch[KEPT + index]) + corner)]
                _put(table, corner * SECOND + index, vectors.row(points, vertex))
        _set_up_batch(table, count)
        found = 0
        for index in range(count):
            triangle, at = _stored(table, index), np.uint32(batch[KEPT + index])
            box = batch[LEFT + at], batch[RIGHT + at], batch[TOP + at], batch[BOTTOM + at]
            for row in range(box[2], box[3]):
                left, right = span(triangle, row, box)
                entry = np.uint64(found)
                spans[entry, 0], spans[entry, 1], spans[entry, 2], spans[entry, 3] = index, row, left, right
                found += left < right
            if found >= SPANS or index == count - 1:
                _fill(table, batch, first, spans, found, winner, inverse_depth)
                found = 0


def rasterize(vertices: np.ndarray, faces: np.ndarray, camera: Camera) -> Fragments:
    shape = (camera.height, camera.width)
    winner, inverse_depth = np.full(shape, -1, np.int32), np.zeros(shape, np.float32)
    points, codes = project(vertices, camera), np.empty(len(vertices), np.int64)
    _encode_vertices(points.ravel(), camera.width, camera.height, codes)
    corners = read_only(faces, np.int32).ravel()

    def draw(top: int, bottom: int) -> None:
        room = np.empty(KEPT + BATCH, np.int64), np.ones(LIMIT + BATCH), np.empty((SPANS + bottom - top, 4), np.uint32)
        _rasterize_rows(top, bottom, points, codes, corners, *room, winner, inverse_depth)

    for_ranges(draw, camera.height)
    return Fragments(winner, inverse_depth)
