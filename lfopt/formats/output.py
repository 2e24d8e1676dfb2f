"""Files that the user named: written whole, and never over another file unasked."""

import os
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from lfopt.errors import InputError, LfoptError


def check_writable(paths: Iterable[Path], overwrite: bool) -> None:
    """Raises, before any work is done, if one of `paths` is taken or cannot be created."""
    for path in paths:
        if os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
            raise InputError(f"{path} is a folder, but a file is to be written. Choose another name.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Replace it with `overwrite=True`, or choose another name.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)):  # noqa: PTH112
            raise InputError(f"Cannot write {path}: {folder} is not a writable folder. Choose another place.")


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Writes every file under a temporary name, and only then gives them their own."""
    partials = {path: path.with_name(f".{uuid.uuid4().hex}.partial") for path in contents}
    try:
        for path, partial in partials.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(contents[path])
        for path, partial in partials.items():
            partial.replace(path)
    except OSError as error:
        raise LfoptError(f"Cannot write {path}: {error.strerror}. Make room, or choose another place.") from error
    finally:
        for partial in partials.values():
            with suppress(OSError):
                partial.unlink()
