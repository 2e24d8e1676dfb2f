"""The triangle mesh."""

from dataclasses import dataclass

import numpy as np

from lfopt.errors import InputError
from lfopt.scene.arrays import frozen_array, unit


@dataclass(frozen=True, eq=False)
class Mesh:
    """World-space `vertices` [V, 3] and `faces` [F, 3], counter-clockwise as seen from outside.

    `depth_sigma` [V], where known, is each vertex's standard deviation in depth, in world units.
    """

    vertices: np.ndarray
    faces: np.ndarray
    depth_sigma: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "vertices", frozen_array("vertices", self.vertices, (None, 3)))
        object.__setattr__(self, "faces", frozen_array("faces", self.faces, (None, 3), np.int32))
        count = len(self.vertices)
        if not len(self.faces):
            raise InputError("A mesh needs at least one triangle.")
        if self.faces.min() < 0 or self.faces.max() >= count:
            raise InputError(
                f"faces must index the {count} vertices, but run from {self.faces.min()} to {self.faces.max()}."
            )
        if self.depth_sigma is not None:
            object.__setattr__(self, "depth_sigma", frozen_array("depth_sigma", self.depth_sigma, (count,)))

    def area_normals(self) -> np.ndarray:
        """Each face's normal [F, 3], as long as twice its area."""
        first, second, third = (self.vertices.take(corner, axis=0) for corner in self.faces.T)
        return np.cross(second - first, third - first)

    def vertex_normals(self) -> np.ndarray:
        """Unit normals [V, 3], weighted by area. Zero at a vertex that no face uses."""
        normals = np.repeat(self.area_normals(), 3, axis=0)
        return unit(np.stack([np.bincount(self.faces.ravel(), axis, len(self.vertices)) for axis in normals.T], -1))

    def with_faces(self, keep: np.ndarray) -> "Mesh":
        """Only the faces that the mask `keep` [F] selects, and the vertices that they use."""
        used = np.zeros(len(self.vertices), bool)
        used[self.faces[keep]] = True
        sigma = None if self.depth_sigma is None else self.depth_sigma[used]
        return Mesh(self.vertices[used], (np.cumsum(used) - 1)[self.faces[keep]], sigma)
