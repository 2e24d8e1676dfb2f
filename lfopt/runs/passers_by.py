"""The masks of a run's passers-by: a small picture for each view that has any, listed in metrics.json."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats import png_bytes
from lfopt.formats.images import read_image
from lfopt.runs import files
from lfopt.stereo.passers_by.masks import LeftOut


def passers_by_table(passers_by: LeftOut) -> list[dict[str, Any]]:
    return [{"name": name, "percent": 100 * float(mask.mean())} for name, mask in passers_by.items()]


def mask_png(mask: np.ndarray) -> bytes:
    """Black is left out, as in a data set's masks."""
    return png_bytes(np.where(mask, np.uint8(0), np.uint8(255)))


def read_passers_by(folder: Path, metrics: Mapping[str, Any]) -> LeftOut:
    names = [view["name"] for view in metrics.get("passers_by", ())]
    try:
        return {name: read_image(folder / files.passers_by_file(name))[..., 0] == 0 for name in names}
    except InputError as error:
        cause = str(error).partition(". ")[0].rstrip(".")
        raise InputError(
            f"A mask of the passers-by in {folder} is missing or damaged ({cause}). Restore it, or repeat the run."
        ) from None
