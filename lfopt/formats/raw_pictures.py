"""A camera's raw files, which are recognised only to say that they must be developed."""

from pathlib import Path

from lfopt.formats.folders import RAW_SUFFIXES, entries, photo_files, subfolders
from lfopt.formats.text import some_of

DEEPEST = 2  # levels of folders that are searched, as in DCIM/100CANON


def raw_advice(path: Path) -> str:
    """What to do about a raw file, or a folder that has raw files in place of pictures. Else nothing."""
    raw = _undeveloped(path, DEEPEST) if path.is_dir() else [path] * (path.suffix.lower() in RAW_SUFFIXES)
    if not raw:
        return ""
    return (
        f"Raw pictures are not read ({some_of([each.name for each in raw])}). Develop them to JPEG or 16-bit TIFF, all "
        "with the same settings and under the same names, in darktable, RawTherapee or the like."
    )


def _undeveloped(folder: Path, levels: int) -> list[Path]:
    raw = [path for path in entries(folder) if path.suffix.lower() in RAW_SUFFIXES]
    if len(raw) > len(photo_files(folder)):
        return raw
    return [path for inner in (subfolders(folder) if levels else ()) for path in _undeveloped(inner, levels - 1)]
