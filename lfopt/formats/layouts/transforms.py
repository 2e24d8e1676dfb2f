"""`transforms.json`, as NeRF, instant-ngp and nerfstudio write it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble, missing_warnings
from lfopt.formats.cameras import depth_range_of, visible_depths
from lfopt.formats.folders import ImageFinder, files_named, folded, image_folders, locate_images, path_parts
from lfopt.formats.json_files import read_json
from lfopt.formats.layouts.transforms_keys import FLIP_Y_AND_Z, FrameKeys, photo_of, unused_key_warnings
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.meshes import read_points
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile, Role
from lfopt.formats.sensor_maps import SensorFiles, with_sensor_depth
from lfopt.formats.text import located, some_of
from lfopt.formats.true_depth import is_true_depth
from lfopt.scene import Camera, LightField
from lfopt.scene.notes import Note

_SPLITS = ("train", "val", "test")


def read_transforms(sources: Sequence[Path], options: ReadOptions) -> LightField:
    """The light field of one file, or of the split files (train, val, test) of one folder together."""
    source, root = sources[0], sources[0].parent
    frames = [frame for path in sources for frame in _read_frames(path)]
    listed = [frame.own["file_path"] for frame in frames]
    folders = ([root] if options.images is None else []) + image_folders(root, options.images)
    paths = locate_images(listed, folders)
    warnings = missing_warnings(source if len(sources) == 1 else root / "transforms_*.json", listed, paths)
    if len(sources) > 1:
        warnings += (Note(f"Read {some_of([path.name for path in sources])} together. Pass one file to use it alone."),)

    photos: dict[Path, PhotoFile] = {}
    finder, repeated = ImageFinder(), []
    masks = [None] * len(frames) if options.masks == "none" else _locate_masks(frames, paths, root)
    for frame, path, mask in zip(frames, paths, masks, strict=True):
        if path in photos:
            repeated.append(path.name)
        elif path is not None:
            # instant-ngp finds its masks by name, and they are white where pixels are to be ignored.
            moving = None if mask else finder.find(path.parent, [f"dynamic_mask_{path.stem}.png"])
            photos[path] = replace(
                photo_of(frame, path, options), mask=mask or moving, mask_inverted=moving is not None
            )
    if repeated:
        warnings += (f"Used only the first pose of the images that are listed twice: {some_of(repeated)}.",)
    warnings += unused_key_warnings(frames)
    splits, faults = _splits(frames, paths, folders)
    cast = [replace(photo, role=_role(path, splits)) for path, photo in photos.items()]
    field = assemble("transforms", source if len(sources) == 1 else root, cast, options.downscale)
    lenses = [photo.lens for photo in photos.values() if photo.lens.distorts]
    models = sorted({"OPENCV_FISHEYE" if lens.fisheye else "OPENCV" for lens in lenses})
    field = replace(field, camera_model=", ".join(models) or "pinhole", warnings=warnings + faults + field.warnings)
    if not options.as_released:
        field = _with_depth(field, root, [(f, photos[path]) for f, path in zip(frames, paths, strict=True) if path])
    return _with_points(field, root, frames[0].root.get("ply_file_path"))


def _read_frames(path: Path) -> list[FrameKeys]:
    root = read_json(path, "Correct it, or export the poses again.")
    if not isinstance(root, dict) or not isinstance(root.get("frames"), list):
        raise InputError(f'{path}: there is no list of "frames", each with a file_path and a transform_matrix.')
    check_limit(path, len(root["frames"]), MAX_VIEWS, "frames")
    frames = []
    for index, keys in enumerate(root["frames"]):
        if not isinstance(keys, dict) or not isinstance(keys.get("file_path"), str):
            raise InputError(f"{path}, frame {index}: there is no file_path that names its image.")
        frames.append(FrameKeys(keys, root, f"{path}, frame {index} ({keys['file_path']})", path))
    return frames


def _splits(
    frames: Sequence[FrameKeys], paths: Sequence[Path | None], folders: Sequence[Path]
) -> tuple[dict[str, set[Path]], tuple[str, ...]]:
    """The images of each split that the data set names, and warnings. A fault here does not keep it from opening."""
    source, keys = frames[0].file, frames[0].root
    several_files = any(frame.file != source for frame in frames)
    known = {path_parts(frame.own["file_path"]): path for frame, path in zip(frames, paths, strict=True)}
    splits, warnings, present = {}, [], {path for path in paths if path}
    for split in _SPLITS:
        if several_files:
            file = f"transforms_{split}.json"
            found = [path for frame, path in zip(frames, paths, strict=True) if folded(frame.file.name) == file]
        else:
            try:
                names = _listed_in_split(source, keys, split)
            except InputError as error:
                warnings.append(f"Ignored the data set's {split} split. {error}")
                continue
            pairs = list(zip(names, locate_images(names, folders), strict=True))
            found = [known.get(path_parts(name), path) for name, path in pairs]
            if strays := [name for name, path in pairs if path not in present and path_parts(name) not in known]:
                warnings.append(f"The {split} split names images that {source.name} lacks: {some_of(strays)}.")
        if found:
            splits[split] = present.intersection(found)
    return splits, tuple(warnings)


def _listed_in_split(source: Path, keys: Mapping[str, Any], split: str) -> list[str]:
    """nerfstudio's list of file names, or else the frames of a split's file beside a `transforms.json` of them all."""
    names = keys.get(f"{split}_filenames")
    if names is None:
        files = files_named(source.parent, rf"transforms_{split}\.json") if folded(source.stem) == "transforms" else []
        return [frame.own["file_path"] for file in files for frame in _read_frames(file)]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{source}: {split}_filenames must be a list of the frames' file paths.")
    return names


def _role(path: Path, splits: Mapping[str, set[Path]]) -> Role:
    """The test views are those of the test split, or else of the validation split, or else all but the training one."""
    untrained = path not in splits["train"] if splits.get("train") else path in splits.get("val", ())
    tested = splits.get("test") or splits.get("val")
    if path in tested if tested else untrained:
        return "test"
    return "spare" if untrained else "train"


def _locate_masks(frames: Sequence[FrameKeys], paths: Sequence[Path | None], root: Path) -> list[Path | None]:
    wanted = {index: str(f.get("mask_path")) for index, f in enumerate(frames) if paths[index] and f.get("mask_path")}
    found = dict(zip(wanted, locate_images(list(wanted.values()), [root]), strict=True))
    for index, mask in found.items():
        if mask in (None, paths[index]):
            raise InputError(
                f"{frames[index].place}: its mask {wanted[index]} is missing. Restore it, or remove mask_path."
            )
    return [found.get(index) for index in range(len(frames))]


def _with_depth(field: LightField, root: Path, frames: Sequence[tuple[FrameKeys, PhotoFile]]) -> LightField:
    """Adds nerfstudio's depth maps as a sensor's, but for those that are ground truth."""
    wanted = [pair for pair in frames if isinstance(pair[0].own.get("depth_file_path"), str)]
    listed = [frame.own["depth_file_path"] for frame, _ in wanted]
    maps: dict[Path, SensorFiles] = {}
    faults = []
    for (frame, photo), name, path in zip(wanted, listed, locate_images(listed, [root]), strict=True):
        try:
            with located(frame.place):
                if path is None or path == photo.path:
                    raise InputError(f"its depth map {name} is missing.")
                if is_true_depth(path, root):
                    raise InputError(f"{name} is ground truth, which is only for scoring.")
                unit = frame.number("depth_unit_scale_factor", 0.0)
                if unit < 0:
                    raise InputError("depth_unit_scale_factor must be positive.")
            maps.setdefault(photo.path, SensorFiles(photo.camera, path, None, unit=unit or None, lens=photo.lens))
        except InputError as error:
            faults.append(str(error))
    return with_sensor_depth(field, maps, faults) if wanted else field


def _with_points(field: LightField, root: Path, listed: Any) -> LightField:
    """Adds nerfstudio's sparse points."""
    path = ImageFinder().find(root, path_parts(listed)) if isinstance(listed, str) else None
    if path is None:
        return field
    points = read_points(path)
    depths = visible_depths([view.camera for view in field.views], points)
    return replace(field, points=points, depth_range=depth_range_of(depths))


def transforms_json(cameras: Mapping[str, Camera] | Mapping[Path, Camera]) -> str:
    """A `transforms.json` for cameras by the path of their undistorted image. The format cannot hold skew."""
    frames = []
    for path, camera in cameras.items():
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = camera.R.T * FLIP_Y_AND_Z, camera.centre
        (fx, _, cx), (_, fy, cy), _ = camera.K.tolist()
        lens = {"fl_x": fx, "fl_y": fy, "cx": cx, "cy": cy, "w": camera.width, "h": camera.height}
        frames.append({"file_path": Path(path).as_posix(), **lens, "transform_matrix": pose.tolist()})
    return json.dumps({"camera_model": "OPENCV", "frames": frames}, indent=2, ensure_ascii=False) + "\n"
