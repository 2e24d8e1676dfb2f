"""Delaunay triangles of pixels, by insertion and Lawson's flips. Whole numbers make every test exact.

Qhull takes several times as long, since so many pixels lie on common circles.
"""

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.meshing.delaunay import insertion_rounds
from lfopt.meshing.half_edges import BORDER, next_half_edge, origin, pair, previous_half_edge
from lfopt.meshing.topology import grouped
from lfopt.vectors import planar_cross

_Offset = tuple[int, int]


def triangles_of(pixels: np.ndarray) -> np.ndarray:
    """The faces [F, 3] over `pixels` [N, 2], counter-clockwise as a picture shows them.

    The pixels are (x, y), listed row by row, and include the four corners of their bounding box.
    """
    pixels, last = np.array(pixels, np.int64, order="C"), len(pixels) - 1
    top_right, bottom_left = np.searchsorted(pixels[:, 1], [pixels[0, 1] + 1, pixels[last, 1]]) - [1, 0]
    faces, twins = np.empty((2 * len(pixels) - 6, 3), np.int32), np.empty(6 * len(pixels) - 18, np.int32)
    faces[:2], twins[:6] = (
        [[top_right, last, bottom_left], [bottom_left, 0, top_right]],
        [BORDER, BORDER, 5, BORDER, BORDER, 2],
    )
    order = np.concatenate(insertion_rounds(len(pixels)))
    _insert(pixels, order[~np.isin(order, faces[:2])], faces, twins, np.empty(len(twins), np.int64))
    # A pixel on the border leaves a face without area there.
    (ax, bx, cx), (ay, by, cy) = (axis.take(faces.T) for axis in pixels.T)
    faces = faces.compress((bx - ax) * (cy - ay) != (by - ay) * (cx - ax), axis=0)
    return faces.take(grouped(faces[:, 0], len(pixels))[1], axis=0)[:, ::-1]


@inlined
def _offset(pixels: np.ndarray, index: int, centre: int) -> _Offset:
    return pixels[index, 0] - pixels[centre, 0], pixels[index, 1] - pixels[centre, 1]


@inlined
def _circle_holds_origin(a: _Offset, b: _Offset, c: _Offset) -> bool:
    """A tie is broken as by a slight shear, so that all squares of a lattice are cut the same way."""
    x, y, z = planar_cross(b, c), planar_cross(c, a), planar_cross(a, b)
    across, down = (
        x * a[0] * a[0] + y * b[0] * b[0] + z * c[0] * c[0],
        x * a[1] * a[1] + y * b[1] * b[1] + z * c[1] * c[1],
    )
    shear = x * a[0] * a[1] + y * b[0] * b[1] + z * c[0] * c[1]
    return across + down > 0 or (across + down == 0 and 10 * shear + 7 * down > 0)


@inlined
def _face_holding(pixels: np.ndarray, faces: np.ndarray, twins: np.ndarray, point: int, face: int) -> int:
    edge = 3 * face
    while edge < 3 * face + 3:
        a, b = _offset(pixels, origin(faces, edge), point), _offset(pixels, origin(faces, next_half_edge(edge)), point)
        if planar_cross(a, b) < 0:
            face = twins[edge] // 3
            edge = 3 * face
        else:
            edge += 1
    return face


@inlined
def _set_face(faces: np.ndarray, twins: np.ndarray, face: int, a: int, b: int, point: int, beyond: int) -> None:
    """Each face round a new point has that as its last corner, and so its first half-edge lies opposite."""
    faces[face, 0], faces[face, 1], faces[face, 2] = a, b, point
    pair(twins, 3 * face, beyond)


@exact_kernel
def _insert(pixels: np.ndarray, order: np.ndarray, faces: np.ndarray, twins: np.ndarray, pending: np.ndarray) -> None:
    near = 0
    for turn in range(len(order)):
        point, new = order[turn], 2 + 2 * turn
        near = _face_holding(pixels, faces, twins, point, near)
        a, b, c = faces[near, 0], faces[near, 1], faces[near, 2]
        _set_face(faces, twins, new, b, c, point, twins[3 * near + 1])
        _set_face(faces, twins, new + 1, c, a, point, twins[3 * near + 2])
        faces[near, 2] = point
        pending[0], pending[1], pending[2], waiting = near, new, new + 1, 3
        for k in range(3):
            pair(twins, 3 * pending[k] + 1, 3 * pending[(k + 1) % 3] + 2)
        while waiting:
            waiting -= 1
            face = pending[waiting]
            twin, a, b = twins[3 * face], faces[face, 0], faces[face, 1]
            far, other = origin(faces, previous_half_edge(max(twin, 0))), twin // 3
            to_a, to_b = _offset(pixels, a, point), _offset(pixels, b, point)
            if twin == BORDER or not _circle_holds_origin(to_b, to_a, _offset(pixels, far, point)):
                near = face if planar_cross(to_a, to_b) > 0 else near  # a walk cannot start in a face without area
                continue
            beside_a, beside_b, spoke = (
                twins[next_half_edge(twin)],
                twins[previous_half_edge(twin)],
                twins[3 * face + 1],
            )
            _set_face(faces, twins, face, a, far, point, beside_a)
            _set_face(faces, twins, other, far, b, point, beside_b)
            pair(twins, 3 * other + 1, spoke)
            pair(twins, 3 * face + 1, 3 * other + 2)
            pending[waiting], pending[waiting + 1], waiting = face, other, waiting + 2
