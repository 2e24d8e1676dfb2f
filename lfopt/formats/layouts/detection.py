"""Recognises a data set's layout by its contents, and opens it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lfopt.errors import InputError
from lfopt.formats.archives import OTHER_ARCHIVES, is_archive, unpacked
from lfopt.formats.colmap.reading import model_file, model_suffix
from lfopt.formats.colmap.recovery import FEWEST_PICTURES
from lfopt.formats.finishing import as_told, finished, with_annotations_of
from lfopt.formats.folders import (
    NoImagesError,
    check_exists,
    entries,
    files_named,
    image_folders,
    photo_files,
    photos_of,
    subfolders,
    typed_path,
)
from lfopt.formats.images import IMAGE_SUFFIXES
from lfopt.formats.layouts.colmap import (
    choose_model,
    has_first_choice,
    model_folders,
    read_colmap,
    stray_models,
    workspace_models,
)
from lfopt.formats.layouts.dark_views import without_dark_views
from lfopt.formats.layouts.grid_check import moves_like_a_grid
from lfopt.formats.layouts.hci import read_hci
from lfopt.formats.layouts.idr import read_idr
from lfopt.formats.layouts.llff import read_llff
from lfopt.formats.layouts.metashape import camera_files, read_metashape
from lfopt.formats.layouts.middlebury import read_middlebury
from lfopt.formats.layouts.mvsnet import CAMERA_FILE, camera_folder, read_mvsnet
from lfopt.formats.layouts.packed_files import LYTRO_SUFFIXES, is_packed, packed_files, read_packed, shows_tiles
from lfopt.formats.layouts.plain_grid import cells_by_order, checked_cells, find_cells, read_plain_grid
from lfopt.formats.layouts.polycam import keyframes_folder, read_polycam
from lfopt.formats.layouts.record3d import METADATA_FILE, metadata_files, read_record3d
from lfopt.formats.layouts.sfm import read_photos
from lfopt.formats.layouts.subfolders import is_one_capture, photos_below
from lfopt.formats.layouts.transforms import read_transforms
from lfopt.formats.options import ReadOptions
from lfopt.formats.raw_pictures import raw_advice
from lfopt.formats.stored_arrays import ARRAY_SUFFIXES, stored_arrays
from lfopt.formats.text import located, some_of
from lfopt.formats.video.data_set import is_video, video_data_set, with_video_note
from lfopt.scene import LightField

_COLMAP_FILE = r"(cameras|images|points3D)\.(bin|txt)"
_ONLY_IN_A_MODEL = r"(cameras|points3D)\.(bin|txt)|images\.bin"  # images.txt may be any list of images
_EXPECTED = (
    "a COLMAP model, transforms.json, poses_bounds.npy, parameters.cfg, cameras.npz, a *_par.txt, MVSNet's cams/, "
    "Metashape's XML, Polycam's keyframes/ or Record3D's metadata"
)
_BY_ENDING = {
    ".cfg": ("hci", read_hci),
    ".npy": ("llff", read_llff),
    ".npz": ("idr", read_idr),
    "_par.txt": ("middlebury", read_middlebury),
    ".xml": ("metashape", read_metashape),
}
_POSE_ARRAYS = r"poses_bounds\.npy|cameras.*\.npz"
_PACKED_SUFFIXES = (*ARRAY_SUFFIXES, *LYTRO_SUFFIXES)
_UNPOSED = ("grid", "photos")
_OTHER_VIDEOS = (".mts", ".m2ts", ".ts", ".mpg", ".mpeg", ".wmv", ".flv", ".3gp", ".mxf", ".ogv", ".h264", ".hevc")


@dataclass(frozen=True)
class _Layout:
    """A set of poses in a folder: its `kind`, its `name` for messages, and how to `read` it."""

    kind: str
    name: str
    read: Callable[[ReadOptions], LightField]


def read_field(path: Path | str, **options: Any) -> LightField:
    """The light field in a folder, or that of a pose file, as the files give it. Pixels are read when needed.

    Args:
        path: The data set's folder, its pose file, a video, or a file of all its views.
        options: The attributes of `ReadOptions`, such as `images` and `downscale`.
    """
    chosen = ReadOptions(**options)
    given = typed_path(path)
    check_exists(given)
    # Absolute, because views are read later, perhaps from another working directory.
    path = given.resolve() if ".." in given.parts else given.absolute()
    if is_archive(path):
        inside = unpacked(path)
        with located(path):
            return replace(read_field(inside, **options), path=path)
    try:
        source = video_data_set(path) if is_video(path) else path
        field = _read_folder(source, chosen) if source.is_dir() else _read_file(source, chosen)
        field = as_told(finished(field, source, chosen), chosen)
        if field.format == "grid" and not chosen.as_released:
            field = without_dark_views(field)
        return replace(with_video_note(field, source), path=path)
    except PermissionError as error:
        raise InputError(f"{error.filename}: permission to read it is denied. Check its access rights.") from error
    except NoImagesError as error:
        if advice := raw_advice(path if path.is_dir() else path.parent):
            raise InputError(f"{path}: it has no pictures that can be used. {advice}") from error
        raise


def is_data_set(path: Path | str) -> bool:
    """Whether `path` looks like something that `read_field` opens. Only a folder's lone picture is decoded."""
    path = Path(path)
    try:
        if path.is_dir():
            photos = photos_of(path, None)
            if _layouts_in(path) or len(photos) > 1 or packed_files(path) or any(map(is_packed, photos)):
                return True
            if not subfolders(path):
                return any(map(shows_tiles, photos))
            return is_one_capture(path) and bool(photos_below(path, None, _stands_alone))
        if path.suffix.lower() in (*IMAGE_SUFFIXES, *_PACKED_SUFFIXES):
            return is_packed(path) or bool(re.fullmatch(_POSE_ARRAYS, path.name, re.IGNORECASE) and path.is_file())
        if path.suffix.lower() == ".xml":
            return path in camera_files(path.parent)
        return path.is_file() and _layout_of_file(path) is not None
    except OSError:
        return False


