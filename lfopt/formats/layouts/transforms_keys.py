"""What the keys of a frame in `transforms.json` say of its camera. One that changes it is honoured or refused."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.cameras import camera_at, intrinsics
from lfopt.formats.images import read_header
from lfopt.formats.lens import Lens
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile, calibrated_size
from lfopt.formats.text import located, parse_number

FLIP_Y_AND_Z = np.array([1.0, -1.0, -1.0])  # the files' cameras have y up and z back
_FOCAL_KEYS = ("fl_x", "fl_y", "camera_angle_x", "camera_angle_y", "x_fov", "y_fov")
_DISTORTION_KEYS = ("k1", "k2", "k3", "k4", "p1", "p2")  # in the order of nerfstudio's distortion_params
_PERSPECTIVE_MODELS = ("OPENCV", "FULL_OPENCV", "PINHOLE", "SIMPLE_PINHOLE", "RADIAL", "SIMPLE_RADIAL", "PERSPECTIVE")
_FISHEYE_MODELS = ("OPENCV_FISHEYE", "RADIAL_FISHEYE", "SIMPLE_RADIAL_FISHEYE", "FISHEYE")
_PANORAMA_FLAGS = ("latlong", "equirectangular")
_SYNONYMS = {
    "fx": "fl_x", "fy": "fl_y", "width": "w", "height": "h", "sk_x": "skew", "camera_type": "camera_model",
    "K": "intrinsic_matrix", "intrinsics": "intrinsic_matrix", "camera_matrix": "intrinsic_matrix",
}  # fmt: skip
_MATRIX_ENTRIES = {"fl_x": (0, 0), "fl_y": (1, 1), "cx": (0, 2), "cy": (1, 2), "skew": (0, 1)}
_REFUSED = {
    "an f-theta lens": tuple(f"ftheta_p{power}" for power in range(5)),
    "an orthographic camera": ("orthographic",),
    "a thin prism": ("s1", "s2", "s3", "s4", "sx1", "sy1", "sx2", "sy2"),
    "a tilted sensor": ("tau_x", "tau_y", "taux", "tauy", "sk_y"),
    "another lens model": ("k7", "k8", "p3", "p4", "b1", "b2", "xi", "omega"),
    "distortion in an unknown order": ("distortion", "distortion_coefficients", "distortion_coeffs", "dist_coeffs"),
    "Mitsuba's axes": ("normal_mts_args",),
}
_UNUSED = {
    "rolling_shutter": "each picture has one pose, halfway through its exposure",
    "white_transparent": "only alpha and masks make pixels transparent",
    "black_transparent": "only alpha and masks make pixels transparent",
}
_LATER_KEYS = ("k5", "k6", "fisheye_crop_radius", "skew")  # the first release passed over these


@dataclass(frozen=True)
class FrameKeys:
    """A frame's `own` keys, those of its file's `root`, its `place` for messages, and that `file`."""

    own: dict[str, Any]
    root: dict[str, Any]
    place: str
    file: Path

    def get(self, key: str) -> Any:
        return self.root.get(key) if self.own.get(key) is None else self.own[key]

    def number(self, key: str, default: float) -> float:
        return default if self.get(key) is None else _number(key, self.get(key))

    def is_set(self, key: str) -> bool:
        return _is_set(self.get(key))


def photo_of(frame: FrameKeys, path: Path, options: ReadOptions) -> PhotoFile:
    """The photograph at `path`, with the camera and the lens that `frame` gives it."""
    with located(frame.place):
        tidy = _as_first_read if options.as_first_release else _with_usual_names
        frame = FrameKeys(tidy(frame.own), tidy(frame.root), frame.place, frame.file)
        if not options.as_first_release:
            _refuse_unsupported(frame)
    size = (0, 0) if None not in (frame.get("w"), frame.get("h")) else _picture_size(frame, path, options)
    with located(frame.place):
        width, height = frame.number("w", size[0]), frame.number("h", size[1])
        fx, fy = _focal_lengths(frame, width, height)
        K = intrinsics(fx, fy, frame.number("cx", width / 2), frame.number("cy", height / 2))
        pose = _mean_pose(frame)
        camera = camera_at(K, (pose[:, :3] * FLIP_Y_AND_Z).T, pose[:, 3], width, height)
        lens = _lens(frame, frame.number("skew", 0.0) / fx, options.as_first_release)
        circle = frame.number("fisheye_crop_radius", 0) if lens.fisheye else 0  # nerfstudio heeds it only then
        return PhotoFile(path, camera, lens, image_circle=circle if circle > 0 else None)


def unused_key_warnings(frames: Sequence[FrameKeys]) -> tuple[str, ...]:
    return tuple(
        f"{frames[0].file.name} sets {key}, which is not used: {reason}."
        for key, reason in _UNUSED.items()
        if any(frame.is_set(key) for frame in frames)
    )


def _is_set(value: Any) -> bool:
    """Whether a switch is on, or any of some numbers is not zero, however that is spelled."""
    if isinstance(value, list | dict):
        return any(map(_is_set, value.values() if isinstance(value, dict) else value))
    if isinstance(value, str):
        return value.strip().lower().strip("0.") not in ("", "false", "no", "none")
    return bool(value)


def _as_first_read(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in _LATER_KEYS}


def _with_usual_names(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Scripts that write these files have their own names for the intrinsics. The usual names outrank them."""
    given = {key.strip(): value for key, value in keys.items() if value is not None}
    named = {_SYNONYMS[key]: value for key, value in given.items() if key in _SYNONYMS} | given
    matrix = _matrix(named.get("intrinsic_matrix"))
    # A matrix with a focal length of a few units is relative to the picture's size, and comes with other keys.
    if matrix.shape in ((3, 3), (4, 4)) and matrix[0, 0] > 10 and "fl_x" not in named:
        return {key: matrix[place] for key, place in _MATRIX_ENTRIES.items()} | named
    return named


