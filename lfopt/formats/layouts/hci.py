"""The HCI 4D Light Field Benchmark: `parameters.cfg` and `input_CamNNN.png`."""

import configparser
import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble
from lfopt.formats.cameras import FARTHEST_RATIO, grid_camera, intrinsics
from lfopt.formats.folders import NoImagesError, files_named, image_files, image_folders
from lfopt.formats.images import reduce_plane
from lfopt.formats.limits import LARGEST_NUMBER, MAX_CFG_BYTES, MAX_VIEWS, check_limit
from lfopt.formats.options import ReadOptions
from lfopt.formats.pfm import read_pfm
from lfopt.formats.photo import PhotoFile
from lfopt.formats.text import located, parse_number, read_text
from lfopt.formats.true_depth import ignored_truth
from lfopt.scene import Camera, CameraGrid, LightField
from lfopt.scene.truth import TrueDepth

_VIEW_NAME = re.compile(r"input_Cam(\d+)", re.IGNORECASE)
_DEPTH_NAME = re.compile(r"gt_depth_lowres_Cam(\d+)\.pfm", re.IGNORECASE)
_HALF_STEP = 0.05  # disp_min and disp_max are rounded to tenths of a pixel


def read_hci(source: Path, options: ReadOptions) -> LightField:
    """The light field that the `parameters.cfg` at `source` describes."""
    settings = _read_settings(source)
    with located(source):
        centre, grid = _rig(settings)
        depth_range = _depth_range(settings, centre, grid)
    count = grid.rows * grid.columns
    check_limit(source, count, MAX_VIEWS, "views")
    paths = _numbered_views(source.parent, options.images)
    if max(paths) >= count:
        raise InputError(
            f"{paths[max(paths)]}: a grid of {grid.columns} × {grid.rows} has no view {max(paths)}. "
            f"Correct num_cams_x and num_cams_y in {source.name}."
        )
    photos = []
    for index, path in paths.items():
        row, column = divmod(index, grid.columns)
        photos.append(
            PhotoFile(path, grid_camera(centre, grid, column - (grid.columns - 1) / 2, row - (grid.rows - 1) / 2))
        )
    field = assemble("hci", source, photos, options.downscale)

    true_depth: dict[str, Callable[[], np.ndarray]] = {}
    faults = []

    def add_truth(index: int, path: Path, read: Callable[[Camera], np.ndarray]) -> None:
        try:
            _checked_plane(path, centre)
        except InputError as error:
            faults.append(str(error))
            return
        view, own = field.view(paths[index].stem), next(each.camera for each in photos if each.path == paths[index])
        true_depth[view.name] = TrueDepth(view.camera, partial(read, view.camera), own, partial(read, own))

    for path in files_named(source.parent, _DEPTH_NAME.pattern):
        if (index := int(_DEPTH_NAME.findall(path.name)[0])) in paths:
            add_truth(index, path, partial(_read_plane, path, centre, unknown=0))
    truths = files_named(source.parent, r"gt_disp_lowres\.pfm")
    if truths and count % 2 and count // 2 in paths:
        add_truth(count // 2, truths[0], partial(_read_true_depth, truths[0], centre, grid))
    absent = f"Only {len(paths)} of the {count} views of the {grid.columns} × {grid.rows} grid are present."
    warnings = field.warnings + ((absent,) if len(paths) < count else ()) + ignored_truth(faults)
    return replace(field, grid=grid, depth_range=depth_range, true_depth=true_depth, warnings=warnings)


def scene_name(path: Path) -> str | None:
    """What a `parameters.cfg`, or the one in the folder `path`, calls its scene, if that can name a file."""
    sources = [path] if path.is_file() else files_named(path, r"parameters\.cfg")
    name = _read_settings(sources[0]).get("scene", "").strip("\"'") if sources else ""
    return name if re.fullmatch(r"[\w-]+", name) else None


def _numbered_views(root: Path, images: str | None) -> dict[int, Path]:
    folders = ([root] if images is None else []) + image_folders(root, images)
    for folder in folders:
        if paths := {int(match[1]): path for path in image_files(folder) if (match := _VIEW_NAME.fullmatch(path.stem))}:
            return paths
    raise NoImagesError(f"{folders[0]}: there are no views named like input_Cam000.png, as parameters.cfg needs.")


def _read_settings(path: Path) -> dict[str, str]:
    """The keys of all sections together; no key occurs in two."""
    parser = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#", ";"))
    # To configparser, an indented line continues the value above it. And it stalls on a long run of spaces.
    lines = [" ".join(line.split()) for line in read_text(path, strict=False, most_bytes=MAX_CFG_BYTES).split("\n")]
    try:
        parser.read_file(lines, path.name)
    except configparser.Error as error:
        raise InputError(f"{path}: {' '.join(str(error).split())} Lines must be [section] or key = value.") from error
    return {key: value for section in parser.values() for key, value in section.items()}


def _number(settings: dict[str, str], key: str) -> float:
    if key not in settings:
        raise InputError(f"the key {key} is missing. Add it, as in the benchmark's own parameters.cfg.")
    with located(key):
        return parse_number(settings[key].strip("\"'"))


def _positive(settings: dict[str, str], key: str) -> float:
    value = _number(settings, key)
    if value < 1 / LARGEST_NUMBER:
        raise InputError(f"{key} must be above 0, not {value:g}.")
    return value


def _count(settings: dict[str, str], key: str) -> int:
    value = _positive(settings, key)
    if value % 1:
        raise InputError(f"{key} must be a whole number, not {value:g}.")
    return int(value)


def _rig(settings: dict[str, str]) -> tuple[Camera, CameraGrid]:
    width, height = _count(settings, "image_resolution_x_px"), _count(settings, "image_resolution_y_px")
    focal = _positive(settings, "focal_length_mm") * max(width, height) / _positive(settings, "sensor_size_mm")
    # The benchmark's Blender add-on writes 0 for sensors that are not shifted.
    focus = _positive(settings, "focus_distance_m") if _number(settings, "focus_distance_m") else math.inf
    baseline = _positive(settings, "baseline_mm") / 1000
    grid = CameraGrid(_count(settings, "num_cams_y"), _count(settings, "num_cams_x"), baseline, focus)
    return Camera(intrinsics(focal, focal, width / 2, height / 2), np.eye(3), np.zeros(3), width, height), grid


def _inverse_depth(disparity: np.ndarray, centre: Camera, grid: CameraGrid) -> np.ndarray:
    return disparity / (centre.focal * grid.baseline) + 1 / grid.focus


def _depth_range(settings: dict[str, str], centre: Camera, grid: CameraGrid) -> tuple[float, float] | None:
    if "disp_min" not in settings or "disp_max" not in settings:
        return None
    least, most = _number(settings, "disp_min"), _number(settings, "disp_max")
    farthest, nearest = _inverse_depth(np.array([least - _HALF_STEP, most + _HALF_STEP]), centre, grid)
    if least > most or nearest <= 0:
        raise InputError(f"disp_min = {least:g} and disp_max = {most:g} enclose no depth. Correct or remove them.")
    return float(1 / nearest), float(1 / max(farthest, nearest / FARTHEST_RATIO))


def _read_true_depth(path: Path, centre: Camera, grid: CameraGrid, camera: Camera) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / _inverse_depth(_read_plane(path, centre, camera), centre, grid)


def _checked_plane(path: Path, centre: Camera) -> np.ndarray:
    """A map of another size is not stretched to fit, since nothing says in whose pixels its disparities are."""
    plane = read_pfm(path)
    if plane.ndim != 2:
        raise InputError(f"{path}: a map of depth or disparity has one channel, but this has three.")
    if plane.shape != (centre.height, centre.width):
        raise InputError(
            f"{path}: it is {plane.shape[1]} × {plane.shape[0]}, and parameters.cfg says {centre.width} × "
            f"{centre.height}. Put this scene's own map there."
        )
    if not np.isfinite(plane).any():
        raise InputError(f"{path}: none of its values is a number. Put this scene's own map there.")
    return plane


def _read_plane(path: Path, centre: Camera, camera: Camera, unknown: float | None = None) -> np.ndarray:
    """A map of depth or of disparity at the size of `camera`."""
    plane = _checked_plane(path, centre)
    factor = max(1, round(centre.focal / camera.focal))
    if unknown is not None:
        plane = np.where(plane == unknown, np.nan, plane)  # so that no mean mixes it in
    reduced = Image.fromarray(reduce_plane(plane, factor))
    return np.asarray(reduced.resize((camera.width, camera.height), Image.Resampling.NEAREST), np.float64)