def scenes_packed_in(folder: Path, *, has_mosaics: bool = False) -> list[Path]:
    """The files of a folder without poses that are each a light field. With `has_mosaics`, all its pictures are."""
    if _layouts_in(folder) or image_folders(folder, None):
        return []
    return sorted({*packed_files(folder), *(photo_files(folder) if has_mosaics else ())})


def _read_file(path: Path, options: ReadOptions) -> LightField:
    layout = _layout_of_file(path)
    if advice := raw_advice(path):
        raise InputError(f"{path}: this is a camera's raw file. {advice}")
    if layout is None and path.suffix.lower() in OTHER_ARCHIVES:
        raise InputError(f"{path}: of archives, only zip files are opened. Unpack it, and pass the folder.")
    if layout is None and path.suffix.lower() in _OTHER_VIDEOS:
        raise InputError(f"{path}: this kind of video is not read. Convert it with: ffmpeg -i VIDEO walk.mp4")
    if layout is None:
        raise InputError(
            f"{path}: this is not a pose file ({_EXPECTED}). Pass one, a video, an array or the data set's folder."
        )
    return _of_kind(path, [layout], options)[0].read(options)


def _layout_of_file(path: Path) -> _Layout | None:
    if re.fullmatch(_COLMAP_FILE, path.name, re.IGNORECASE):
        return _Layout("colmap", path.name, partial(read_colmap, path.parent, path.parent, path.suffix.lower()))
    if re.fullmatch(CAMERA_FILE, path.name, re.IGNORECASE):
        return _Layout("mvsnet", path.name, partial(read_mvsnet, path.parent))
    if re.fullmatch(METADATA_FILE, path.name, re.IGNORECASE) and path in metadata_files(path.parent):
        return _Layout("record3d", path.name, partial(read_record3d, path))
    if path.suffix.lower() == ".json":
        return _Layout("transforms", path.name, partial(read_transforms, [path]))
    if path.suffix.lower() in (*IMAGE_SUFFIXES, *_PACKED_SUFFIXES) and not _is_array_of_poses(path):
        return _Layout("grid", path.name, partial(read_packed, path))
    for ending, (kind, read) in _BY_ENDING.items():
        if path.name.lower().endswith(ending):
            return _Layout(kind, path.name, partial(read, path))
    return None


def _is_array_of_poses(path: Path) -> bool:
    """LLFF's and IDR's files may have any name, but hold only matrices."""
    if path.suffix.lower() not in (".npy", ".npz"):
        return False
    if re.fullmatch(_POSE_ARRAYS, path.name, re.IGNORECASE):
        return True
    return all(len(array.shape) < 3 for array in stored_arrays(path))