def _refuse_unsupported(frame: FrameKeys) -> None:
    for meaning, keys in _REFUSED.items():
        for key in filter(frame.is_set, keys):
            raise InputError(
                f"{key} describes {meaning}, which is not supported. Convert the images to the OPENCV or "
                "OPENCV_FISHEYE model, or remove the key if they are undistorted already."
            )
    for key, centre in (("shift_x", "cx"), ("shift_y", "cy")):
        if frame.is_set(key) and frame.get(centre) is None:
            raise InputError(f"{key} is not supported. Give the principal point in pixels, as {centre}.")


def _picture_size(frame: FrameKeys, path: Path, options: ReadOptions) -> tuple[int, int]:
    header = read_header(path)
    if options.orientation == "upright" and header.turned:
        return header.height, header.width
    with located(frame.place):
        return calibrated_size(header, frame.number("cx", header.width / 2), frame.number("cy", header.height / 2))


def _number(key: str, value: Any) -> float:
    with located(key):
        return parse_number(str(value))


def _matrix(value: Any) -> np.ndarray:
    try:
        return np.array(value, np.float64)
    except (TypeError, ValueError, OverflowError):
        return np.empty(0)


def _mean_pose(frame: FrameKeys) -> np.ndarray:
    """instant-ngp may give the poses at the start and the end of the exposure in place of one."""
    start, end = frame.own.get("transform_matrix_start"), frame.own.get("transform_matrix_end")
    if start is None or "transform_matrix" in frame.own:
        return _pose(frame.own.get("transform_matrix"))
    return (_pose(start) + _pose(start if end is None else end)) / 2


def _pose(matrix: Any) -> np.ndarray:
    """The upper 3 × 4 of a camera-to-world matrix."""
    pose = _matrix(matrix)
    if pose.shape not in ((4, 4), (3, 4), (16,), (12,)):
        raise InputError("transform_matrix must be 4 rows of 4 numbers.")
    pose = pose.reshape(-1, 4)
    if len(pose) == 4 and np.isfinite(pose).all() and not np.allclose(pose[3], [0, 0, 0, 1], atol=1e-4):
        raise InputError("the last row of transform_matrix must be 0 0 0 1. If it holds the position, transpose it.")
    return pose[:3]


def _focal_lengths(frame: FrameKeys, width: float, height: float) -> tuple[float, float]:
    own = {key: frame.own[key] for key in _FOCAL_KEYS if frame.own.get(key) is not None}
    # A focal length outranks a field of view, except the frame's own field of view.
    keys = own if own and own.keys().isdisjoint(("fl_x", "fl_y")) else frame.root | own
    fx, fy = _focal_length(keys, "x", width), _focal_length(keys, "y", height)
    if fx is not None:
        return fx, fx if fy is None else fy
    if fy is None:
        raise InputError("there is no focal length. Give fl_x in pixels, or camera_angle_x in radians.")
    return fy, fy


def _focal_length(keys: Mapping[str, Any], axis: str, side: float) -> float | None:
    if keys.get(f"fl_{axis}") is not None:
        return _number(f"fl_{axis}", keys[f"fl_{axis}"])
    for key, half_turn, unit in ((f"camera_angle_{axis}", math.pi, "radians"), (f"{axis}_fov", 180, "degrees")):
        if keys.get(key) is not None:
            angle = _number(key, keys[key])
            if not 0 < angle < half_turn:
                raise InputError(f"{key} is {angle:g}, but a field of view in {unit} is between 0 and {half_turn:.5g}.")
            return side / 2 / math.tan(angle / half_turn * math.pi / 2)
    return None


def _lens(frame: FrameKeys, shear: float, as_first_release: bool) -> Lens:
    model = "_".join(str(frame.get("camera_model") or "").upper().replace("-", " ").split()) or "OPENCV"
    model = {"PERSP": "PERSPECTIVE"}.get(model, model)  # Blender's word
    model = next(filter(frame.is_set, _PANORAMA_FLAGS), model)
    if model not in _PERSPECTIVE_MODELS + _FISHEYE_MODELS:
        raise InputError(f"the camera model {model} is not supported. Convert the images to OPENCV or OPENCV_FISHEYE.")
    listed = frame.get("distortion_params")
    if listed is None:
        k1, k2, k3, k4, p1, p2 = (frame.number(key, 0.0) for key in _DISTORTION_KEYS)
    elif isinstance(listed, list) and len(listed) == len(_DISTORTION_KEYS):
        k1, k2, k3, k4, p1, p2 = (_number("distortion_params", value) for value in listed)
    else:
        raise InputError(f"distortion_params must list {', '.join(_DISTORTION_KEYS)}.")
    k5, k6 = frame.number("k5", 0.0), frame.number("k6", 0.0)
    if model in _FISHEYE_MODELS or frame.is_set("is_fisheye"):
        radial = (k1, k2, k3, k4, k5, k6) if k5 or k6 else (k1, k2, k3, k4)
        return Lens(radial, tangential=(0.0, 0.0) if as_first_release else (p1, p2), fisheye=True, shear=shear)
    # Only OpenCV's rational model has k5 and k6, and there k4 divides. To nerfstudio it multiplies r⁸.
    if model == "FULL_OPENCV" or frame.get("k5") is not None or frame.get("k6") is not None:
        return Lens((k1, k2, k3), (k4, k5, k6), (p1, p2), shear=shear)
    return Lens((k1, k2, k3, k4), tangential=(p1, p2), shear=shear)
