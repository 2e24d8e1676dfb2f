"""Local Light Field Fusion: `poses_bounds.npy` and a folder of images."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble
from lfopt.formats.cameras import camera_at, intrinsics
from lfopt.formats.folders import NoImagesError, image_files, photos_of
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.masks import find_masks
from lfopt.formats.npy import read_array
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile
from lfopt.formats.text import located, read_bytes
from lfopt.scene import LightField

ROW_LENGTH = 17  # a 3 × 5 block, then the near and far bounds


def read_llff(source: Path, options: ReadOptions) -> LightField:
    """The light field that the `poses_bounds.npy` at `source` describes."""
    rows = _read_rows(source)
    paths = photos_of(source.parent, options.images)
    if not paths:
        raise NoImagesError(
            f"{source}: its {len(rows)} poses have no images. "
            "Put them in images/, or name their folder with `images=...`."
        )
    if len(paths) != len(rows) == len(image_files(paths[0].parent)):
        paths = image_files(paths[0].parent)  # what looked like a mask or a depth map has a pose
    if len(paths) != len(rows):
        raise InputError(
            f"{source} holds {len(rows)} poses but {paths[0].parent} holds {len(paths)} images. They are paired by "
            "order, so the counts must agree: restore or remove images, or make the poses again."
        )
    photos = []
    for index, (path, mask, row) in enumerate(zip(paths, find_masks(source.parent, paths), rows, strict=True)):
        down, right, back, centre, (height, width, focal) = row[:15].reshape(3, 5).T
        with located(f"{source}, row {index} ({path.name})"):
            K = intrinsics(focal, focal, width / 2, height / 2)
            photos.append(
                PhotoFile(path, camera_at(K, np.array([right, down, -back]), centre, width, height), mask=mask)
            )
    field = assemble("llff", source, photos, options.downscale)

    near, far = rows[:, 15:].T
    usable = (near > 0) & (near <= far) & np.isfinite(far)
    warnings = field.warnings
    if not usable.all():
        warnings += (
            f"Ignored the depth bounds of {np.sum(~usable)} rows of {source.name}: they are not 0 < near ≤ far.",
        )
    known = usable.any() and near[usable].min() < far[usable].max()
    depth_range = (float(near[usable].min()), float(far[usable].max())) if known else None
    return replace(field, depth_range=depth_range, warnings=warnings)


def _read_rows(path: Path) -> np.ndarray:
    def accepts(shape: tuple[int, ...]) -> bool:
        if len(shape) != 2 or shape[1] != ROW_LENGTH:
            return False
        check_limit("its header", shape[0], MAX_VIEWS, "poses")
        return True

    file = io.BytesIO(read_bytes(path))
    with located(path):
        return read_array(file, f"N × {ROW_LENGTH} numbers", accepts)
