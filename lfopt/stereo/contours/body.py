"""A surface of revolution: the side of a bottle, a cup, a column or a ball."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfopt.errors import InputError
from lfopt.scene import Mesh
from lfopt.scene.arrays import unit

SECTORS = 96  # of a body's mesh, which then lies within 0.06 % of the radius


@dataclass(frozen=True, eq=False)
class Body:
    """It has the `radii` [K] at the rising `heights` [K] along the unit `axis` from `origin`.

    `lids` tells whether its lower and its upper end are closed by a disc.
    """

    origin: np.ndarray
    axis: np.ndarray
    heights: np.ndarray
    radii: np.ndarray
    lids: tuple[bool, bool] = (False, False)

    @cached_property
    def radius(self) -> float:
        return float(np.median(self.radii))

    @cached_property
    def across(self) -> np.ndarray:
        """Two unit vectors [2, 3] at right angles to the axis and to each other."""
        # The reflection that takes the axis to ∓x has it as its first row, and so these as its others.
        sign = np.copysign(1, self.axis[0])
        mirror = self.axis + np.array([sign, 0, 0])
        return (np.eye(3) - np.outer(mirror, mirror) / abs(mirror[0]))[1:] * [[1], [sign]]

    def cylindrical(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The heights [N] of some points, their distances [N] from the axis, and their directions [N, 3] from it."""
        heights = (points - self.origin) @ self.axis
        arms = points - self.origin - heights[:, None] * self.axis
        return heights, np.linalg.norm(arms, axis=1), unit(arms)

    def offsets(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far points near the surface lie outside it [N], infinite beyond an open end; and its normals [N, 3]."""
        heights, distances, outward = self.cylindrical(points)
        flare = np.interp(heights, self.heights, np.gradient(self.radii, self.heights))
        offsets = (distances - np.interp(heights, self.heights, self.radii)) / np.hypot(1, flare)
        normals = unit(outward - flare[:, None] * self.axis)
        for sign, end, is_closed in zip((-1, 1), self.heights[[0, -1]], self.lids, strict=True):
            beyond = sign * (heights - end)
            if is_closed:
                normals[beyond > offsets], offsets = sign * self.axis, np.maximum(offsets, beyond)
            else:
                offsets[beyond > 0] = np.inf
        return offsets, normals

    def mesh(self) -> Mesh:
        turns = np.linspace(0, 2 * np.pi, SECTORS, endpoint=False)
        circle = np.column_stack([np.cos(turns), np.sin(turns)]) @ self.across
        centres = int(self.lids[0]), int(self.lids[1])
        heights, radii = np.pad(self.heights, centres, "edge"), np.pad(self.radii, centres)
        vertices = self.origin + heights[:, None, None] * self.axis + radii[:, None, None] * circle
        a = np.arange((len(heights) - 1) * SECTORS).reshape(-1, SECTORS)
        b = np.roll(a, -1, axis=1)
        faces = np.stack([a, b, b + SECTORS, a, b + SECTORS, a + SECTORS], -1)
        return Mesh(vertices.reshape(-1, 3), faces.reshape(-1, 3))


def as_rings(bodies: Sequence[Body]) -> np.ndarray:
    """A row [N, 10] for each ring of each body: the origin, the axis and the lids, then the height and the radius."""
    rings = ((body, ring) for body in bodies for ring in zip(body.heights, body.radii, strict=True))
    return np.array([[*body.origin, *body.axis, *body.lids, *ring] for body, ring in rings], float).reshape(-1, 10)


def from_rings(rings: np.ndarray) -> tuple[Body, ...]:
    def body(part: np.ndarray) -> Body:
        (origin, axis, lids), (heights, radii) = np.split(part[0, :8].copy(), [3, 6]), part.T[8:].copy()
        if len(part) < 2 or np.diff(heights).min() <= 0 or radii.min() <= 0:
            raise InputError("its rings make no surface")
        return Body(origin, axis, heights, radii, (bool(lids[0]), bool(lids[1])))

    starts = np.flatnonzero(np.diff(rings[:, :8], axis=0).any(1)) + 1
    return tuple(map(body, np.split(rings, starts))) if len(rings) else ()
