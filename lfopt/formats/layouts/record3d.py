"""Record3D's exports: `metadata.json` with `rgb/` and `depth/`, or an .r3d's `metadata` with `rgbd/`. In metres."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble, missing_warnings
from lfopt.formats.cameras import camera_at, intrinsics, rotation_of
from lfopt.formats.folders import entries, files_named, folder_named, image_files, image_folders
from lfopt.formats.json_files import numbers_at, read_json
from lfopt.formats.layouts.transforms_keys import FLIP_Y_AND_Z
from lfopt.formats.limits import MAX_FRAMES, MAX_JSON_BYTES, check_limit
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile
from lfopt.formats.sensor_maps import SensorFiles, with_sensor_depth
from lfopt.formats.text import located, read_bytes
from lfopt.formats.video.selection import MOST_FRAMES
from lfopt.scene import Camera, LightField
from lfopt.scene.notes import Note

METADATA_FILE = r"metadata(\.json)?"
LEVER = 1.0  # metres; a turn moves the picture about as much as a step of this times its angle
_FRAME = re.compile(r"[0-9]{1,9}")


def metadata_files(root: Path) -> list[Path]:
    """The metadata of a recording in `root`. Many programs write a file of that name, so its keys decide."""

    def has_poses(path: Path) -> bool:
        if path.stat().st_size > MAX_JSON_BYTES:
            return False
        content = read_bytes(path).replace(b"\0", b"")  # as ASCII, if it is UTF-16
        return b'"K"' in content and b'"poses"' in content

    if folder_named(root, "rgbd") and (packed := files_named(root, "metadata")):
        return packed[:1]  # to be refused if it is damaged, not passed over
    return list(filter(has_poses, files_named(root, METADATA_FILE)))[:1] if folder_named(root, "rgbd", "rgb") else []


def read_record3d(source: Path, options: ReadOptions) -> LightField:
    """The light field in ARKit's world frame. Of a long recording, it has frames at even steps along the way."""
    keys, root = read_json(source, "Export the recording again."), source.parent
    with located(source):
        poses, (width, height) = numbers_at(keys, "poses", (None, 7)), (float(numbers_at(keys, key)) for key in "wh")
        check_limit("its list of poses", len(poses), MAX_FRAMES, "frames")
        lenses, size = _intrinsics(keys, len(poses)), _map_size(keys)
    folder = image_folders(root, options.images)[0] if options.images else folder_named(root, "rgbd", "rgb")
    pictures = _by_frame(image_files(folder) if folder else [])
    paths = [pictures.get(frame) for frame in range(len(poses))]
    warnings = missing_warnings(source, [f"{frame}.jpg" for frame in range(len(poses))], paths)
    present = np.flatnonzero([path is not None for path in paths])
    frames = present[_evenly_along(poses[present])].tolist()
    if len(frames) < len(present):
        warnings += (
            Note(
                f"Used {len(frames)} of the {len(present)} frames, at even steps along the way. To choose others, "
                f"put at most {MOST_FRAMES} in a folder and name it with `images=...`."
            ),
        )
    depths = _maps(root, "rgbd", ".depth") or _maps(root, "depth", ".exr")
    confidences = _maps(root, "rgbd", ".conf")
    photos, maps = [], {}
    for frame in frames:
        with located(f"{source}, frame {frame}"):
            rotation = rotation_of(np.roll(poses[frame, :4], 1), "the pose")  # stored as x, y, z, w
            camera = camera_at(lenses[frame], (rotation * FLIP_Y_AND_Z).T, poses[frame, 4:], width, height)
        photos.append(PhotoFile(pictures[frame], camera))
        if frame in depths:
            maps[pictures[frame]] = SensorFiles(
                camera, depths[frame], confidences.get(frame), size or _usual_size(camera)
            )
    if len(frames) > 1 and not np.ptp(poses[:, 4:], axis=0).any():
        raise InputError(
            f"{source}: the phone recorded no movement, as with its front camera. To recover the poses from the "
            f"pictures, pass the folder {folder}."
        )
    field = with_sensor_depth(assemble("record3d", source, photos, options.downscale), maps)
    return replace(field, warnings=warnings + field.warnings)


def _intrinsics(keys: Any, count: int) -> list[np.ndarray]:
    """K for each frame. It changes as the lens focuses, which later versions of the app record."""
    if keys.get("perFrameIntrinsicCoeffs"):
        return [intrinsics(*row) for row in numbers_at(keys, "perFrameIntrinsicCoeffs", (count, 4))]
    return [numbers_at(keys, "K", (9,)).reshape(3, 3).T] * count


def _map_size(keys: Any) -> tuple[int, int] | None:
    width, height = (int(numbers_at(keys, key, default=0)) for key in ("dw", "dh"))
    return (width, height) if min(width, height) > 0 else None


def _usual_size(camera: Camera) -> tuple[int, int]:
    """That of the lidar's maps, for the early versions that do not record it."""
    return (192, 256) if camera.height > camera.width else (256, 192)


def _by_frame(paths: list[Path]) -> dict[int, Path]:
    return {int(path.stem): path for path in paths if _FRAME.fullmatch(path.stem)}


def _maps(root: Path, name: str, suffix: str) -> dict[int, Path]:
    folder = folder_named(root, name)
    return _by_frame([path for path in entries(folder) if path.suffix.lower() == suffix]) if folder else {}


def _evenly_along(poses: np.ndarray) -> np.ndarray:
    """The indices of at most `MOST_FRAMES` poses [N, 7], so that a pause takes no more of them than its way is long."""
    if len(poses) <= MOST_FRAMES:
        return np.arange(len(poses))
    turns = 2 * np.arccos(np.abs(np.einsum("ni,ni->n", poses[1:, :4], poses[:-1, :4])).clip(max=1))
    way = np.cumsum([0, *(np.linalg.norm(np.diff(poses[:, 4:], axis=0), axis=1) + LEVER * turns)])
    return np.unique(np.searchsorted(way, np.linspace(0, way[-1], MOST_FRAMES)).clip(max=len(poses) - 1))
