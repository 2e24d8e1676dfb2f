"""A COLMAP project: a sparse model and a folder of images."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble, missing_warnings
from lfopt.formats.cameras import depth_range_of, visible_depths
from lfopt.formats.colmap.model import Model
from lfopt.formats.colmap.reading import image_count, model_suffix, read_model
from lfopt.formats.folders import (
    folder_named,
    image_files,
    image_folders,
    locate_images,
    photo_files,
    photos_of,
    subfolders,
)
from lfopt.formats.masks import find_masks
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile
from lfopt.formats.text import some_of
from lfopt.scene import Camera, LightField

SCRAP_SHARE = 0.75  # of the largest model's images; a first model with fewer is a fragment, and is passed over
_USUAL_PLACES = ("sparse/0", "sparse", ".", "colmap/sparse/0")
_OTHER_IMAGE_FOLDERS = ("input", "rgb", "frames", "photos", "image", "img", "imgs", "color")
_HOMES_OF_MODELS = ("sparse", "distorted", "colmap")
_ORIGINALS = re.compile(r"input|(images_)?(distorted|raw|orig|originals?)(_images)?", re.IGNORECASE)
_UNDISTORTED = re.compile(r"(images_)?undistorted(_images)?", re.IGNORECASE)
_LEVELS_ABOVE_MODEL = 3  # as in colmap/sparse/0


def model_folders(root: Path) -> list[Path]:
    """The folders of a data set in which a model may lie, the usual ones first."""
    usual = [root / "sparse" / "0", root / "sparse", root, *subfolders(root / "sparse")]
    others = [place for folder in subfolders(root) for place in (folder, folder / "0")]
    others += [root / name / "sparse" / inner for name in ("colmap", "dense", "distorted") for inner in ("0", "")]
    return [folder for folder in dict.fromkeys(usual + others) if folder.is_dir()]


def workspace_models(root: Path) -> list[Path]:
    """The models of undistorted workspaces, such as the automatic reconstructor's `dense/0`. The largest is first."""
    homes = [root, *(root / name for name in ("dense", "undistorted", "colmap/dense", "colmap/undistorted"))]
    spaces = [space for home in homes for space in (home, *subfolders(home)) if space != root]
    spaces = [space for space in spaces if space in homes or space.name.isdecimal()]
    folders = [folder for space in spaces for folder in (space / "sparse", space / "sparse/0") if model_suffix(folder)]
    return sorted(dict.fromkeys(folders), key=image_count, reverse=True)


def stray_models(root: Path) -> list[Path]:
    """Models in a folder of any name that has no pictures of its own, such as `output/sparse/0`."""
    homes = [home for home in subfolders(root) if not photos_of(home, None)]
    return [folder for home in homes for folder in (home / "sparse/0", home / "sparse") if model_suffix(folder)]


def has_first_choice(root: Path, folders: Sequence[Path]) -> bool:
    """Whether the first of a data set's models is plainly the one to use."""
    return len(folders) == 1 or folders[0].relative_to(root).as_posix() in _USUAL_PLACES


def choose_model(root: Path, folders: Sequence[Path], by_size: bool = True) -> tuple[Path, tuple[str, ...]]:
    """The model to use among those of a data set, and a warning if there was a choice.

    COLMAP numbers the pieces of a capture that it could not join, and not always from the largest down.
    """
    first, names = folders[0], {folder: folder.relative_to(root).as_posix() for folder in folders}
    pieces = [each for each in subfolders(first.parent) if each.name.isdecimal() and model_suffix(each)]
    is_one_of_several = first != root and first in pieces[:-1]
    counts = {piece: image_count(piece) for piece in pieces} if by_size and is_one_of_several else {}
    if not has_first_choice(root, folders) and not counts.keys() >= set(folders):
        listed = some_of(list(names.values()))
        raise InputError(f"{root}: there are several COLMAP models ({listed}). Pass the folder of one of them.")
    chosen = first
    if counts and counts[first] < SCRAP_SHARE * max(counts.values()):
        chosen = max(counts, key=counts.__getitem__)
    names |= {piece: f"{piece.relative_to(root).as_posix()} ({count} images)" for piece, count in counts.items()}
    used, others = names.pop(chosen), some_of(list(names.values()))
    choice = f"Used the COLMAP model in {used}; there is also one in {others}. To use another, pass its folder."
    return chosen, (choice,) if others else ()


