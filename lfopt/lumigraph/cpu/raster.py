"""The z-buffered rasteriser.

It works on homogeneous pixel coordinates (Olano and Greer 1997). The three edge functions of a triangle are positive
together only in front of the camera, so triangles that cross the near plane need no clipping, and their sum is the
inverse depth, so interpolation is perspective-correct.
"""

import math

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.lumigraph.backend import Fragments
from lfopt.scene import Camera
from lfopt.threads import for_ranges
from lfopt.vectors import cross, dot

Point = tuple[float, float, float, float, float]  # x·z, y·z, z, and the pixel position x, y
Line = tuple[float, float, float]
Box = tuple[int, int, int, int]  # left, right, top, bottom; the right and bottom are exclusive
Triangle = tuple[Line, Line, Line, Line, float]  # three borders, the inverse-depth plane, the largest inverse depth

OVERLAP = 1e-6  # pixels by which every triangle is widened, so that rounding opens no crack between neighbours
NEAREST = 1e30  # stands in for infinity, as an inverse depth and as an x; float32 holds it
BATCH, SPANS = 128, 512  # faces and their rows, as many as stay in the L1 cache


@inlined
def as_point(x: float, y: float, z: float) -> Point:
    return (x, y, z, x / z, y / z) if z > 0 else (x, y, z, 0.0, 0.0)


@inlined
def point_at(points: np.ndarray, vertex: int | np.uint32) -> Point:
    return points[vertex, 0], points[vertex, 1], points[vertex, 2], points[vertex, 3], points[vertex, 4]


@exact_kernel
def _project(vertices: np.ndarray, matrix: np.ndarray, points: np.ndarray) -> None:
    for vertex in range(len(vertices)):
        x, y, z = vertices[vertex, 0], vertices[vertex, 1], vertices[vertex, 2]
        point = as_point(
            matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3],
            matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3],
            matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3],
        )
        for column in range(5):
            points[vertex, column] = point[column]


def project(vertices: np.ndarray, camera: Camera) -> np.ndarray:
    """The `Point` of every vertex, [V, 5]."""
    points = np.empty((len(vertices), 5))
    _project(read_only(vertices, np.float64), camera.matrix, points)
    return points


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
def edge_functions(a: Point, b: Point, c: Point) -> tuple[Line, Line, Line, float]:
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
def set_up(a: Point, b: Point, c: Point) -> Triangle:
    """Prepares a triangle for `span`. One without area gets the inverse depth 0, which loses every depth test."""
    first, second, third, determinant = edge_functions(a, b, c)
    sign = 1.0 if determinant > 0 else -1.0
    scale = 1 / determinant if determinant != 0 else 0.0
    plane = (
        (first[0] + second[0] + third[0]) * scale,
        (first[1] + second[1] + third[1]) * scale,
        (first[2] + second[2] + third[2]) * scale,
    )
    least_depth = min(a[2], b[2], c[2])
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
def _vertex_boxes(points: np.ndarray, width: int, height: int, boxes: np.ndarray) -> None:
    """Each vertex's `Box` and outcode: a bit for each side of the frustum that it lies beyond."""
    for vertex in range(len(points)):
        x, y, z, across, down = point_at(points, vertex)
        left, right = _pixels_between(across, across, 0, width)
        top, bottom = _pixels_between(down, down, 0, height)
        box = (left, right, top, bottom) if z > 0 else (0, width + 0, 0, height + 0)
        boxes[vertex, 0], boxes[vertex, 1], boxes[vertex, 2], boxes[vertex, 3] = box
        boxes[vertex, 4] = (x < 0) + 2 * (x > width * z) + 4 * (y < 0) + 8 * (y > height * z) + 16 * (z <= 0)


