"""A COLMAP sparse model, as its files give it. `reading.read_model` reads one."""

from dataclasses import dataclass

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.cameras import intrinsics
from lfopt.formats.lens import Lens

# The parameters of each camera model, in the order of the models' numbers in binary files.
# None marks a model that is refused; d1 to d3 are the divisor of OpenCV's rational model.
PARAMETER_NAMES = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
    "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 d1 d2 d3",
    "FOV": None,
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "THIN_PRISM_FISHEYE": None,
    "RAD_TAN_THIN_PRISM_FISHEYE": None,
    "SIMPLE_DIVISION": None,
    "DIVISION": None,
    "SIMPLE_FISHEYE": "f cx cy",
    "FISHEYE": "fx fy cx cy",
    "EUCM": None,
    "EQUIRECTANGULAR": None,
}


@dataclass(frozen=True, eq=False)
class ModelCamera:
    """Intrinsics, with `parameters` in COLMAP's order for `model`."""

    model: str
    width: int
    height: int
    parameters: np.ndarray

    def _named(self) -> dict[str, float]:
        return dict(zip(parameter_names(self.model), self.parameters.tolist(), strict=True))

    @property
    def K(self) -> np.ndarray:
        """The pinhole part."""
        named = self._named()
        fx, fy = (named["f"], named["f"]) if "f" in named else (named["fx"], named["fy"])
        return intrinsics(fx, fy, named["cx"], named["cy"])

    @property
    def lens(self) -> Lens:
        """The distortion."""
        named = self._named()
        radial, divisor = (tuple(value for name, value in named.items() if name[0] == kind) for kind in "kd")
        return Lens(radial, divisor, (named.get("p1", 0.0), named.get("p2", 0.0)), "FISHEYE" in self.model)


@dataclass(frozen=True, eq=False)
class ModelImage:
    """A pose, and features at `pixels` [N, 2] of the distorted image with their `point_ids` [N], -1 for none."""

    name: str
    camera_id: int
    R: np.ndarray
    t: np.ndarray
    pixels: np.ndarray
    point_ids: np.ndarray


@dataclass(frozen=True, eq=False)
class ModelPoints:
    """`ids` [P], `positions` [P, 3], `colours` [P, 3] and mean reprojection `errors` [P] in pixels.

    `tracks` [T, 2] holds (image id, feature index) for one point after another, `track_lengths` [P] rows each.
    """

    ids: np.ndarray
    positions: np.ndarray
    colours: np.ndarray
    errors: np.ndarray
    track_lengths: np.ndarray
    tracks: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    """Cameras and images by their ids, and the points."""

    cameras: dict[int, ModelCamera]
    images: dict[int, ModelImage]
    points: ModelPoints

    def observations(self, image: ModelImage) -> tuple[np.ndarray, np.ndarray]:
        """The rows in `points` [N] of what `image` sees, and the distorted pixel positions [N, 2] of each."""
        ids = self.points.ids
        if not len(ids):
            return np.empty(0, np.intp), np.empty((0, 2))
        rows = np.searchsorted(ids, image.point_ids).clip(max=len(ids) - 1)
        known = ids[rows] == image.point_ids
        return rows[known], image.pixels[known]


def parameter_names(model: str) -> list[str]:
    """The parameters of a supported camera model."""
    names = PARAMETER_NAMES.get(model)
    if names is None:
        raise InputError(
            f"the camera model {model} is not supported; pinhole, radial, OpenCV and plain fisheye models are. "
            "Run `colmap image_undistorter` and use its output."
        )
    return names.split()
