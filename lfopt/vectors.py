"""Three-vectors as tuples, which kernels keep in registers."""

from collections.abc import Sequence

import numpy as np

from lfopt.jit import inlined

Vector = tuple[float, float, float]
Triangle = tuple[Vector, Vector, Vector]


@inlined
def row(points: np.ndarray, index: int) -> Vector:
    at = np.uint64(index)  # spares the test for a negative index
    return points[at, 0], points[at, 1], points[at, 2]


@inlined
def set_row(points: np.ndarray, index: int, value: Vector) -> None:
    points[index, 0], points[index, 1], points[index, 2] = value


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def along(origin: Vector, direction: Vector, distance: float) -> Vector:
    return origin[0] + distance * direction[0], origin[1] + distance * direction[1], origin[2] + distance * direction[2]


@inlined
def between(a: Vector, b: Vector, share: float) -> Vector:
    return a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1]), a[2] + share * (b[2] - a[2])


@inlined
def dot(a: Sequence[float], b: Sequence[float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Sequence[float], b: Sequence[float]) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def cosine(a: Vector, b: Vector) -> float:
    """0 if either has no length."""
    return dot(a, b) / (np.sqrt(dot(a, a) * dot(b, b)) + 1e-300)


@inlined
def triangle(vertices: np.ndarray, faces: np.ndarray, face: int | np.uint32) -> Triangle:
    at = np.uint64(face)
    return row(vertices, faces[at, 0]), row(vertices, faces[at, 1]), row(vertices, faces[at, 2])


@inlined
def area_normal(corners: Triangle) -> Vector:
    return cross(minus(corners[1], corners[0]), minus(corners[2], corners[0]))


@inlined
def planar_cross(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    """The z of `cross`, from x and y alone: positive if b lies counter-clockwise from a. Whole numbers stay whole."""
    return a[0] * b[1] - a[1] * b[0]
