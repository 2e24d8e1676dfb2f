"""The shapes, each as a signed distance in its own frame: y is up, and `size` holds half the bounding box.

Points come 32 at a time, one in each lane of a vector.
"""

import math
from typing import Any

import numpy as np

from lfopt.jit import inlined, subroutine
from lfopt.simd import Lanes, absolute, as_floats, broadcast, maximum, minimum, sqrt, truncated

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
Vectors = tuple[Lanes, Lanes, Lanes]


@inlined
def ramp(low: float, high: float, value: Lanes) -> Lanes:
    """0 at `low`, 1 at `high`, and smooth between."""
    share = minimum(maximum((value - low) * (1 / (high - low)), 0.0), 1.0)
    return share * share * (3.0 - 2.0 * share)


@inlined
def turned(solid: Solid, vector: Vectors) -> Vectors:
    """A direction in the solid's own frame."""
    axes = solid.axes
    x, y, z = vector
    return (
        axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z,
        axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z,
        axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z,
    )


@inlined
def from_centre(solid: Solid, point: Vectors) -> Vectors:
    return point[0] - solid.centre[0], point[1] - solid.centre[1], point[2] - solid.centre[2]


@inlined
def _hypot(a: Lanes, b: Lanes) -> Lanes:
    return sqrt(a * a + b * b)


@inlined
def _cosine(angle: Lanes) -> Lanes:
    """By the series of the sine, which is exact to single precision within a quarter turn."""
    turns = absolute(angle) * (0.5 / math.pi)
    angle = (absolute(turns - as_floats(truncated(turns)) - 0.5) - 0.25) * (2 * math.pi)
    sine = angle
    for order in range(11, 1, -2):
        sine = angle - sine * angle * angle * (1 / (order * (order - 1)))
    return sine


@inlined
def _corner(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """The distance to a rounded corner, from the signed distances to its three faces."""
    x, y, z = x + EDGE_RADIUS, y + EDGE_RADIUS, z + EDGE_RADIUS
    inside = minimum(maximum(x, maximum(y, z)), 0.0)
    x, y, z = maximum(x, 0.0), maximum(y, 0.0), maximum(z, 0.0)
    return sqrt(x * x + y * y + z * z) + inside - EDGE_RADIUS


@inlined
def _gourd(x: Lanes, y: Lanes, z: Lanes, radius: float, height: float) -> Lanes:
    out = _hypot(x, z) + 1e-12
    cosine = x / out
    rib = ((16.0 * cosine * cosine - 20.0) * cosine * cosine + 5.0) * cosine  # cos 5φ, so its square makes ten ribs
    groove, rise = 1.0 - rib * rib, maximum(y - 0.5 * height, 0.0)
    body = _hypot(out - 0.3 * radius, y + 0.1 * height) - 0.69 * radius + 0.07 * out * groove * groove * groove
    aside, beyond = x - rise * rise * (0.5 / height), maximum(absolute(y) - 0.88 * height, 0.0)
    stalk = sqrt(aside * aside + beyond * beyond + z * z) - 0.085 * radius
    fillet = maximum(0.1 * radius - absolute(body - stalk), 0.0)
    return 0.85 * (minimum(body, stalk) - fillet * fillet * (2.5 / radius))


@inlined
def _vase_profile(level: Lanes) -> Lanes:
    belly = 0.5 + 0.5 * ramp(-1.25, -0.1, level)
    return belly - 0.68 * ramp(-0.2, 0.72, level) + 0.3 * ramp(0.62, 1.25, level)


@subroutine
def distance(solid: Solid, point: Vectors) -> Lanes:
    """A lower bound on the distance from a point in the solid's frame to its surface, where it is zero."""
    x, y, z = point
    width, height, depth = solid.size[0], solid.size[1], solid.size[2]
    if solid.shape == BALL:
        return sqrt(x * x + y * y + z * z) - width
    if solid.shape == GOURD:
        return _gourd(x, y, z, width, height)
    if solid.shape == RING:
        return _hypot(_hypot(x, y) - (width - depth), z) - depth
    if solid.shape == WAVES:
        return 0.8 * (z - depth * _cosine(1.9 * x - 0.4) * _cosine(1.6 * y + 0.3))
    if solid.shape == BOX:
        side, front = absolute(x) - width, absolute(z) - depth
    else:  # a solid of revolution has no front
        side, front = _hypot(x, z), broadcast(-1.0)
        side = side - width if solid.shape == DISC else 0.75 * (side - width * _vase_profile(y * (1 / height)))
    return _corner(side, absolute(y) - height, front)
