"""Polycam's raw data: `keyframes/` with a picture, a camera and a depth map for each timestamp. Units are metres."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.formats.assembly import assemble, missing_warnings
from lfopt.formats.cameras import camera_at, intrinsics
from lfopt.formats.folders import ImageFinder, files_named, folder_named, image_folders, locate_images, typed_path
from lfopt.formats.json_files import numbers_at, read_json
from lfopt.formats.layouts.transforms_keys import FLIP_Y_AND_Z
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile
from lfopt.formats.sensor_maps import SensorFiles, with_sensor_depth
from lfopt.formats.text import located
from lfopt.scene import Camera, LightField

_CAMERA_FILE = r"\d+\.json"
_MARK, _OPENING_BYTES = b'"t_00"', 65536  # a camera file is recognised by this key, within so many bytes


def keyframes_folder(root: Path) -> Path | None:
    """The folder of an export's keyframes, which may be `root` itself."""
    if (folder := folder_named(root, "keyframes")) and any(_camera_files(folder, kind) for kind in ("corrected_", "")):
        return folder
    for path in (_camera_files(root, "corrected_") or _camera_files(root, ""))[:1]:
        with path.open("rb") as file:
            return root if _MARK in file.read(_OPENING_BYTES).replace(b"\0", b"") else None
    return None


def _camera_files(keyframes: Path, kind: str) -> list[Path]:
    folder = folder_named(keyframes, f"{kind}cameras")
    return files_named(folder, _CAMERA_FILE) if folder else []


def read_polycam(keyframes: Path, options: ReadOptions) -> LightField:
    """The light field in ARKit's world frame, with the poses and pictures that the app corrected, if it did."""
    corrected, plain = folder_named(keyframes, "corrected_images"), folder_named(keyframes, "images")
    if options.images:
        home = keyframes if (keyframes / typed_path(options.images)).is_dir() else keyframes.parent
        folders = image_folders(home, options.images)
    else:
        folders = list(filter(None, [corrected if _camera_files(keyframes, "corrected_") else None, plain, corrected]))
    kinds = ("", "corrected_") if folders[:1] == [plain] else ("corrected_", "")
    files = _camera_files(keyframes, kinds[0]) or _camera_files(keyframes, kinds[1])
    source, listed = files[0].parent, [file.stem for file in files]
    check_limit(source, len(files), MAX_VIEWS, "views")
    paths, finder = locate_images(listed, folders), ImageFinder()
    warnings = missing_warnings(source, listed, paths)
    photos, maps = [], {}
    for file, path in zip(files, paths, strict=True):
        if path is None:
            continue
        photos.append(PhotoFile(path, camera := _read_camera(file)))
        depth, confidence = (finder.find(keyframes, (kind, f"{file.stem}.png")) for kind in ("depth", "confidence"))
        if depth:
            maps[path] = SensorFiles(camera, depth, confidence)
    field = with_sensor_depth(assemble("polycam", source, photos, options.downscale), maps)
    return replace(field, warnings=warnings + field.warnings)


def _read_camera(path: Path) -> Camera:
    keys = read_json(path, "Export the raw data again.")
    with located(path):
        *lens, width, height = (float(numbers_at(keys, key)) for key in ("fx", "fy", "cx", "cy", "width", "height"))
        pose = np.array([[numbers_at(keys, f"t_{row}{column}") for column in range(4)] for row in range(3)])
        return camera_at(intrinsics(*lens), (pose[:, :3] * FLIP_Y_AND_Z).T, pose[:, 3], width, height)
