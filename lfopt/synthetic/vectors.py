"""Arithmetic on triples, which compiled code keeps in registers."""

import math

from lfopt.jit import kernel

Vector = tuple[float, float, float]


@kernel
def along(origin: Vector, direction: Vector, distance: float) -> Vector:
    return origin[0] + distance * direction[0], origin[1] + distance * direction[1], origin[2] + distance * direction[2]


@kernel
def scaled(vector: Vector, factor: float) -> Vector:
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


@kernel
def dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@kernel
def length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)


@kernel
def unit(vector: Vector) -> Vector:
    return scaled(vector, 1 / math.sqrt(dot(vector, vector) + 1e-30))


@kernel
def mix(first: Vector, second: Vector, share: float) -> Vector:
    return along(scaled(first, 1 - share), second, share)


@kernel
def ramp(low: float, high: float, value: float) -> float:
    """0 at `low`, 1 at `high`, and smooth between."""
    share = min(max((value - low) / (high - low), 0.0), 1.0)
    return share * share * (3 - 2 * share)
