"""The cost of a mesh's bends.

An edge costs its length times about its dihedral angle: the total variation of the normals, which flattens noise and
keeps creases, and is 0 on a plane at any slant. The angle comes from He and Schaefer's (2013) edge operator, which is
linear in the vertices while the faces keep their shapes.
"""

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.meshing.quadrics import length_under
from lfopt.scene import Mesh
from lfopt.threads import for_ranges
from lfopt.vectors import Vector, cross, dot, minus, row, set_row

# Angles are chords, 2·sin(θ/2).
ROUNDED = 0.03  # below this angle the cost is quadratic, so that it has a derivative at 0
CREASE = 0.6  # above this it grows only as a logarithm, which leaves creases sharp
FOLDING, FOLD_WEIGHT = 1.45, 10.0  # above this it rises as a square with this weight, to keep clear of a fold
THINNEST = 0.05  # of its longest edge, the least height that a face is taken to have, or slivers would be rigid
SHORTEST = 1e-12  # of its neighbours; a shorter edge has no direction, and so no angle


class Bends:
    """The bends at the `hinges` of meshes near `mesh`.

    An edge weighs its length under `metric` [V, 3, 3], times `stiffness` [V]. A hinge's corners, times its `factors`
    [H, 4], sum to its angle as a vector.
    """

    def __init__(self, mesh: Mesh, hinges: np.ndarray, metric: np.ndarray, stiffness: np.ndarray) -> None:
        self.hinges, self.factors, self._weights = hinges, np.empty(hinges.shape), np.empty(len(hinges))
        given = mesh.vertices, hinges, read_only(metric, float), read_only(stiffness, float)
        for_ranges(_edge_operator, len(hinges), *given, self.factors, self._weights)

    def measure(self, mesh: Mesh) -> tuple[float, np.ndarray]:
        """The cost; and [H, 4], each hinge's angle as a vector and the weight of its square in the normal equations."""
        residuals, costs = np.empty(self.hinges.shape), np.empty(len(self.hinges))
        for_ranges(_measure, len(costs), mesh.vertices, self.hinges, self.factors, self._weights, residuals, costs)
        return float(costs.sum()), residuals


@exact_kernel
def _edge_operator(
    first: int, stop: int, vertices: np.ndarray, hinges: np.ndarray, metric: np.ndarray, stiffness: np.ndarray,
    factors: np.ndarray, weights: np.ndarray,
) -> None:  # fmt: skip
    for hinge in range(first, stop):
        start, end = hinges[hinge, 0], hinges[hinge, 1]
        a = row(vertices, start)
        along = minus(row(vertices, end), a)
        weight = stiffness[start] * length_under(metric, start, along)
        weights[hinge] = min(weight, stiffness[end] * length_under(metric, end, along))
        left, right = minus(row(vertices, hinges[hinge, 2]), a), minus(row(vertices, hinges[hinge, 3]), a)
        square, widest = dot(along, along), max(dot(left, left), dot(right, right))
        if square <= SHORTEST * SHORTEST * widest:
            factors[hinge, 0] = factors[hinge, 1] = factors[hinge, 2] = factors[hinge, 3] = 0.0
            continue
        one = np.sqrt(dot(cross(along, left), cross(along, left)) / square) + 1e-150  # the heights of the two faces
        other = np.sqrt(dot(cross(along, right), cross(along, right)) / square) + 1e-150
        foot = (other * dot(left, along) + one * dot(right, along)) / (square * (one + other))
        least = THINNEST * np.sqrt(max(square, widest))
        scale = 1 / (max(one * other / (one + other), least / 2) * max(1.0, abs(foot - 0.5) / 2))
        factors[hinge, 0], factors[hinge, 1] = (foot - 1) * scale, -foot * scale
        factors[hinge, 2], factors[hinge, 3] = other / (one + other) * scale, one / (one + other) * scale


@inlined
def _bend(vertices: np.ndarray, hinges: np.ndarray, factors: np.ndarray, hinge: int) -> Vector:
    x = y = z = 0.0
    for k in range(1, 4):  # from the first corner, which keeps the digits of a mesh far from the origin
        arm = minus(row(vertices, hinges[hinge, k]), row(vertices, hinges[hinge, 0]))
        x, y, z = x + factors[hinge, k] * arm[0], y + factors[hinge, k] * arm[1], z + factors[hinge, k] * arm[2]
    return x, y, z


@exact_kernel
def _measure(
    first: int, stop: int, vertices: np.ndarray, hinges: np.ndarray, factors: np.ndarray, weights: np.ndarray,
    residuals: np.ndarray, costs: np.ndarray,
) -> None:  # fmt: skip
    for hinge in range(first, stop):
        bend = _bend(vertices, hinges, factors, hinge)
        angle = np.sqrt(dot(bend, bend) + ROUNDED * ROUNDED)
        folding = max(angle - FOLDING, 0.0)
        set_row(residuals, hinge, bend)
        residuals[hinge, 3] = weights[hinge] * (CREASE / (CREASE + angle) + 2 * FOLD_WEIGHT * folding) / angle
        loss = CREASE * np.log((CREASE + angle) / (CREASE + ROUNDED)) + FOLD_WEIGHT * folding * folding
        costs[hinge] = weights[hinge] * loss
