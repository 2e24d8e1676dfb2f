"""Arithmetic on triples, which compiled code keeps in registers."""

import math
from typing import Any

import numba

Vector = tuple[float, float, float]

# For functions that only compiled code calls. Without entries for Python, the caster compiles 30 % sooner.
_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
subroutine = numba.njit(fastmath={"nnan", "ninf", "nsz", "contract", "arcp"}, **_OPTIONS)


@subroutine
def along(origin: Vector, direction: Vector, distance: float) -> Vector:
    return origin[0] + distance * direction[0], origin[1] + distance * direction[1], origin[2] + distance * direction[2]


@subroutine
def scaled(vector: Vector, factor: float) -> Vector:
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


@subroutine
def dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@subroutine
def length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)


@subroutine
def unit(vector: Vector) -> Vector:
    return scaled(vector, 1 / math.sqrt(dot(vector, vector) + 1e-30))


@subroutine
def mix(first: Vector, second: Vector, share: float) -> Vector:
    return along(scaled(first, 1 - share), second, share)


@subroutine
def ramp(low: float, high: float, value: float) -> float:
    """0 at `low`, 1 at `high`, and smooth between."""
    share = min(max((value - low) / (high - low), 0.0), 1.0)
    return share * share * (3 - 2 * share)
