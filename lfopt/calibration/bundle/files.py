"""Finding, reading and writing bundles in BAL's and COLMAP's formats."""

import logging
from pathlib import Path

from lfopt.calibration.bundle import bal, colmap
from lfopt.calibration.bundle.reconstruction import Bundle
from lfopt.errors import InputError
from lfopt.formats.colmap.reading import model_suffix, read_model
from lfopt.formats.colmap.writing import binary_files, text_files
from lfopt.formats.folders import files_named
from lfopt.formats.layouts.colmap import choose_model, model_folders
from lfopt.formats.output import check_writable, write_files
from lfopt.formats.text import located

log = logging.getLogger(__name__)

FORMATS = ("bal", "colmap-text", "colmap-binary")
# COLMAP prefers binary files to text, and the poses in `frames` to those in `images`, so none may be left stale.
_MODEL_FILES = [
    stem + suffix for stem in ("cameras", "images", "points3D", "rigs", "frames") for suffix in (".bin", ".txt")
]


def locate_bundle(path: Path) -> tuple[Path, str]:
    """The BAL file or model folder that `path` stands for, and its format."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder. Name a BAL file or a COLMAP model.")
    if not path.is_dir():
        return (path.parent, _colmap_format(path.suffix)) if path.name in _MODEL_FILES else (path, "bal")
    folders = [path] if model_suffix(path) else [folder for folder in model_folders(path) if model_suffix(folder)]
    if folders:
        folder, warnings = choose_model(path, folders)
        for warning in warnings:
            log.warning("%s", warning)
        return folder, _colmap_format(model_suffix(folder))
    problems = files_named(path, r"(problem.*\.txt|.*\.bal)(\.bz2|\.gz)?")
    if len(problems) != 1:
        raise InputError(
            f"{path}: it holds no COLMAP model (cameras, images and points3D) and {len(problems) or 'no'} BAL files. "
            "Name the model's folder or one BAL file."
        )
    return problems[0], "bal"


def _colmap_format(suffix: str | None) -> str:
    return "colmap-binary" if suffix == ".bin" else "colmap-text"


def read_located(path: Path, format: str) -> Bundle:
    if format == "bal":
        return bal.read_bal(path)
    model = read_model(path, ".bin" if format == "colmap-binary" else ".txt")
    with located(path):
        return colmap.bundle_from_model(model)


def read_bundle(path: Path | str) -> Bundle:
    """Reads a BAL file (also .bz2 or .gz), a COLMAP model, or a folder that holds one of them."""
    return read_located(*locate_bundle(Path(path)))


def check_destination(bundle: Bundle, path: Path, format: str, overwrite: bool) -> None:
    """Raises what `write_bundle` would."""
    if format not in FORMATS:
        raise InputError(f"There is no format {format!r}; choose one of {', '.join(FORMATS)}.")
    if format == "bal":
        bal.check_bal_holds(bundle)
    check_writable([path] if format == "bal" else [path / name for name in _MODEL_FILES], overwrite)


def write_bundle(bundle: Bundle, path: Path | str, format: str, *, overwrite: bool = False) -> None:
    """Writes the file of the format "bal", or the folder of "colmap-text" or "colmap-binary".

    `overwrite` replaces the file, or the whole model in the folder, whose other files are left alone.
    """
    path = Path(path)
    check_destination(bundle, path, format, overwrite)
    if format == "bal":
        write_files({path: bal.bal_bytes(bundle, path.suffix)})
        return
    files = (binary_files if format == "colmap-binary" else text_files)(colmap.model_from_bundle(bundle))
    write_files({path / name: content for name, content in files.items()})
    for name in set(_MODEL_FILES) - set(files):
        (path / name).unlink(missing_ok=True)
