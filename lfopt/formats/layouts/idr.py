"""IDR (Yariv et al. 2020), as DTU is usually shipped: `cameras.npz`, `image/`, and object masks in `mask/`."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.archives import opened_zip
from lfopt.formats.assembly import assemble, principal_point_warnings
from lfopt.formats.cameras import TO_HALF_PIXEL_CENTRES, camera_at
from lfopt.formats.folders import NoImagesError, folder_named, image_files, last_number, photo_files, photos_of
from lfopt.formats.images import ImageHeader, read_header
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.masks import match_masks
from lfopt.formats.npy import read_array
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile, calibrated_size
from lfopt.formats.text import located
from lfopt.scene import Camera, LightField

_PROJECTION = re.compile(r"world_mat_\d+\.npy")
_SPHERE = "scale_mat_0.npy"  # maps the unit sphere to one that holds the object
_WORST_CONDITION = 1e12  # of the left 3 × 3 of P; beyond it the matrix is singular, and has no camera centre


def read_idr(source: Path, options: ReadOptions) -> LightField:
    """The light field that the `cameras.npz` at `source` describes, in the frame of its `world_mat_N`."""
    projections, sphere = _read_matrices(source)
    paths = _find_photos(source, options.images, len(projections))
    masks = [] if options.masks == "none" else _find_masks(source.parent, paths)
    photos = []
    for index, (path, projection) in enumerate(zip(paths, projections, strict=True)):
        header = read_header(path)
        with located(f"{source}, world_mat_{index} ({path.name})"):
            camera = _camera(projection, header)
        photos.append(PhotoFile(path, camera, mask=masks[index] if masks else None))
    field = assemble("idr", source, photos, options.downscale)
    cutouts = bool(masks) and options.masks != "ignore"
    # Without masks the background is part of the scene, and the sphere does not hold it.
    depth_range = _depth_range(sphere, [photo.camera for photo in photos]) if cutouts and sphere is not None else None
    warnings = _order_warnings(source, paths) + principal_point_warnings(source, photos)
    return replace(field, cutouts=cutouts, depth_range=depth_range, warnings=warnings + field.warnings)


def _read_matrices(path: Path) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Each view's projection matrix [3, 4], and the bounding sphere's matrix if there is one."""
    with opened_zip(path, "a NumPy .npz archive") as archive:
        names = set(archive.namelist())
        count = sum(bool(_PROJECTION.fullmatch(name)) for name in names)
        check_limit(path, count, MAX_VIEWS, "views")
        wanted = [f"world_mat_{index}.npy" for index in range(max(count, 1))]
        if absent := [name.removesuffix(".npy") for name in wanted if name not in names]:
            raise InputError(
                f"{path}: there is no {absent[0]}. Each image needs its projection matrix K·[R t] as "
                "world_mat_N, numbered from 0 with no gap."
            )
        projections = [_read_matrix(archive, path, name) for name in wanted]
        return projections, _read_matrix(archive, path, _SPHERE) if _SPHERE in names else None


def _read_matrix(archive: zipfile.ZipFile, path: Path, name: str) -> np.ndarray:
    with archive.open(name) as file, located(f"{path}, {name.removesuffix('.npy')}"):
        return read_array(file, "4 × 4 or 3 × 4 numbers", lambda shape: shape in ((4, 4), (3, 4)))[:3]


def _camera(projection: np.ndarray, header: ImageHeader) -> Camera:
    """The camera of P = K·[R t], which may have any scale and sign."""
    from scipy.linalg import rq

    if not np.isfinite(projection).all():
        raise InputError("the matrix holds NaN or infinity. Correct it.")
    if not np.linalg.cond(projection[:, :3]) < _WORST_CONDITION:
        raise InputError("the matrix is singular, so it is no projection K·[R t]. Correct it.")
    projection = projection * np.linalg.slogdet(projection[:, :3])[0]
    K, R = rq(projection[:, :3])
    signs = np.sign(np.diag(K))
    K, R = K * signs, signs[:, None] * R
    centre = -np.linalg.solve(projection[:, :3], projection[:, 3])
    K = TO_HALF_PIXEL_CENTRES @ K / K[2, 2]
    return camera_at(K, R, centre, *calibrated_size(header, *K[:2, 2]))


def _find_photos(source: Path, images: str | None, count: int) -> list[Path]:
    usual = folder_named(source.parent, "image", "rgb") if images is None else None
    paths = (photo_files(usual) if usual else []) or photos_of(source.parent, images)
    if not paths:
        raise NoImagesError(
            f"{source}: its {count} cameras have no images. Put them in image/, or name their folder with `images=...`."
        )
    if len(paths) != count:
        raise InputError(
            f"{source} holds {count} cameras but {paths[0].parent} holds {len(paths)} images. They are paired by "
            "order, so the counts must agree: restore or remove images, or make the cameras again."
        )
    return paths


def _find_masks(root: Path, photos: Sequence[Path]) -> list[Path]:
    """Each photograph's mask, or none at all. IDR names them differently: `000012.png` has the mask `012.png`."""
    folder = folder_named(root, "mask", "masks")
    masks = image_files(folder) if folder and folder != photos[0].parent else []
    if not masks:
        return []
    matched = match_masks(masks, photos)
    if len(matched) == len(photos):
        return [matched[photo] for photo in photos]
    if len(masks) != len(photos):
        raise InputError(
            f"{folder} holds {len(masks)} masks for {len(photos)} images. Give every image its mask, or move the "
            "folder away to use none."
        )
    return masks


def _order_warnings(source: Path, paths: Sequence[Path]) -> tuple[str, ...]:
    numbers = [number for number in map(last_number, paths) if number is not None]
    if len(set(numbers)) < len(paths) or numbers == sorted(numbers):
        return ()
    return (
        f"The images are paired with the cameras of {source.name} in the order of their names, as IDR pairs them, "
        "which is not the order of their numbers. If the numbers are meant, pad them with zeros.",
    )


def _depth_range(sphere: np.ndarray, cameras: Sequence[Camera]) -> tuple[float, float] | None:
    """The depths that the bounding sphere spans, unless it reaches a camera."""
    if not np.isfinite(sphere).all() or np.array_equal(sphere, np.eye(3, 4)):  # the identity is a placeholder
        return None
    radius = np.abs(sphere[:, :3]).max()
    depths = [camera.R[2] @ sphere[:, 3] + camera.t[2] for camera in cameras]
    near, far = float(min(depths) - radius), float(max(depths) + radius)
    return (near, far) if radius > 0 and near > 0 else None
