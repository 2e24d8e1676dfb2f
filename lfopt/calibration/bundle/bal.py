"""The files of Bundle Adjustment in the Large (Agarwal, Snavely, Seitz and Szeliski).

A file has the numbers of cameras, points and observations; `camera point x y` for each observation; a rotation
vector, t, f, k1 and k2 for each camera; and three numbers for each point.

Their cameras look down −z with y up, and pixels count from the principal point with y up. A half turn about x,
and a change of sign in the pixels' y, make them RADIAL cameras of ours.
"""

import bz2
import gzip
import zlib
from pathlib import Path
from types import ModuleType

import numpy as np

from lfopt.calibration.bundle.intrinsics import Intrinsics
from lfopt.calibration.bundle.reconstruction import Bundle
from lfopt.errors import InputError
from lfopt.formats.limits import ALWAYS_UNPACKED, MAX_EXPANSION, MAX_FILE_BYTES, check_limit
from lfopt.formats.text import located, numbered_lines, parse_numbers, read_text

_HALF_TURN = np.array([1.0, -1.0, -1.0])  # the diagonal of the rotation between BAL's camera axes and ours
_PACKERS: dict[str, ModuleType] = {".bz2": bz2, ".gz": gzip}
_CHUNK_BYTES = 1 << 20  # read at a time, since a read allocates all that it asks for
_CAMERA_NUMBERS = 9  # rotation vector, translation, f, k1, k2
_RADIAL_MODELS = ("SIMPLE_PINHOLE", "SIMPLE_RADIAL", "RADIAL")


def read_bal(path: Path) -> Bundle:
    from scipy.spatial.transform import Rotation

    numbers = _numbers(path)
    with located(path):
        if len(numbers) < 3 or (numbers[:3] < 1).any() or (numbers[:3] % 1).any():
            raise InputError("this is no BAL file, which begins with the numbers of cameras, points and observations.")
        cameras, points, observations = (int(count) for count in numbers[:3])
        cuts = [3, 3 + 4 * observations, 3 + 4 * observations + _CAMERA_NUMBERS * cameras]
        if len(numbers) != cuts[-1] + 3 * points:
            raise InputError(
                f"{cameras} cameras, {points} points and {observations} observations take {cuts[-1] + 3 * points} "
                f"numbers, but there are {len(numbers)}. The file may be truncated, or its first line wrong."
            )
        _, seen, poses, positions = np.split(numbers, cuts)
        seen, poses = seen.reshape(-1, 4), poses.reshape(-1, _CAMERA_NUMBERS)
        return Bundle(
            R=_HALF_TURN[:, None] * Rotation.from_rotvec(poses[:, :3]).as_matrix(),
            t=_HALF_TURN * poses[:, 3:6],
            intrinsics=tuple(Intrinsics("RADIAL", np.array([f, 0, 0, k1, k2])) for f, k1, k2 in poses[:, 6:]),
            intrinsics_of=np.arange(cameras),
            points=positions.reshape(-1, 3),
            camera_of=seen[:, 0],
            point_of=seen[:, 1],
            pixels=seen[:, 2:] * _HALF_TURN[:2],
        )


def _numbers(path: Path) -> np.ndarray:
    text = _unpacked(path) if path.suffix.lower() in _PACKERS else read_text(path, strict=False)
    try:
        return parse_numbers(text.split())
    except InputError:  # parse again line by line, to skip comments or name the line at fault
        rows = [np.empty(0)]
        for number, line in numbered_lines(text):
            with located(f"{path}, line {number}"):
                rows.append(parse_numbers(line.split()))
        return np.concatenate(rows)


def _unpacked(path: Path) -> str:
    content = bytearray()
    try:
        most = min(max(MAX_EXPANSION * path.stat().st_size, ALWAYS_UNPACKED), MAX_FILE_BYTES)
        with _PACKERS[path.suffix.lower()].open(path) as file:
            while len(content) <= most and (chunk := file.read(_CHUNK_BYTES)):
                content += chunk
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be unpacked ({error}). Download it again.") from error
    check_limit(path, len(content), most, "unpacked bytes")
    return content.decode(errors="replace")


def bal_bytes(bundle: Bundle, suffix: str = "") -> bytes:
    """The file, with every digit; compressed for the suffixes .bz2 and .gz. Each camera gets its own intrinsics."""
    from scipy.spatial.transform import Rotation

    check_bal_holds(bundle)
    lenses = np.array([_as_radial(lens) for lens in bundle.intrinsics])[bundle.intrinsics_of]
    rotations = Rotation.from_matrix(_HALF_TURN[:, None] * bundle.R).as_rotvec()
    cameras = np.hstack([rotations, _HALF_TURN * bundle.t, lenses[:, [0, 3, 4]]])
    pixels = (bundle.pixels - lenses[bundle.camera_of, 1:3]) * _HALF_TURN[:2]
    seen = zip(bundle.camera_of.tolist(), bundle.point_of.tolist(), pixels.tolist(), strict=True)
    lines = [
        f"{len(bundle.R)} {len(bundle.points)} {len(pixels)}",
        *(f"{camera} {point} {x!r} {y!r}" for camera, point, (x, y) in seen),
        *map(repr, np.concatenate([cameras.ravel(), bundle.points.ravel()]).tolist()),
    ]
    content = "\n".join([*lines, ""]).encode()
    return _PACKERS[suffix.lower()].compress(content) if suffix.lower() in _PACKERS else content


def check_bal_holds(bundle: Bundle) -> None:
    for lens in bundle.intrinsics:
        if lens.model not in _RADIAL_MODELS:
            raise InputError(f"A BAL file cannot hold the camera model {lens.model}. Write a COLMAP model instead.")


def _as_radial(lens: Intrinsics) -> np.ndarray:
    """f, cx, cy, k1 and k2."""
    return np.pad(lens.parameters, (0, 5 - len(lens.parameters)))
