"""A data set in a zip file, which is unpacked once into the user's cache."""

import hashlib
import lzma
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from lfopt.errors import InputError, LfoptError
from lfopt.formats.cache import CACHE_VARIABLE, cache_entry, fill_entry
from lfopt.formats.folders import as_file_name, entries, path_parts
from lfopt.formats.images import IMAGE_SUFFIXES
from lfopt.formats.limits import ALWAYS_UNPACKED, MAX_ARCHIVED_FILES, MAX_EXPANSION, MAX_NESTING, check_limit
from lfopt.formats.video.data_set import VIDEO_SUFFIXES

ARCHIVE_SUFFIXES = (".zip", ".r3d")
OTHER_ARCHIVES = (".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar")
# What zipfile raises for a damaged file; for a password or an unknown method, it is a RuntimeError.
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)
_ENCRYPTED, _UTF8_NAME = 0x1, 0x800  # a member's flags
_LONGEST_NAME, _LONGEST_PATH = 255, 1000  # bytes, which file systems allow
_CHUNK_BYTES = 1 << 20


def is_archive(path: Path) -> bool:
    return path.suffix.lower() in ARCHIVE_SUFFIXES and path.is_file()


def holds_a_capture(path: Path) -> bool:
    """Whether a file is an archive with several pictures, that has not been unpacked beside it."""
    if not is_archive(path) or path.with_suffix("").is_dir():
        return False
    try:
        with opened_zip(path) as archive:
            return sum(name.lower().endswith(IMAGE_SUFFIXES) for name in archive.namelist()) > 1
    except InputError:
        return True  # to be refused, not passed over


def unpacked(path: Path) -> Path:
    """The folder with an archive's files, past any that only wrap them; or its only file, if that is a video."""
    with opened_zip(path) as archive:
        members = _members(path, archive)
        listing = ascii([(parts, each.CRC, each.file_size) for parts, each in members.items()])
    entry = cache_entry("archives", hashlib.sha256(listing.encode()).hexdigest()[:24])

    def is_whole(folder: Path) -> bool:
        return folder.is_dir() and all(folder.joinpath(*parts).is_file() for parts in members)

    if not is_whole(entry):
        fill_entry(entry, is_whole, partial(_unpack, path, members))
    while len(inside := entries(entry)) == 1 and (inside[0].is_dir() or inside[0].suffix.lower() in VIDEO_SUFFIXES):
        entry = inside[0]
    return entry


@contextmanager
def opened_zip(path: Path, kind: str = "a zip file") -> Iterator[zipfile.ZipFile]:
    """The archive. If it proves damaged inside the block, that becomes an `InputError`, which calls it a `kind`."""
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its access rights.") from error
    except NotImplementedError as error:
        raise InputError(f"{path}: it is packed in a way that is not read ({error}). Unpack it first.") from error
    except ZIP_ERRORS as error:
        raise InputError(f"{path}: this is not {kind}, or it is truncated or damaged. Copy it again.") from error


def check_expansion(path: Path, members: list[zipfile.ZipInfo]) -> None:
    """Refuses members that would grow beyond all proportion. zipfile reads no more of each than it claims."""
    most = max(MAX_EXPANSION * path.stat().st_size, ALWAYS_UNPACKED)
    if (total := sum(each.file_size for each in members)) > most:
        raise InputError(
            f"{path}: it would unpack to {total:,} bytes, and the limit is {MAX_EXPANSION} times its own size. "
            "If you trust it, unpack it yourself."
        )


def _members(path: Path, archive: zipfile.ZipFile) -> dict[tuple[str, ...], zipfile.ZipInfo]:
    """The files to unpack, by the parts of their paths, none of which leads out of the folder."""
    check_limit(path, len(archive.infolist()), MAX_ARCHIVED_FILES, "files")
    members = {}
    for member in archive.infolist():
        name = _name_of(member)
        parts = tuple(map(as_file_name, path_parts(name)))
        too_long = len(name.encode()) > _LONGEST_PATH or any(
            len(part.encode()) > _LONGEST_NAME for part in path_parts(name)
        )
        if ".." in parts or too_long or len(parts) > MAX_NESTING or any(re.match(r"[A-Za-z]:", part) for part in parts):
            raise InputError(f"{path}: it holds {name[:80]!r}, which cannot lie in a folder of its own. Pack it again.")
        if member.flag_bits & _ENCRYPTED:
            raise InputError(f"{path}: it needs a password. Unpack it first.")
        if parts and not name.endswith(("/", "\\")) and not any(part.startswith((".", "__MACOSX")) for part in parts):
            members[parts] = member
    if not members:
        raise InputError(f"{path}: the archive is empty. Pack the data set's folder again.")
    if any(parts[:length] in members for parts in members for length in range(1, len(parts))):
        raise InputError(f"{path}: it holds a file and a folder of the same name. Pack it again.")
    check_expansion(path, list(members.values()))
    return members


def _name_of(member: zipfile.ZipInfo) -> str:
    """macOS and many other packers write UTF-8 without saying so."""
    try:
        return member.filename if member.flag_bits & _UTF8_NAME else member.filename.encode("cp437").decode()
    except UnicodeError:
        return member.filename


def _unpack(path: Path, members: dict[tuple[str, ...], zipfile.ZipInfo], folder: Path) -> None:
    """A link becomes a plain file, so nothing outside the folder is ever reached."""
    if (needed := sum(each.file_size for each in members.values())) > shutil.disk_usage(folder).free:
        raise LfoptError(
            f"{path}: unpacking it needs {needed:,} bytes in {folder.parent}. Make room, or set {CACHE_VARIABLE}."
        )
    for target, chunk in _chunks(path, members, folder):  # so that a fault in writing is not blamed on the archive
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("ab") as file:
            file.write(chunk)


def _chunks(path: Path, members: dict[tuple[str, ...], zipfile.ZipInfo], folder: Path) -> Iterator[tuple[Path, bytes]]:
    with opened_zip(path) as archive:
        for parts, member in members.items():
            with archive.open(member) as file:
                yield folder.joinpath(*parts), file.read(_CHUNK_BYTES)
                while chunk := file.read(_CHUNK_BYTES):
                    yield folder.joinpath(*parts), chunk
