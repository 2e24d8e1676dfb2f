"""The checkpoint file: a fit's state as plain arrays in NumPy's .npz, read without pickle."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.proxy import Checkpoint

CHECKPOINT = "checkpoint.npz"
CHECKPOINT_FORMAT = 2  # format 1 lacks the schedule of rounds
_FIT = "fit_"


def checkpoint_bytes(checkpoint: Checkpoint, seconds: float) -> bytes:
    """The file for a fit that has worked for `seconds`."""
    arrays: dict[str, Any] = {_FIT + name: array for name, array in checkpoint.items()}
    buffer = io.BytesIO()
    np.savez(buffer, format=CHECKPOINT_FORMAT, seconds=seconds, **arrays)
    return buffer.getvalue()


def read_checkpoint(path: Path) -> tuple[Checkpoint, float]:
    """The fit's state and the seconds that it has worked."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            version = int(file["format"])
            if 1 <= version <= CHECKPOINT_FORMAT:
                arrays = {name.removeprefix(_FIT): file[name] for name in file.files if name.startswith(_FIT)}
                return arrays, float(file["seconds"])
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. Start again with `overwrite=True`.") from None
    raise InputError(
        f"{path} has format {version}, and this lfopt reads up to {CHECKPOINT_FORMAT}. "
        "Resume with the version that wrote it, or start again with `overwrite=True`."
    )


def is_readable_checkpoint(path: Path) -> bool:
    try:
        read_checkpoint(path)
    except InputError:
        return False
    return True
