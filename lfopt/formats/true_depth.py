"""The true depth maps that come with a data set, at each view's working size and at their own. For scoring only."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import data_set_folder
from lfopt.formats.decoders import opened
from lfopt.formats.folders import ImageFinder, image_files, path_parts
from lfopt.formats.images import bilinear_taps, read_header, read_image
from lfopt.formats.photo import PhotoReader, readers_of, same_shape
from lfopt.scene import LightField
from lfopt.scene.truth import TrueDepth

FOLDER = "true_depth"
STEPS_PER_UNIT = 1000  # depth sensors store millimetres, and their poses are in metres
NERF_FARTHEST = 8.0  # NeRF's Blender scenes code the distance along the ray from 0 (white) to this (black)
ONE_SURFACE_RATIO = 1.05  # neighbouring depths that differ by more lie on two sides of an edge
_NERF_NAME = re.compile(r"(.+)_depth_\d{4}\.png", re.IGNORECASE)


def with_true_depth(field: LightField) -> LightField:
    """`field`, fresh from its reader, with the depth maps that lie beside it. An unusable one only gets a warning."""
    readers = readers_of(field)
    root = data_set_folder(field)
    finder, nerf_maps = ImageFinder(), cache(_nerf_maps)
    found: dict[str, Callable[[], np.ndarray]] = {}
    faults = []
    for name, reader in readers.items():
        photo = reader.photo.path
        try:
            if root and (path := finder.find(root, (FOLDER, *path_parts(f"{name}.png")))):
                found[name] = _truth(partial(_read_measured, path), reader, _checked_size(path, reader, bits=16))
            elif field.format == "transforms" and (path := nerf_maps(photo.parent).get(photo.stem)):
                _checked_size(path, reader, bits=8)  # it needs the photograph's alpha, so it takes that size
                found[name] = _truth(partial(_read_nerf, path), reader, reader.size)
        except InputError as error:
            faults.append(str(error))
    warnings = ignored_truth(faults)
    if root and not found and not faults and image_files(root / FOLDER):
        warnings = (f"No file in {FOLDER}/ is named after a view, as {field.views[0].name}.png would be.",)
    return replace(field, true_depth=found | field.true_depth, warnings=field.warnings + warnings)


def is_true_depth(path: Path, root: Path) -> bool:
    """Whether a file of the data set in `root` is of a kind that is scored against, whatever links lead to it."""
    pairs = (path, root), (path.resolve(), root.resolve())
    below = [file.relative_to(top).parts if file.is_relative_to(top) else file.parts for file, top in pairs]
    is_named_so = any(FOLDER in map(str.lower, parts) or _NERF_NAME.fullmatch(parts[-1]) for parts in below)
    return is_named_so or path.resolve().is_relative_to((root / FOLDER).resolve())


def ignored_truth(faults: Sequence[str]) -> tuple[str, ...]:
    """The warning, if any, for true depths that were left out for these reasons."""
    return (f"Ignored the true depth of {len(faults)} of the views. {faults[0]}",) if faults else ()


def _nerf_maps(folder: Path) -> dict[str, Path]:
    return {match[1]: path for path in image_files(folder) if (match := _NERF_NAME.fullmatch(path.name))}


def _truth(read: Callable[[PhotoReader], np.ndarray], reader: PhotoReader, size: tuple[int, int]) -> TrueDepth:
    own = replace(reader, camera=reader.photo.camera.resized(*size), size=size, factor=1)
    return TrueDepth(reader.camera, partial(read, reader), own.camera, partial(read, own))


def _checked_size(path: Path, reader: PhotoReader, bits: int) -> tuple[int, int]:
    header = read_header(path)
    if header.sixteen_bit_grey != (bits == 16):
        raise InputError(f"{path}: this kind of depth map must be {bits}-bit grey.")
    if not same_shape(reader.camera, header.width, header.height):
        raise InputError(
            f"{path}: at {header.width} × {header.height} it has not the shape of its photograph, "
            f"{reader.size[0]} × {reader.size[1]}."
        )
    with opened(path) as picture:
        picture.verify()  # its checksums, which is quicker than decoding it
    return header.width, header.height


def _read_measured(path: Path, reader: PhotoReader) -> np.ndarray:
    return _resampled(read_image(path)[..., 0] / STEPS_PER_UNIT, reader)


def _read_nerf(path: Path, reader: PhotoReader) -> np.ndarray:
    distance = _resampled(NERF_FARTHEST * (1 - read_image(path)[..., 0] / 255), reader)
    camera, photo = reader.camera, reader()
    ray_lengths = np.linalg.norm(camera.unproject(camera.pixel_centres(), 1.0) - camera.centre, axis=-1)
    # On the silhouette, the file mixes the object's distance with the background's.
    solid = photo[..., 3] == np.iinfo(photo.dtype).max if photo.shape[2] == 4 else True
    return solid * distance / ray_lengths


def _resampled(depth: np.ndarray, reader: PhotoReader) -> np.ndarray:
    """`depth`, which covers the photograph's file, at the pixel centres of its view; 0 where unknown.

    It is interpolated within a surface. At an edge the nearest sample is taken, since a mean would lie in mid-air.
    """
    camera, lens = reader.camera, reader.photo.lens
    pixels = lens.distort_pixels(camera.pixel_centres(), camera.K) if lens.distorts else camera.pixel_centres()
    size = np.array(depth.shape[::-1])
    if not lens.distorts and reader.factor == 1 and tuple(size) == reader.size:
        return depth
    inside = ((pixels >= 0) & (pixels <= (camera.width, camera.height))).all(-1)
    position = (np.nan_to_num(pixels) * reader.factor * size / reader.size - 0.5).clip(0, size - 1)
    taps, weights = bilinear_taps(depth.shape[1], position[..., 0], position[..., 1])
    corners = depth.take(taps)
    nearest = np.take_along_axis(corners, weights.argmax(-1)[..., None], -1)[..., 0]
    one_surface = corners.max(-1) < ONE_SURFACE_RATIO * corners.min(-1)
    return inside * np.where(one_surface, (weights * corners).sum(-1), nearest)
