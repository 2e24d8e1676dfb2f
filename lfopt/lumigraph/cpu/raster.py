"""The z-buffered rasteriser.

It works on homogeneous pixel coordinates (Olano and Greer 1997). The three edge functions of a triangle are positive
together only in front of the camera, so triangles that cross the near plane need no clipping, and their sum is the
inverse depth, so interpolation is perspective-correct.
"""

import math

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.lumigraph.backend import Fragments
from lfopt.scene import Camera
from lfopt.threads import for_ranges

Point = tuple[float, float, float, float, float]  # x·z, y·z, z, and the pixel position x, y
Line = tuple[float, float, float]
Box = tuple[int, int, int, int]  # left, right, top, bottom; the right and bottom are exclusive
Triangle = tuple[Line, Line, Line, Line, float]  # three borders, the inverse-depth plane, the largest inverse depth

OVERLAP = 1e-6  # pixels by which every triangle is widened, so that rounding opens no crack between neighbours
NEAREST = 1e30


@inlined
def as_point(x: float, y: float, z: float) -> Point:
    return (x, y, z, x / z, y / z) if z > 0 else (x, y, z, 0.0, 0.0)


@inlined
def point_at(points: np.ndarray, vertex: int) -> Point:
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


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """One array type for the kernels, which would else be compiled once for each kind of caller."""
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def project(vertices: np.ndarray, camera: Camera) -> np.ndarray:
    """The `Point` of every vertex, [V, 5]."""
    points = np.empty((len(vertices), 5))
    _project(read_only(vertices, np.float64), camera.matrix, points)
    return points


@inlined
def _pixels_between(low: float, high: float, first: int, stop: int) -> tuple[int, int]:
    """The pixels of first..stop whose centres lie in low..high."""
    low, high = low - 0.5 - OVERLAP, high + 0.5 + OVERLAP
    low = (low if low < stop else float(stop)) if low > first else float(first)
    high = (high if high < stop else float(stop)) if high > first else float(first)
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
def _cross(a: Point, b: Point) -> Line:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def edge_functions(a: Point, b: Point, c: Point) -> tuple[Line, Line, Line, float]:
    """The lines opposite each corner, and the determinant that scales them to barycentrics over depth."""
    first = _cross(b, c)
    return first, _cross(c, a), _cross(a, b), first[0] * a[0] + first[1] * a[1] + first[2] * a[2]


@inlined
def _border(edge: Line, sign: float) -> Line:
    """An edge as x = slope·y + offset, and the side of it that is inside (positive for the right)."""
    along_x, along_y = edge[0] * sign, edge[1] * sign
    constant = edge[2] * sign + OVERLAP * abs(along_y)
    least = 1e-14 * (abs(along_y) + 1e-6 * abs(constant))  # tilts a level edge by far less than the overlap
    along_x = along_x if abs(along_x) > least else least
    scale = -1 / along_x
    return along_y * scale, constant * scale, along_x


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
    for slope, offset, side in (triangle[0], triangle[1], triangle[2]):
        x = slope * (row + 0.5) + offset
        low = x if side > 0 and x > low else low
        high = x if side < 0 and x < high else high
    return _pixels_between(low, high, box[0], box[1])


@inlined
def inverse_depth_at(triangle: Triangle, row: int, column: int | np.uint64) -> np.float32:
    plane, nearest = triangle[3], triangle[4]
    value = plane[0] * (np.int32(column) + 0.5) + (plane[1] * (row + 0.5) + plane[2])
    # Within the overlap, the plane of a triangle seen edge-on is far from the triangle itself.
    return np.float32(value if value < nearest else nearest)


@exact_kernel
def _cull(points: np.ndarray, faces: np.ndarray, width: int, height: int, kept: np.ndarray) -> int:
    """Lists the faces that do not lie wholly behind the camera or beyond one side of the image. Returns their count."""
    beyond, count = np.empty(len(points), np.uint8), 0
    for vertex in range(len(points)):
        x, y, z = points[vertex, 0], points[vertex, 1], points[vertex, 2]
        beyond[vertex] = (x < 0) + 2 * (x > width * z) + 4 * (y < 0) + 8 * (y > height * z) + 16 * (z <= 0)
    for face in range(len(faces)):
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        kept[count] = face
        count += (beyond[a] & beyond[b] & beyond[c]) == 0
    return count


@exact_kernel
def _rasterize_rows(
    top: int, bottom: int, points: np.ndarray, faces: np.ndarray, kept: np.ndarray, winner: np.ndarray,
    inverse_depth: np.ndarray,
) -> None:  # fmt: skip
    window = (0, winner.shape[1], top, bottom)
    for face in kept:
        a, b, c = point_at(points, faces[face, 0]), point_at(points, faces[face, 1]), point_at(points, faces[face, 2])
        box = bounds(a, b, c, window)
        if box[0] == box[1]:
            continue
        triangle = set_up(a, b, c)
        for row in range(box[2], box[3]):
            first, stop = span(triangle, row, box)
            for column in range(np.uint64(first), np.uint64(stop)):  # unsigned indices need no wrap-around test
                value = inverse_depth_at(triangle, row, column)
                if value > inverse_depth[row, column]:
                    inverse_depth[row, column] = value
                    winner[row, column] = face


def rasterize(vertices: np.ndarray, faces: np.ndarray, camera: Camera) -> Fragments:
    shape = (camera.height, camera.width)
    winner, inverse_depth = np.full(shape, -1, np.int32), np.zeros(shape, np.float32)
    points, faces, kept = project(vertices, camera), read_only(faces, np.int32), np.empty(len(faces), np.uint32)
    kept = kept[: _cull(points, faces, camera.width, camera.height, kept)]
    for_ranges(_rasterize_rows, camera.height, points, faces, kept, winner, inverse_depth)
    return Fragments(winner, inverse_depth)
