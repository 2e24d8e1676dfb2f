"""Recognises a data set's layout by its contents, and opens it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from lfopt.errors import InputError
from lfopt.formats.colmap.reading import model_file, model_suffix
from lfopt.formats.folders import NoImagesError, check_exists, files_named, photos_of, subfolders
from lfopt.formats.layouts.colmap import choose_model, has_first_choice, model_folders, read_colmap
from lfopt.formats.layouts.hci import read_hci
from lfopt.formats.layouts.idr import read_idr
from lfopt.formats.layouts.llff import read_llff
from lfopt.formats.layouts.middlebury import read_middlebury
from lfopt.formats.layouts.plain_grid import find_cells, read_plain_grid
from lfopt.formats.layouts.sfm import read_photos
from lfopt.formats.layouts.transforms import read_transforms
from lfopt.formats.photo import check_downscale
from lfopt.formats.text import some_of
from lfopt.formats.true_depth import with_true_depth
from lfopt.scene import LightField

_COLMAP_FILE = r"(cameras|images|points3D)\.(bin|txt)"
_ONLY_IN_A_MODEL = r"(cameras|points3D)\.(bin|txt)|images\.bin"  # images.txt may be any list of images
_EXPECTED = "parameters.cfg, poses_bounds.npy, transforms.json, cameras.npz, a COLMAP model or a *_par.txt"
_WITHOUT_UNITS = ("grid", "photos")  # no true depth can be compared with these


@dataclass(frozen=True)
class _Layout:
    """A set of poses in a folder: its `name` for messages, and how to `read` it given `images` and `downscale`."""

    name: str
    read: Callable[[str | None, int | None], LightField]


def read_field(path: Path | str, *, images: str | None = None, downscale: int | None = None) -> LightField:
    """The light field in a folder, or that of a pose file, as the files give it. Pixels are read when needed.

    Args:
        path: The data set's folder, or its pose file.
        images: The subfolder of images, such as `images_4`, where the usual one is not wanted.
        downscale: Divides the size of the image files, in place of the automatic working size.
    """
    check_downscale(downscale)
    given = Path(path).expanduser()
    check_exists(given)
    # Absolute, because views are read later, perhaps from another working directory.
    path = given.resolve() if ".." in given.parts else given.absolute()
    try:
        field = _read_folder(path, images, downscale) if path.is_dir() else _read_file(path, images, downscale)
    except PermissionError as error:
        raise InputError(f"{error.filename}: permission to read it is denied. Check its access rights.") from error
    return replace(field if field.format in _WITHOUT_UNITS else with_true_depth(field), path=path)


def is_data_set(path: Path | str) -> bool:
    """Whether `path` looks like something that `read_field` opens. Only the names of files are read."""
    path = Path(path)
    try:
        if path.is_dir():
            return bool(_layouts_in(path)) or len(photos_of(path, None)) > 1
        return path.is_file() and _layout_of_file(path) is not None
    except OSError:
        return False


def _read_file(path: Path, images: str | None, downscale: int | None) -> LightField:
    layout = _layout_of_file(path)
    if layout is None:
        raise InputError(f"{path}: this is not a pose file ({_EXPECTED}). Pass one, or the data set's folder.")
    return layout.read(images, downscale)


def _layout_of_file(path: Path) -> _Layout | None:
    if re.fullmatch(_COLMAP_FILE, path.name, re.IGNORECASE):
        return _Layout(path.name, partial(read_colmap, path.parent, path.parent, path.suffix.lower()))
    if path.suffix.lower() == ".json":
        return _Layout(path.name, partial(read_transforms, [path]))
    for ending, read in ((".cfg", read_hci), (".npy", read_llff), (".npz", read_idr), ("_par.txt", read_middlebury)):
        if path.name.lower().endswith(ending):
            return _Layout(path.name, partial(read, path))
    return None


def _layouts_in(root: Path) -> list[_Layout]:
    """The layouts whose pose files are in `root`, the richest first."""
    layouts = [_Layout(path.name, partial(read_hci, path)) for path in files_named(root, r"parameters\.cfg")]
    after_hci = len(layouts)
    layouts += [_Layout(path.name, partial(read_llff, path)) for path in files_named(root, r"poses_bounds\.npy")]
    if splits := files_named(root, r"transforms\.json") or files_named(root, r"transforms_(train|val|test)\.json"):
        layouts.append(_Layout(some_of([path.name for path in splits]), partial(read_transforms, splits)))
    others = [] if splits else files_named(root, r"transforms.+\.json")
    layouts += [_Layout(path.name, partial(read_transforms, [path])) for path in others]
    layouts += [_Layout(path.name, partial(read_middlebury, path)) for path in files_named(root, r".*_par\.txt")]
    # A subfolder with images of its own is another data set, not this one's model.
    models = [f for f in model_folders(root) if model_suffix(f) and (f == root or not (f / "images").is_dir())]
    if models:
        leads = has_first_choice(root, models) and model_file(models[0], f"points3D{model_suffix(models[0])}")
        layout = _Layout("the COLMAP model", partial(_read_chosen_model, root, models))
        layouts.insert(after_hci if leads else len(layouts), layout)
    archives = files_named(root, r"cameras\.npz") or files_named(root, r"cameras_sphere\.npz")  # the latter is NeuS's
    return layouts + [_Layout(path.name, partial(read_idr, path)) for path in archives]


def _read_chosen_model(root: Path, models: list[Path], images: str | None, downscale: int | None) -> LightField:
    folder, warnings = choose_model(root, models)
    field = read_colmap(root, folder, None, images, downscale)
    return replace(field, warnings=warnings + field.warnings)


def _read_folder(root: Path, images: str | None, downscale: int | None) -> LightField:
    layouts = _layouts_in(root)
    broken = [
        folder for folder in model_folders(root) if files_named(folder, _ONLY_IN_A_MODEL) and not model_suffix(folder)
    ]
    if not layouts and broken:
        raise InputError(
            f"{broken[0]}: this COLMAP model is incomplete; it needs both cameras and images, as .bin or as .txt "
            "files. Restore them, or remove the model to have the poses recovered from the photographs."
        )
    if not layouts:
        return _read_unposed(root, images, downscale)
    failures = []
    for layout in layouts:
        try:
            field = layout.read(images, downscale)
        except NoImagesError as error:
            failures.append(error)
            continue
        passed = [f"{other.name} (its images are missing)" for other in layouts[: len(failures)]]
        passed += [other.name for other in layouts[len(failures) + 1 :]]
        passed += [f"the incomplete COLMAP model in {folder.relative_to(root).as_posix()}" for folder in broken]
        choice = (f"Used {layout.name}, and not {some_of(passed)}.",) if passed else ()
        return replace(field, warnings=choice + field.warnings)
    raise failures[0]


def _read_unposed(root: Path, images: str | None, downscale: int | None) -> LightField:
    paths = photos_of(root, images)
    if not paths:
        inner = [folder.name for folder in subfolders(root) if is_data_set(folder)]
        hint = f"Pass one of its subfolders: {some_of(inner)}." if inner else "Pass the folder that holds the capture."
        raise InputError(f"{root / (images or '')}: there are no images here, and no poses ({_EXPECTED}). {hint}")
    # Poses beside a folder of images are far better than any that could be guessed or recovered.
    if re.fullmatch(r"image|images.*", root.name, re.IGNORECASE) and images is None and _layouts_in(root.parent):
        return _read_folder(root.parent, root.name, downscale)
    cells = find_cells(paths)
    return read_plain_grid(paths, cells, downscale) if cells else read_photos(root, paths, downscale)
