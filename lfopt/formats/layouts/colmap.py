"""A COLMAP project: a sparse model and a folder of images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble, missing_warnings
from lfopt.formats.cameras import depth_range_of, visible_depths
from lfopt.formats.colmap.model import Model
from lfopt.formats.colmap.reading import model_suffix, read_model
from lfopt.formats.folders import image_files, image_folders, locate_images, photo_files, subfolders
from lfopt.formats.masks import find_masks
from lfopt.formats.photo import Photo
from lfopt.formats.text import some_of
from lfopt.scene import Camera, LightField

_USUAL_PLACES = ("sparse/0", "sparse", ".", "colmap/sparse/0")
_OTHER_IMAGE_FOLDERS = ("input", "rgb", "frames", "photos")
_LEVELS_ABOVE_MODEL = 3  # as in colmap/sparse/0


def model_folders(root: Path) -> list[Path]:
    """The folders of a data set in which a model may lie, the usual ones first."""
    usual = [root / "sparse" / "0", root / "sparse", root, *subfolders(root / "sparse")]
    others = [place for folder in subfolders(root) for place in (folder, folder / "0")]
    others += [root / name / "sparse" / inner for name in ("colmap", "dense", "distorted") for inner in ("0", "")]
    return [folder for folder in dict.fromkeys(usual + others) if folder.is_dir()]


def has_first_choice(root: Path, folders: Sequence[Path]) -> bool:
    """Whether the first of a data set's models is plainly the one to use."""
    return len(folders) == 1 or folders[0].relative_to(root).as_posix() in _USUAL_PLACES


def choose_model(root: Path, folders: Sequence[Path]) -> tuple[Path, tuple[str, ...]]:
    """The model to use among those of a data set, and a warning if there was a choice."""
    names = [folder.relative_to(root).as_posix() for folder in folders]
    if not has_first_choice(root, folders):
        raise InputError(f"{root}: there are several COLMAP models ({some_of(names)}). Pass the folder of one of them.")
    choice = f"Used the COLMAP model in {names[0]}; there is also one in {some_of(names[1:])}."
    return folders[0], (choice,) if len(folders) > 1 else ()


def read_colmap(root: Path, folder: Path, suffix: str | None, images: str | None, downscale: int | None) -> LightField:
    """The light field of the model in `folder`, with its images in or near the data set's `root`."""
    suffix = suffix or model_suffix(folder)
    model = read_model(folder, suffix)
    if root == folder:
        root = _project_above(folder, images)
    elif images is None:
        # The model in dense/sparse describes the undistorted copies in dense/images, not the originals.
        root = next(
            (above for above in folder.parents if above.is_relative_to(root) and image_folders(above, None)), root
        )
    listed = [image.name for image in model.images.values()]
    others = [path for path in subfolders(root) if path.name.lower() in _OTHER_IMAGE_FOLDERS]
    paths = locate_images(listed, image_folders(root, images) + ([root, *others] if images is None else []))
    warnings = missing_warnings(folder / f"images{suffix}", listed, paths)
    field = field_from_model("colmap", folder, model, paths, find_masks(root, paths), downscale)
    return replace(field, warnings=warnings + field.warnings)


def _project_above(folder: Path, images: str | None) -> Path:
    """The folder with the images, for a user who named the model's own folder."""
    for root in [folder, *folder.absolute().parents[:_LEVELS_ABOVE_MODEL]]:
        if (root / images).is_dir() if images else image_folders(root, None) or image_files(root):
            return root
    return folder


def field_from_model(
    layout: str,
    source: Path,
    model: Model,
    paths: Sequence[Path | None],
    masks: Sequence[Path | None],
    downscale: int | None,
) -> LightField:
    """The light field of `model`, given the file and the mask of each of its images."""
    photos, depths, models = {}, [], set()
    points = model.points.positions
    for image, path, mask in zip(model.images.values(), paths, masks, strict=True):
        if path is None:
            continue
        if path in photos:
            raise InputError(f"{source}: the model holds two poses for {image.name}. Remove one of them.")
        camera = model.cameras[image.camera_id]
        photos[path] = Photo(path, Camera(camera.K, image.R, image.t, camera.width, camera.height), camera.lens, mask)
        depths.append(points[model.observations(image)[0]] @ image.R[2] + image.t[2])
        models.add(camera.model)
    field = assemble(layout, source, list(photos.values()), downscale)

    depth_range = depth_range_of(np.concatenate(depths))
    if depth_range is None:  # a model written by a script may have points but no tracks
        depth_range = depth_range_of(visible_depths([view.camera for view in field.views], points))
    folders = sorted({path.parent for path in photos})
    unposed = [path.name for folder in folders for path in photo_files(folder) if path not in photos]
    skipped = (f"Skipped {len(unposed)} images that have no pose: {some_of(unposed)}.",) if unposed else ()
    return replace(
        field,
        points=points if len(points) else None,
        depth_range=depth_range,
        camera_model=", ".join(sorted(models)),
        warnings=skipped + field.warnings,
    )
