"""Finding the photographs in a data set's folders, whatever system wrote their names."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from lfopt.errors import InputError
from lfopt.formats.images import COMMON_SUFFIXES, IMAGE_SUFFIXES
from lfopt.formats.limits import MAX_NAME, MAX_NESTING, MAX_PATH

RAW_SUFFIXES = (
    ".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf", ".orf", ".rw2", ".rwl", ".pef",
    ".srw", ".x3f", ".3fr", ".fff", ".iiq", ".gpr", ".mrw", ".erf", ".kdc", ".dcr", ".mos",
)  # fmt: skip
_IMAGE_FOLDER = re.compile(r"images(?:_(\d+))?", re.IGNORECASE)
_LAST_NUMBER = re.compile(r"(\d+)\D*$")
_NOT_A_PHOTO = re.compile(
    r"(?<![a-z])(masks?|mattes?|silhouettes?|depths?|depthmap|disp|disparity|normals?|objectids?|seg|segmentation|thumbnail)(?![a-z])",
    re.IGNORECASE,
)


class NoImagesError(InputError):
    """A layout's poses are there but its images are not, so another layout in the folder may serve."""


def entries(folder: Path) -> list[Path]:
    """What a folder holds, in code-point order, without hidden files. Nothing if it cannot be listed."""
    try:
        found = [path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX"))]
    except (OSError, ValueError):
        return []
    return sorted(found, key=lambda path: path.name)


def subfolders(folder: Path) -> list[Path]:
    """The folders directly inside `folder`."""
    return [path for path in entries(folder) if path.is_dir()]


def files_named(folder: Path, pattern: str) -> list[Path]:
    """The files in `folder` whose whole name matches the regular expression, in any letter case."""
    return [path for path in entries(folder) if re.fullmatch(pattern, path.name, re.IGNORECASE) and path.is_file()]


def image_files(folder: Path) -> list[Path]:
    """Every image in `folder`, but for originals beside their converted copies, and a renderer's EXR passes."""
    paths = [path for path in entries(folder) if path.suffix.lower() in IMAGE_SUFFIXES and not path.is_dir()]
    common = {
        path.stem for path in paths if path.suffix.lower() in COMMON_SUFFIXES and not _NOT_A_PHOTO.search(path.stem)
    }

    def is_spare(path: Path) -> bool:
        return path.stem in common or (path.suffix.lower() == ".exr" and len(common) > 1)

    return [path for path in paths if path.suffix.lower() in COMMON_SUFFIXES or not is_spare(path)]


def photo_files(folder: Path) -> list[Path]:
    """The images in `folder`, less those that are named as masks, depth maps and the like."""
    paths = image_files(folder)
    # The names with the fewest such words are the photographs, since the scene itself may be called "mask".
    words = [len(_NOT_A_PHOTO.findall(path.stem)) for path in paths]
    fewest = min(words, default=0)
    return [path for path, count in zip(paths, words, strict=True) if count == fewest]


def is_named_as_no_photo(path: Path) -> bool:
    """Whether a name says that it holds masks, depth maps or the like."""
    return bool(_NOT_A_PHOTO.search(path.name))


def image_folders(root: Path, images: str | None) -> list[Path]:
    """The subfolder that the user chose, or else `images`, `images_2`, ... from the largest pictures down."""
    if images is not None:
        folder = root / typed_path(images.replace("\\", "/"))
        if not folder.is_dir():
            others = ", ".join(path.name for path in subfolders(root)) or "none"
            raise InputError(f"{folder}: there is no such folder of images. The data set's subfolders are: {others}.")
        return [folder]
    matches = [(_IMAGE_FOLDER.fullmatch(path.name), path) for path in subfolders(root)]
    return [path for _, path in sorted((int(match[1] or 1), path) for match, path in matches if match)]


def photos_of(root: Path, images: str | None) -> list[Path]:
    """The photographs in the first folder of images that has any, or else in `root` itself."""
    folders = image_folders(root, images) + ([root] if images is None else [])
    return next(filter(None, map(photo_files, folders)), [])


def path_parts(listed: str) -> tuple[str, ...]:
    """The components of a path written on any system."""
    return tuple(part for part in re.split(r"[\\/]", listed.strip()) if part not in ("", "."))


def listed_stems(name: str) -> list[str]:
    """The stems that the file of a listed picture may have."""
    return [name, name.rpartition(".")[0]] if name.lower().endswith((*IMAGE_SUFFIXES, *RAW_SUFFIXES)) else [name]


class ImageFinder:
    """Looks up listed paths, forgiving letter case, Unicode composition, and a missing or changed extension."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, Path]] = {}

    def find(self, folder: Path, parts: Sequence[str]) -> Path | None:
        """The image at `parts` below `folder`, if there is one."""
        if not 0 < len(parts) <= MAX_NESTING:
            return None
        for part in parts[:-1]:
            inner = folder / part if part == ".." else self._entry(folder, part)
            if inner is None:
                return None
            folder = inner
        name = parts[-1]
        as_listed = [] if name.lower().endswith(RAW_SUFFIXES) else [name]  # only a developed copy will do
        for candidate in as_listed + [stem + suffix for stem in listed_stems(name) for suffix in IMAGE_SUFFIXES]:
            path = self._entry(folder, candidate)
            if path is not None and path.is_file():
                return path
        return None

    def _entry(self, folder: Path, name: str) -> Path | None:
        if folder not in self._listings:
            paths = entries(folder)
            self._listings[folder] = {folded(path.name): path for path in paths} | {path.name: path for path in paths}
        return self._listings[folder].get(name) or self._listings[folder].get(folded(name))


def typed_path(given: str | os.PathLike[str]) -> Path:
    """A path that a person or a file gave, with `~` spelled out. One that no file can have is refused."""
    text = os.fspath(given)
    try:
        path = Path(os.path.expanduser(as_file_name(text)))  # noqa: PTH111 (pathlib raises for an unknown user)
        sizes = [len(part if os.name == "nt" else os.fsencode(part)) for part in path.parts]
    except ValueError:  # half a surrogate pair, or NUL in a user's name
        sizes = [MAX_PATH]
    if "\0" in text or max(sizes, default=0) > MAX_NAME or sum(sizes) + len(sizes) > MAX_PATH:
        raise InputError(f"{text[:MAX_NAME]!r} is too long for a path, or holds a character that none can. Correct it.")
    return path


def check_exists(path: Path) -> None:
    """Raises, with the cause, unless `path` can be reached."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(f"{path}: there is no such file or folder. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its access rights.") from None


def folded(name: str) -> str:
    """A file name as the least particular file system compares it."""
    return unicodedata.normalize("NFC", as_text(name)).casefold()


def as_text(name: str) -> str:
    """A file name in UTF-8 as its letters, even where the system's locale knows only ASCII."""
    try:
        return name.encode(errors="surrogateescape").decode()
    except UnicodeError:
        return name


def as_file_name(text: str) -> str:
    """The inverse of `as_text`, where the locale cannot spell the letters."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode(errors="surrogateescape"))
    return text


def last_number(path: Path) -> int | None:
    """The last whole number in a file's stem."""
    match = _LAST_NUMBER.search(path.stem)
    return int(match[1]) if match else None


def folder_named(root: Path, *names: str) -> Path | None:
    """The subfolder with the first of these lower-case names, in any letter case."""
    return next((folder for name in names for folder in subfolders(root) if folder.name.lower() == name), None)


def locate_images(listed: Sequence[str], folders: Sequence[Path]) -> list[Path | None]:
    """The file of each listed image, or None, from the first of `folders` that holds any.

    Paths from another machine match by their ends. All are cut to the same length, and never so short that two
    become one, so a missing `test/r_0` is not mistaken for `train/r_0`.
    """
    finder, paths = ImageFinder(), [path_parts(name)[-MAX_NESTING:] for name in listed]
    for folder in folders:
        best: list[Path | None] = [None] * len(paths)
        for length in range(max(map(len, paths), default=0), 0, -1):
            found = [finder.find(folder, parts[-length:]) for parts in paths]
            wanted = {parts for parts, path in zip(paths, found, strict=True) if path}
            if len(wanted) == len(set(found) - {None}) and found.count(None) < best.count(None):
                best = found
        if any(best):
            return best
    return [Path(name) if Path(name).is_absolute() and _is_file(name) else None for name in listed]


def _is_file(name: str) -> bool:
    try:
        return Path(name).is_file()
    except OSError:  # a name too long for this system, or a folder that we may not enter
        return False
