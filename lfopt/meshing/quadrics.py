"""Quadric error (Garland and Heckbert 1997), measured in the pixels of the views.

A quadric's ten numbers are A as xx, yy, zz, xy, xz, yz, then b, then c; the error at p is pᵀAp − 2bᵀp + c.
"""

from typing import NamedTuple

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.meshing.half_edges import BORDER
from lfopt.threads import for_ranges
from lfopt.vectors import Vector, area_normal, between, cross, dot, minus, row, triangle

# Weights against that of a move off the surface.
EVENNESS = 3e-4  # of a move in any direction, which keeps the faces of a plane well shaped
BORDER_WEIGHT = 0.3  # of a move across a border, which keeps an open mesh from shrinking
STAY = 1e-3  # of a move along further planes, since nearly parallel ones meet far away
Symmetric = tuple[float, float, float, float, float, float]


class Planes(NamedTuple):
    """Planes through `points` [N, 3], which draw the vertices `owners` [N]. Each normal is as long as an area."""

    owners: np.ndarray
    points: np.ndarray
    normals: np.ndarray


@inlined
def _times(m: Symmetric, v: Vector) -> Vector:
    return dot((m[0], m[3], m[4]), v), dot((m[3], m[1], m[5]), v), dot((m[4], m[5], m[2]), v)


@inlined
def _adjugate(m: Symmetric) -> tuple[Symmetric, float]:
    """The inverse times the determinant, and the determinant."""
    xx, xy, xz = m[1] * m[2] - m[5] * m[5], m[4] * m[5] - m[3] * m[2], m[3] * m[5] - m[4] * m[1]
    rest = m[0] * m[2] - m[4] * m[4], m[0] * m[1] - m[3] * m[3], m[3] * m[4] - m[0] * m[5]
    return (xx, rest[0], rest[1], xy, xz, rest[2]), m[0] * xx + m[3] * xy + m[4] * xz


@inlined
def _add(quadrics: np.ndarray, vertex: int, m: Symmetric, point: Vector, weight: float) -> None:
    """Adds weight·(p − point)ᵀm(p − point)."""
    at, b = np.uint64(vertex), _times(m, point)
    for term in range(6):
        quadrics[at, term] += weight * m[term]
    for axis in range(3):
        quadrics[at, 6 + axis] += weight * b[axis]
    quadrics[at, 9] += weight * dot(b, point)


@inlined
def _outer(n: Vector) -> Symmetric:
    return n[0] * n[0], n[1] * n[1], n[2] * n[2], n[0] * n[1], n[0] * n[2], n[1] * n[2]


@inlined
def _metric_at(metric: np.ndarray, vertex: int) -> Symmetric:
    v = np.uint64(vertex)
    return metric[v, 0, 0], metric[v, 1, 1], metric[v, 2, 2], metric[v, 0, 1], metric[v, 0, 2], metric[v, 1, 2]


@inlined
def length_under(metric: np.ndarray, vertex: int, move: Vector) -> float:
    """The length of a move under one vertex's entry of `metric` [V, 3, 3]."""
    return np.sqrt(dot(move, _times(_metric_at(metric, vertex), move)))


def vertex_quadrics(
    vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, metric: np.ndarray, importance: np.ndarray
) -> np.ndarray:
    """Each vertex's squared distance to its faces' planes, times their area, both under its `metric` [V, 3, 3]."""
    quadrics, weights = np.zeros((len(vertices), 10)), (read_only(metric, float), read_only(importance, float))
    for_ranges(_add_faces, len(vertices), vertices, faces, twins, *weights, quadrics)
    return quadrics


@exact_kernel
def _add_faces(
    first: int, stop: int, vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, metric: np.ndarray,
    importance: np.ndarray, quadrics: np.ndarray,
) -> None:  # fmt: skip
    """To the quadrics of a range of vertices."""
    for face in range(len(faces)):
        for k in range(3):
            v = faces[face, k]
            if not first <= v < stop:
                continue
            corners, m = triangle(vertices, faces, face), _metric_at(metric, v)
            normal = area_normal(corners)
            adjugate, determinant = _adjugate(m)
            upright = _times(adjugate, normal)
            area = np.sqrt(max(dot(normal, upright), 0.0))
            if area == 0:
                continue
            _add(quadrics, v, _outer(normal), corners[k], importance[v] * determinant / area)
            _add(quadrics, v, m, corners[k], importance[v] * area * EVENNESS)
            for edge, other in ((k, (k + 1) % 3), ((k + 2) % 3, (k + 2) % 3)):
                if twins[3 * face + edge] == BORDER:
                    outward = cross(minus(corners[other], corners[k]), upright)
                    scale = BORDER_WEIGHT * determinant * area / (dot(outward, _times(adjugate, outward)) + 1e-300)
                    _add(quadrics, v, _outer(outward), corners[k], importance[v] * scale)


@exact_kernel
def add_planes(
    quadrics: np.ndarray, vertices: np.ndarray, owners: np.ndarray, points: np.ndarray, normals: np.ndarray
) -> None:
    """Of `Planes`. They weigh as much as faces of their area, which count twice at each of three corners.

    The error that a vertex has already is taken off, so that a collapse which brings it nearer to them is free.
    """
    for plane, owner in enumerate(owners):
        point, normal = row(points, plane), row(normals, plane)
        weight = 6 / np.sqrt(dot(normal, normal))
        _add(quadrics, owner, _outer(normal), point, weight)
        _add(quadrics, owner, (1.0, 1.0, 1.0, 0.0, 0.0, 0.0), row(vertices, owner), weight * STAY)
        quadrics[owner, 9] -= weight * dot(normal, minus(row(vertices, owner), point)) ** 2


@inlined
def _summed(quadrics: np.ndarray, a: int, b: int) -> tuple[Symmetric, Vector, float]:
    q, r = quadrics[a], quadrics[b]
    m = q[0] + r[0], q[1] + r[1], q[2] + r[2], q[3] + r[3], q[4] + r[4], q[5] + r[5]
    return m, (q[6] + r[6], q[7] + r[7], q[8] + r[8]), q[9] + r[9]


@inlined
def joint_error(quadrics: np.ndarray, a: int, b: int, point: Vector) -> float:
    m, linear, constant = _summed(quadrics, a, b)
    return dot(_times(m, point), point) - 2 * dot(linear, point) + constant


@inlined
def best_place(quadrics: np.ndarray, vertices: np.ndarray, a: int, b: int) -> Vector:
    """Where two vertices together have the least error."""
    m, linear, _ = _summed(quadrics, a, b)
    middle = between(row(vertices, a), row(vertices, b), 0.5)
    adjugate, determinant = _adjugate(m)
    if not determinant > 0:
        return middle
    step = _times(adjugate, minus(linear, _times(m, middle)))
    return middle[0] + step[0] / determinant, middle[1] + step[1] / determinant, middle[2] + step[2] / determinant