def _layouts_in(root: Path, as_first_release: bool = False) -> list[_Layout]:
    """The layouts whose pose files are in `root`, the richest first."""

    def of(paths: Sequence[Path]) -> list[_Layout]:
        return list(filter(None, map(_layout_of_file, paths)))

    layouts = of(files_named(root, r"parameters\.cfg"))
    after_hci = len(layouts)
    layouts += of(files_named(root, r"poses_bounds\.npy"))
    if splits := files_named(root, r"transforms\.json") or files_named(root, r"transforms_(train|val|test)\.json"):
        layouts.append(_Layout("transforms", some_of([path.name for path in splits]), partial(read_transforms, splits)))
    layouts += of([] if splits else files_named(root, r"transforms.+\.json")) + of(files_named(root, r".*_par\.txt"))
    # A subfolder with images of its own is another data set, not this one's model.
    models = [f for f in model_folders(root) if model_suffix(f) and (f == root or not (f / "images").is_dir())]
    if models:
        leads = has_first_choice(root, models) and model_file(models[0], f"points3D{model_suffix(models[0])}")
        layout = _Layout("colmap", "the COLMAP model", partial(_read_chosen_model, root, models))
        layouts.insert(after_hci if leads else len(layouts), layout)
    layouts += of(files_named(root, r"cameras\.npz") or files_named(root, r"cameras_sphere\.npz"))  # IDR's, NeuS's
    if as_first_release:
        return layouts
    # These come last, so that a folder which also holds an older layout keeps its world frame.
    for folder in workspace_models(root):
        if [folder] != models:
            name = f"the COLMAP model in {folder.relative_to(root).as_posix()}"
            layouts.append(_Layout("colmap", name, partial(read_colmap, root, folder, None)))
    if cams := root if files_named(root, CAMERA_FILE) else camera_folder(root):
        layouts.append(_Layout("mvsnet", f"{cams.name}/", partial(read_mvsnet, cams)))
    layouts += of(camera_files(root))
    if keyframes := keyframes_folder(root):
        layouts.append(_Layout("polycam", f"{keyframes.name}/", partial(read_polycam, keyframes)))
    return layouts + of(metadata_files(root))


def _layouts_as_read(root: Path, options: ReadOptions) -> list[_Layout]:
    """The releases that knew no phone scanners recovered poses for their pictures, in a frame of their own."""
    layouts = _layouts_in(root, options.as_first_release)
    return [each for each in layouts if not (options.as_released and each.kind in ("polycam", "record3d"))]


def _of_kind(place: Path, layouts: list[_Layout], options: ReadOptions) -> list[_Layout]:
    """Those that the user allows."""
    allowed = [layout for layout in layouts if options.layout in (None, layout.kind)]
    if options.layout and not allowed:
        found = ", ".join(dict.fromkeys(layout.kind for layout in layouts)) or "no poses"
        raise InputError(f"{place}: it holds {found}, and not the layout {options.layout}. Leave out `layout=...`.")
    return allowed


def _read_chosen_model(root: Path, models: list[Path], options: ReadOptions) -> LightField:
    folder, warnings = choose_model(root, models, by_size=not options.as_first_release)
    field = read_colmap(root, folder, None, options)
    return replace(field, warnings=warnings + field.warnings)


