"""A picture, movie or page that the user named: written whole, and never over another file unasked."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from lfopt.errors import InputError, LfoptError


def check_free(path: Path, overwrite: bool) -> None:
    """Raises, before any work is done, if `path` cannot or must not be written."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give --out the name of a file.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Replace it with --overwrite, or choose another name.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you may write to. Choose another place.")


def write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        raise LfoptError(f"Cannot write {path}: {error.strerror}. Make room, or choose another place.") from None
    finally:
        with suppress(OSError):
            partial.unlink()
