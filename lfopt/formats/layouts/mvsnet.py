"""MVSNet (Yao et al. 2018) and BlendedMVS: `cams/NAME_cam.txt` for each picture in `images/` or `blended_images/`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble, missing_warnings, principal_point_warnings
from lfopt.formats.cameras import POINT_MARGIN, camera_at
from lfopt.formats.folders import files_named, folder_named, image_folders, locate_images
from lfopt.formats.images import ImageHeader, read_header
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile, calibrated_size
from lfopt.formats.text import located, numbered_lines, parse_numbers, read_text
from lfopt.scene import LightField

CAMERA_FILE = r".+_cam\.txt"
_SECTIONS = re.compile(r"\s*extrinsics?:?(.*?)intrinsics?:?(.*)", re.IGNORECASE | re.DOTALL)
_PICTURE_SCALES = (4, 2, 8, 1 / 2, 1 / 4)  # DTU's training set gives K for depth maps of a quarter of the size
_OFF_CENTRE = 0.15  # of the half side; at the right scale, the principal point lies this near to the middle


def camera_folder(root: Path) -> Path | None:
    """The data set's folder of camera files, if it has one."""
    folders = (folder_named(root, name) for name in ("cams", "cams_1", "cameras"))
    return next((folder for folder in folders if folder and files_named(folder, CAMERA_FILE)), None)


def read_mvsnet(folder: Path, options: ReadOptions) -> LightField:
    """The light field of the camera files in `folder`. Their K has the first pixel's centre at (0.5, 0.5)."""
    files, root = files_named(folder, CAMERA_FILE), folder.parent
    check_limit(folder, len(files), MAX_VIEWS, "views")
    listed = [file.name[: -len("_cam.txt")] for file in files]
    others = [] if options.images else [folder_named(root, "blended_images"), root, folder]
    paths = locate_images(listed, [*image_folders(root, options.images), *filter(None, others)])
    warnings = missing_warnings(folder, listed, paths)
    photos, ranges, scales = [], [], set()
    for file, path in zip(files, paths, strict=True):
        if path is None:
            continue
        pose, K, depths = _read_camera(file)
        header = read_header(path)
        scale = _picture_scale(K, header)
        size = np.divide(calibrated_size(header, *K[:2, 2] * scale), scale)
        with located(file):
            if not np.linalg.cond(pose[:, :3]) < 1e6:
                raise InputError("the extrinsic matrix holds no rotation.")
            camera = camera_at(K, pose[:, :3], -np.linalg.solve(pose[:, :3], pose[:, 3]), *size)
        photos.append(PhotoFile(path, camera))
        ranges.append(_depth_range(depths))
        scales.add(scale)
    if scales != {1}:
        scale = max(scales - {1})
        warnings += (
            f"By their principal points, the pictures have {scale:g} times the size that K is for. K was scaled.",
        )
    field = assemble("mvsnet", folder, photos, options.downscale)
    warnings += principal_point_warnings(folder, photos)
    return replace(field, depth_range=_joined(ranges), warnings=warnings + field.warnings)


def _read_camera(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[R t] from world to camera, K, and up to four numbers that describe the depths."""
    lines = [line.partition("#")[0] for _, line in numbered_lines(read_text(path, strict=False))]
    with located(path):
        sections = _SECTIONS.fullmatch("\n".join(lines))
        if not sections:
            raise InputError("expected the word extrinsic and a 4 × 4 matrix, then intrinsic and a 3 × 3 one.")
        pose, rest = parse_numbers(sections[1].split()), parse_numbers(sections[2].split())
        if len(pose) not in (12, 16) or not 9 <= len(rest) <= 13:
            raise InputError(
                f"expected 16 numbers after extrinsic, and 9 after intrinsic with up to 4 for the depths, but found "
                f"{len(pose)} and {len(rest)}. The file may be truncated."
            )
        if len(pose) == 16 and not np.allclose(pose[12:], [0, 0, 0, 1], atol=1e-4):
            raise InputError("the last row of the extrinsic matrix must be 0 0 0 1.")
    return pose[:12].reshape(3, 4), rest[:9].reshape(3, 3), rest[9:]


def _picture_scale(K: np.ndarray, header: ImageHeader) -> float:
    """How many times larger the picture is than the one that K describes."""
    half = np.array([header.width, header.height]) / 2
    return next((scale for scale in _PICTURE_SCALES if np.abs(K[:2, 2] * scale / half - 1).max() < _OFF_CENTRE), 1)


def _depth_range(numbers: np.ndarray) -> tuple[float, float] | None:
    """From DEPTH_MIN DEPTH_INTERVAL [DEPTH_NUM [DEPTH_MAX]], or from PatchmatchNet's DEPTH_MIN DEPTH_MAX."""
    match numbers.tolist():
        case [near, _, _, far] | [near, far]:  # with an interval alone, the count of steps is in the user's script
            pass
        case [near, interval, count]:
            far = near + interval * (count - 1)
        case _:
            return None
    return (near, far) if 0 < near < far < np.inf else None


def _joined(ranges: Sequence[tuple[float, float] | None]) -> tuple[float, float] | None:
    """The range of all views, if most have one. A few of BlendedMVS's have depths of zero or less."""
    known = [each for each in ranges if each]
    if 2 * len(known) <= len(ranges):
        return None
    return min(near for near, _ in known) / POINT_MARGIN, max(far for _, far in known) * POINT_MARGIN