def read_colmap(root: Path, folder: Path, suffix: str | None, options: ReadOptions) -> LightField:
    """The light field of the model in `folder`, with its images in or near the data set's `root`."""
    suffix, images = suffix or model_suffix(folder), options.images
    model = read_model(folder, suffix)
    if root == folder or (
        root.name in _HOMES_OF_MODELS and not photos_of(root, None) and not image_folders(root, None)
    ):
        root = _project_above(folder, images)
    elif images is None:
        # The model in dense/sparse describes the undistorted copies in dense/images, not the originals.
        root = next(
            (above for above in folder.parents if above.is_relative_to(root) and image_folders(above, None)), root
        )
    listed, folders = [image.name for image in model.images.values()], image_folders(root, images)
    if images is None:
        folders += [root, *(path for path in subfolders(root) if path.name.lower() in _OTHER_IMAGE_FOLDERS)]
    if images is None and not options.as_first_release:
        folders = _pictures_of_its_lens(root, model) + folders
    paths = locate_images(listed, folders)
    warnings = missing_warnings(folder / f"images{suffix}", listed, paths) + _lens_warnings(root, folder, model, paths)
    field = field_from_model("colmap", folder, model, paths, find_masks(root, paths), options.downscale)
    return replace(field, warnings=warnings + field.warnings)


def _distorts(model: Model) -> bool:
    return any(camera.lens.distorts for camera in model.cameras.values())


def _pictures_of_its_lens(root: Path, model: Model) -> list[Path]:
    """A project may hold each photograph twice: Gaussian splatting has originals in input/ and undistorted images/."""
    named = _ORIGINALS if _distorts(model) else _UNDISTORTED
    folders = [folder for folder in subfolders(root) if named.fullmatch(folder.name)]
    return [each for folder in folders for each in (folder, *image_folders(folder, None))]


def _lens_warnings(root: Path, folder: Path, model: Model, paths: Sequence[Path | None]) -> tuple[str, ...]:
    """Where the folders' names say that only one of the model and the pictures is undistorted."""
    picture = next(path for path in paths if path)
    if not (folder.is_relative_to(root) and picture.is_relative_to(root)):
        return ()
    model_home, home = ((*path.relative_to(root).parts, ".")[0] for path in (folder, picture.parent))
    has_undistorted_twin = (root / "distorted").is_dir() and bool(model_suffix(root / "sparse/0"))
    if model_home == home:
        return ()
    if _distorts(model):
        doubtful = model_home == "distorted" and has_undistorted_twin and not _ORIGINALS.fullmatch(home)
    else:
        doubtful = model_home == "dense" or (has_undistorted_twin and bool(_ORIGINALS.fullmatch(home)))
    kind = "distorted" if _distorts(model) else "undistorted"
    warning = (
        f"The model in {folder.relative_to(root).as_posix()} describes {kind} pictures, "
        f"which those in {home}/ may not be. Name the right folder with `images=...`, or pass another model."
    )
    return (warning,) if doubtful else ()


def _project_above(folder: Path, images: str | None) -> Path:
    """The folder with the images, for a user who named the model's own folder."""
    for root in [folder, *folder.absolute().parents[:_LEVELS_ABOVE_MODEL]]:
        if (root / images).is_dir() if images else image_folders(root, None) or image_files(root):
            return root
    for root in folder.absolute().parents[:_LEVELS_ABOVE_MODEL]:
        if folder_named(root, *_OTHER_IMAGE_FOLDERS):
            return root
    return folder


def field_from_model(
    layout: str,
    source: Path,
    model: Model,
    paths: Sequence[Path | None],
    masks: Sequence[Path | None],
    downscale: int | None,
    left_out: Collection[Path] = (),
) -> LightField:
    """The light field of `model`, given the file and the mask of each of its images. Those `left_out` need no pose."""
    photos, depths, models = {}, [], set()
    points = model.points.positions
    for image, path, mask in zip(model.images.values(), paths, masks, strict=True):
        if path is None:
            continue
        if path in photos:
            raise InputError(f"{source}: the model holds two poses for {image.name}. Remove one of them.")
        camera = model.cameras[image.camera_id]
        photos[path] = PhotoFile(
            path, Camera(camera.K, image.R, image.t, camera.width, camera.height), camera.lens, mask
        )
        depths.append(points[model.observations(image)[0]] @ image.R[2] + image.t[2])
        models.add(camera.model)
    field = assemble(layout, source, list(photos.values()), downscale)

    depth_range = depth_range_of(np.concatenate(depths))
    if depth_range is None:  # a model written by a script may have points but no tracks
        depth_range = depth_range_of(visible_depths([view.camera for view in field.views], points))
    folders = sorted({path.parent for path in photos})
    known = {*photos, *left_out}
    unposed = [path.name for folder in folders for path in photo_files(folder) if path not in known]
    skipped = (f"Skipped {len(unposed)} images that have no pose: {some_of(unposed)}.",) if unposed else ()
    return replace(
        field,
        points=points if len(points) else None,
        depth_range=depth_range,
        camera_model=", ".join(sorted(models)),
        warnings=skipped + field.warnings,
    )