@inlined
def _cull(boxes: np.ndarray, faces: np.ndarray, first: int, top: int, bottom: int, kept: np.ndarray) -> int:
    """Lists the faces of a batch that may cover a pixel of these rows, each with its `Box`. Returns their count."""
    count = np.uint64(0)
    for face in range(np.uint64(first), np.uint64(min(first + BATCH, len(faces)))):
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        left, right = min(boxes[a, 0], boxes[b, 0], boxes[c, 0]), max(boxes[a, 1], boxes[b, 1], boxes[c, 1])
        upper = max(min(boxes[a, 2], boxes[b, 2], boxes[c, 2]), top)
        lower = min(max(boxes[a, 3], boxes[b, 3], boxes[c, 3]), bottom)
        kept[count, 0], kept[count, 1], kept[count, 2], kept[count, 3], kept[count, 4] = left, right, upper, lower, face
        count += np.uint64((left < right) & (upper < lower) & (boxes[a, 4] & boxes[b, 4] & boxes[c, 4] == 0))
    return int(np.int64(count))


@inlined
def _stored(triangles: np.ndarray, index: int | np.uint32) -> Triangle:
    t = triangles[index]
    return (t[0], t[1], t[2]), (t[3], t[4], t[5]), (t[6], t[7], t[8]), (t[9], t[10], t[11]), t[12]


@inlined
def _fill(
    triangles: np.ndarray, kept: np.ndarray, spans: np.ndarray, count: np.uint64, winner: np.ndarray,
    inverse_depth: np.ndarray,
) -> None:  # fmt: skip
    for entry in range(count):
        index, row = spans[entry, 0], spans[entry, 1]
        triangle, face = _stored(triangles, index), kept[index, 4]
        for column in range(np.uint64(spans[entry, 2]), np.uint64(spans[entry, 3])):
            value, before = inverse_depth_at(triangle, row, column), inverse_depth[row, column]
            inverse_depth[row, column] = value if value > before else before
            winner[row, column] += (face - winner[row, column]) * (value > before)


@exact_kernel
def _rasterize_rows(
    top: int, bottom: int, points: np.ndarray, boxes: np.ndarray, faces: np.ndarray, winner: np.ndarray,
    inverse_depth: np.ndarray,
) -> None:  # fmt: skip
    """Culls, sets up, spans and fills a batch of faces at a time. Most faces cover a pixel or two. Taken one by one,
    each loop's exit would be a mispredicted branch, which resolves only after the set-up's slow divisions."""
    kept, triangles = np.empty((BATCH, 5), np.int32), np.empty((BATCH, 13))
    spans = np.empty((SPANS + bottom - top, 4), np.uint32)
    for first in range(0, len(faces), BATCH):
        count = _cull(boxes, faces, first, top, bottom, kept)
        for index in range(count):
            face = np.uint32(kept[index, 4])
            a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
            u, v, w, plane, nearest = set_up(point_at(points, a), point_at(points, b), point_at(points, c))
            for column, value in enumerate((*u, *v, *w, *plane, nearest)):
                triangles[index, column] = value
        found = np.uint64(0)
        for index in range(count):
            triangle, box = _stored(triangles, index), (kept[index, 0], kept[index, 1], kept[index, 2], kept[index, 3])
            for row in range(box[2], box[3]):
                left, right = span(triangle, row, box)
                spans[found, 0], spans[found, 1], spans[found, 2], spans[found, 3] = index, row, left, right
                found += np.uint64(left < right)
            if found >= SPANS or index == count - 1:
                _fill(triangles, kept, spans, found, winner, inverse_depth)
                found = np.uint64(0)


def rasterize(vertices: np.ndarray, faces: np.ndarray, camera: Camera) -> Fragments:
    shape = (camera.height, camera.width)
    winner, inverse_depth = np.full(shape, -1, np.int32), np.zeros(shape, np.float32)
    points, boxes = project(vertices, camera), np.empty((len(vertices), 5), np.int32)
    _vertex_boxes(points, camera.width, camera.height, boxes)
    for_ranges(_rasterize_rows, camera.height, points, boxes, read_only(faces, np.int32), winner, inverse_depth)
    return Fragments(winner, inverse_depth)
