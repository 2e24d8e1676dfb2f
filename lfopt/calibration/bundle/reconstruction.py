"""Cameras, points and the observations that tie them together."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lfopt.calibration.bundle.intrinsics import Intrinsics, IntrinsicsTable
from lfopt.errors import InputError
from lfopt.formats.colmap.model import Model
from lfopt.scene.arrays import frozen_array
from lfopt.scene.camera import ROTATION_TOLERANCE


@dataclass(frozen=True, eq=False)
class Bundle:
    """A reconstruction, with x_camera = R·x_world + t, x right, y down and z forward.

    Attributes:
        R: [cameras, 3, 3].
        t: [cameras, 3].
        intrinsics: The lenses, which cameras may share.
        intrinsics_of: Each camera's index into `intrinsics`, [cameras].
        points: [points, 3].
        camera_of: Each observation's camera, [N].
        point_of: Each observation's point, [N].
        pixels: Where it was seen, [N, 2].
        colmap: The model that this was read from, whose ids, names, colours and features are kept on writing.
    """

    R: np.ndarray
    t: np.ndarray
    intrinsics: tuple[Intrinsics, ...]
    intrinsics_of: np.ndarray
    points: np.ndarray
    camera_of: np.ndarray
    point_of: np.ndarray
    pixels: np.ndarray
    colmap: Model | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        R = frozen_array("R", self.R, (None, 3, 3))
        points, pixels = frozen_array("points", self.points, (None, 3)), frozen_array("pixels", self.pixels, (None, 2))
        if (np.abs(R @ R.mT - np.eye(3)) > ROTATION_TOLERANCE).any() or (np.linalg.det(R) < 0).any():
            raise InputError("Every R must be a rotation: orthonormal, with the determinant 1.")
        checked = {
            "R": R,
            "t": frozen_array("t", self.t, (len(R), 3)),
            "intrinsics": tuple(self.intrinsics),
            "intrinsics_of": _indices("intrinsics_of", self.intrinsics_of, len(R), len(self.intrinsics)),
            "points": points,
            "camera_of": _indices("camera_of", self.camera_of, len(pixels), len(R)),
            "point_of": _indices("point_of", self.point_of, len(pixels), len(points)),
            "pixels": pixels,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def centres(self) -> np.ndarray:
        return -np.einsum("cji,cj->ci", self.R, self.t)

    def errors(self) -> np.ndarray:
        """Predicted less observed pixels, [N, 2]."""
        from lfopt.calibration.bundle import projection

        lenses = IntrinsicsTable.of(self.intrinsics)
        arrays = projection.BundleArrays(
            self.R, self.centres, lenses.values, lenses.fisheye, self.intrinsics_of, self.points
        )
        return projection.project(arrays, self.camera_of, self.point_of) - self.pixels


def _indices(name: str, values: ArrayLike, length: int, limit: int) -> np.ndarray:
    numbers = frozen_array(name, values, (length,))
    wrong = np.flatnonzero((numbers < 0) | (numbers >= limit) | (numbers % 1 != 0))
    if len(wrong):
        raise InputError(
            f"{name}[{wrong[0]}] is {numbers[wrong[0]]:g}; it must be a whole number from 0 to {limit - 1}."
        )
    return frozen_array(name, numbers, (length,), np.int64)
