"""The shapes, each as a signed distance in its own frame: y is up, and `size` holds half the bounding box."""

import math
from typing import Any

import numpy as np

from lfopt.jit import inlined, subroutine
from lfopt.vectors import Vector

BOX, BALL, GOURD, RING, VASE, DISC, WAVES = range(7)
EDGE_RADIUS = 0.015  # scene units; edges are rounded, so that normals are continuous

SOLID = np.dtype(
    [
        ("shape", np.int64),
        ("material", np.int64),
        ("centre", np.float64, 3),
        ("size", np.float64, 3),
        ("radius", np.float64),  # of a sphere that holds it
        ("axes", np.float64, (3, 3)),
        ("colours", np.float64, (2, 3)),
    ]
)
Solid = Any  # one record of SOLID


@inlined
def length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)


@inlined
def ramp(low: float, high: float, value: float) -> float:
    """0 at `low`, 1 at `high`, and smooth between."""
    share = min(max((value - low) / (high - low), 0.0), 1.0)
    return share * share * (3 - 2 * share)


@subroutine
def turned(solid: Solid, vector: Vector) -> Vector:
    """A direction in the solid's own frame."""
    axes = solid.axes
    x, y, z = vector
    return (
        axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z,
        axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z,
        axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z,
    )


@subroutine
def from_centre(solid: Solid, point: Vector) -> Vector:
    return point[0] - solid.centre[0], point[1] - solid.centre[1], point[2] - solid.centre[2]


@subroutine
def local(solid: Solid, point: Vector) -> Vector:
    """A point in the solid's own frame."""
    return turned(solid, from_centre(solid, point))


@subroutine
def _corner(x: float, y: float, z: float) -> float:
    """The distance to a rounded corner, from the signed distances to its three faces."""
    x, y, z = x + EDGE_RADIUS, y + EDGE_RADIUS, z + EDGE_RADIUS
    return length(max(x, 0.0), max(y, 0.0), max(z, 0.0)) + min(max(x, max(y, z)), 0.0) - EDGE_RADIUS


@subroutine
def _joined(first: float, second: float, fillet: float) -> float:
    overlap = max(fillet - abs(first - second), 0.0)
    return min(first, second) - overlap * overlap / (4 * fillet)


@subroutine
def _gourd(x: float, y: float, z: float, radius: float, height: float) -> float:
    out = length(x, 0.0, z) + 1e-12
    cosine = x / out
    rib = ((16 * cosine * cosine - 20) * cosine * cosine + 5) * cosine  # cos 5φ, so its square makes ten ribs
    groove = 0.07 * out * (1 - rib * rib) ** 3
    body = length(out - 0.3 * radius, y + 0.1 * height, 0.0) - 0.69 * radius + groove
    stalk = length(x - 0.5 * max(y - 0.5 * height, 0.0) ** 2 / height, max(abs(y) - 0.88 * height, 0.0), z)
    return 0.85 * _joined(body, stalk - 0.085 * radius, 0.1 * radius)


@subroutine
def _vase(x: float, y: float, z: float, radius: float, height: float) -> float:
    out, level = length(x, 0.0, z), y / height
    belly = 0.5 + 0.5 * ramp(-1.25, -0.1, level)
    profile = belly - 0.68 * ramp(-0.2, 0.72, level) + 0.3 * ramp(0.62, 1.25, level)
    return _corner(0.75 * (out - radius * profile), abs(y) - height, -1.0)


@subroutine
def distance(solid: Solid, point: Vector) -> float:
    """A lower bound on the distance from a point in the solid's frame to its surface, where it is zero."""
    x, y, z = point
    width, height, depth = solid.size[0], solid.size[1], solid.size[2]
    if solid.shape == BOX:
        return _corner(abs(x) - width, abs(y) - height, abs(z) - depth)
    if solid.shape == BALL:
        return length(x, y, z) - width
    if solid.shape == GOURD:
        return _gourd(x, y, z, width, height)
    if solid.shape == RING:
        return length(length(x, y, 0.0) - width + depth, 0.0, z) - depth
    if solid.shape == VASE:
        return _vase(x, y, z, width, height)
    if solid.shape == DISC:
        return _corner(length(x, 0.0, z) - width, abs(y) - height, -1.0)
    return 0.8 * (z - depth * math.cos(1.9 * x - 0.4) * math.cos(1.6 * y + 0.3))
