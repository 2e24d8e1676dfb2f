"""Where a model stands in its file, and how large it is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from lfopt.formats.mesh_encoding import Viewpoint
from lfopt.scene import Camera, Mesh

Z_UP = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])  # from glTF's axes to a printer's, where the front faces -y
SQUARING_TURNS = np.radians(np.arange(-45, 45, 0.5))  # about the vertical; one of them lines up any box
CLEARLY_SMALLER = 0.9  # of the footprint's bounding rectangle; no turn does this for a round thing


@dataclass(frozen=True, eq=False)
class Placement:
    """x_file = scale · axes · (x_world − origin), where `axes` is a rotation."""

    axes: np.ndarray
    origin: np.ndarray
    scale: float = 1.0

    @classmethod
    def standing(cls, mesh: Mesh, axes: np.ndarray) -> "Placement":
        """In `axes`, which have y up, with the lowest point at height 0 and the middle above the origin."""
        points = mesh.vertices @ axes.T
        lowest, middle = points.min(0), (points.min(0) + points.max(0)) / 2
        return cls(axes, np.array([middle[0], lowest[1], middle[2]]) @ axes)

    @property
    def matrix(self) -> np.ndarray:
        """The same for homogeneous points, [4, 4]."""
        return np.vstack([np.column_stack([self.scale * self.axes, self.points(np.zeros(3))]), [0, 0, 0, 1]])

    def points(self, points: np.ndarray) -> np.ndarray:
        return self.scale * (points - self.origin) @ self.axes.T

    def mesh(self, mesh: Mesh) -> Mesh:
        sigma = None if mesh.depth_sigma is None else self.scale * mesh.depth_sigma
        return Mesh(self.points(mesh.vertices), mesh.faces, sigma)

    def camera(self, camera: Camera) -> Camera:
        return replace(camera, R=camera.R @ self.axes.T, t=self.scale * (camera.R @ self.origin + camera.t))

    def viewpoint(self, viewpoint: Viewpoint) -> Viewpoint:
        return Viewpoint(self.camera(viewpoint.camera), self.axes @ viewpoint.up, self.scale * viewpoint.distance)

    def after(self, first: "Placement") -> "Placement":
        origin = first.origin + self.origin @ first.axes / first.scale
        return Placement(self.axes @ first.axes, origin, self.scale * first.scale)


UNMOVED = Placement(np.eye(3), np.zeros(3))


def facing(axes: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """`axes`, which have y up, turned about that until the front is towards `direction`."""
    x, _, z = axes @ direction
    return Rotation.from_rotvec([0, -np.arctan2(x, z), 0]).as_matrix() @ axes


def tipped(axes: np.ndarray, up: np.ndarray) -> np.ndarray:
    """`axes` after the least turn that brings `up` to y."""
    return Rotation.align_vectors([0, 1, 0], axes @ up)[0].as_matrix() @ axes


def squared_up(mesh: Mesh, axes: np.ndarray) -> np.ndarray:
    """`axes`, which have y up, turned so that a boxy object faces front with the side that nearly does."""
    turns = Rotation.from_rotvec(np.outer(SQUARING_TURNS, [0, 1, 0])).as_matrix() @ axes

    def footprint(turned: np.ndarray) -> float:
        return float(np.ptp(turned[::2] @ mesh.vertices.T, axis=1).prod())

    best = min(turns, key=footprint)
    return best if footprint(best) < CLEARLY_SMALLER * footprint(axes) else axes