def _read_folder(root: Path, options: ReadOptions) -> LightField:
    if options.layout in _UNPOSED or options.lenslet or options.mosaic:
        return _read_unposed(root, options)
    layouts = _layouts_as_read(root, options)
    broken = [
        folder for folder in model_folders(root) if files_named(folder, _ONLY_IN_A_MODEL) and not model_suffix(folder)
    ]
    if not layouts and broken:
        raise InputError(
            f"{broken[0]}: this COLMAP model is incomplete; it needs both cameras and images, as .bin or as .txt "
            "files. Restore them, or remove the model to have the poses recovered from the photographs."
        )
    # Poses beside a folder of images are far better than any that could be guessed or recovered.
    is_named_so = re.fullmatch(r"image|(blended_)?images.*", root.name, re.IGNORECASE)
    holds_images = is_named_so and (photos_of(root, None) or photos_below(root, None, _stands_alone))
    if not layouts and holds_images and not options.images and _layouts_as_read(root.parent, options):
        return _read_folder(root.parent, replace(options, images=root.name))
    layouts = _of_kind(root, layouts, options)
    if not layouts:
        read = partial(_read_unposed, root, options)
        if strays := [folder.relative_to(root).as_posix() for folder in stray_models(root)]:
            # Used only on request, as the first release gave such a folder other poses and another world frame.
            return _with_note(read, f"There is a COLMAP model in {some_of(strays)}. To use it, pass that folder.")
        return read()
    failures = []
    for layout in layouts:
        try:
            field = layout.read(options)
        except NoImagesError as error:
            failures.append(error)
            continue
        later = layouts[len(failures) + 1 :]
        passed = [f"{other.name} (its images are missing)" for other in layouts[: len(failures)]]
        passed += [other.name for other in later]
        passed += [f"the incomplete COLMAP model in {folder.relative_to(root).as_posix()}" for folder in broken]
        choice = f"Used {layout.name}, and not {some_of(passed)}."
        if any(other.kind != layout.kind for other in later):
            choice += " Choose with `layout=...`."
        elif later:
            choice += " To use another, pass its path."
        field = replace(field, warnings=((choice,) if passed else ()) + field.warnings)
        beside = next((other for other in later if other.kind == "transforms" != layout.kind), None)
        if beside and not options.as_first_release:
            return with_annotations_of(beside.name, partial(beside.read, options), field)
        return field
    raise failures[0]


def _read_unposed(root: Path, options: ReadOptions) -> LightField:
    has_subfolder = (root / options.images).is_dir() if options.images else bool(image_folders(root, None))
    packed = [] if has_subfolder or options.layout == "photos" else packed_files(root)
    if len(packed) == 1 or (packed and packed[0].suffix.lower() in LYTRO_SUFFIXES):
        return read_packed(packed[0], options)
    if packed and not (options.layout and packed[0].suffix.lower() in IMAGE_SUFFIXES):
        raise InputError(
            f"{root}: each of {some_of([path.name for path in packed])} is a scene of its own. Pass one, or run them "
            "all with `lfopt.batch(...)`."
        )
    paths = photos_of(root, options.images)
    may_be_below = not paths or (len(paths) < FEWEST_PICTURES and is_one_capture(root))
    is_grid = options.layout == "grid" or options.lenslet or options.mosaic
    if may_be_below and not is_grid and (below := photos_below(root, options.images, _stands_alone)):
        return read_photos(root, below, options)
    if not paths:
        inner = [folder.name for folder in subfolders(root) if is_data_set(folder)]
        hint = f"Pass one of its subfolders: {some_of(inner)}." if inner else "Pass the folder that holds the capture."
        if videos := [path.name for path in entries(root) if is_video(path)]:
            hint = f"Pass a video itself: {some_of(videos)}."
        elif archives := [path.name for path in entries(root) if is_archive(path)]:
            hint = f"Pass a zip file itself, or unpack it: {some_of(archives)}."
        place = root / (options.images or "")
        raise NoImagesError(f"{place}: there are no images here, and no poses ({_EXPECTED}). {hint}")
    if len(paths) == 1:
        return read_packed(paths[0], options)
    if options.lenslet or options.mosaic:
        raise InputError(f"{root}: each picture of all views is a scene of its own. Pass one, such as {paths[0].name}.")
    if options.layout == "photos":
        return read_photos(root, paths, options)
    named, is_told = find_cells(paths), options.layout == "grid"
    if not options.as_released:
        cells = checked_cells(paths, named, is_told)
    else:
        cells = named if named and (options.as_first_release or moves_like_a_grid(named)) else None
    if cells or is_told:
        return read_plain_grid(paths, cells or named or cells_by_order(paths), options)
    if not named:
        return read_photos(root, paths, options)
    note = "The images are numbered like a camera grid, but do not move like one. If they are, pass `layout='grid'`."
    return _with_note(partial(read_photos, root, paths, options), note)


def _stands_alone(folder: Path) -> bool:
    """Whether a subfolder is a data set of its own, and cannot be a part of a capture with no poses."""
    photos = photos_of(folder, None)
    cells = find_cells(photos) if len(photos) > 1 else None
    return bool(_layouts_in(folder) or packed_files(folder) or (cells and moves_like_a_grid(cells)))


def _with_note(read: Callable[[], LightField], note: str) -> LightField:
    """The field with `note` as its first warning, or the refusal with `note` at its end."""
    try:
        field = read()
    except InputError as error:
        raise InputError(f"{error} {note}") from error
    return replace(field, warnings=(note, *field.warnings))
